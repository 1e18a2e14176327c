//! An unbroken stretch of a recording, which any thread can read at any place.

use std::ops::Range;
use std::sync::Arc;

use num_complex::Complex32;

use super::invalid::InvalidSamples;
use super::side_by_side::fill;
use super::track::Track;
use crate::dsp::stream::{Store, chunk_samples};
use crate::{Error, Result};

pub struct Stored {
    /// Each with one segment, and positions as the reader gives them out.
    tracks: Vec<Track>,
    swap_iq: bool,
    invalid: Arc<InvalidSamples>,
}

impl Stored {
    pub fn new(tracks: Vec<Track>, swap_iq: bool, invalid: Arc<InvalidSamples>) -> Self {
        Self {
            tracks,
            swap_iq,
            invalid,
        }
    }
}

impl Store for Stored {
    fn antennas(&self) -> usize {
        self.tracks.iter().map(|track| track.channels).sum()
    }

    fn extent(&self) -> Range<i64> {
        let spans = self.tracks.iter().map(Track::span);
        spans.fold(i64::MIN..i64::MAX, |all, own| {
            all.start.max(own.start)..all.end.min(own.end)
        })
    }

    fn read(&self, from: i64, samples: &mut [Complex32], unseen: Range<i64>) -> Result<bool> {
        // Each reader needs places of its own in the files.
        let mut tracks = self.tracks.clone();
        let antennas = self.antennas();
        for track in &mut tracks {
            track.advance_to(from)?;
        }
        let instants = chunk_samples(antennas);
        let mut bytes = Vec::new();
        let mut is_valid = true;
        // A chunk at a time, so that it is converted and checked while it is in the cache.
        for (start, samples) in (from..)
            .step_by(instants)
            .zip(samples.chunks_mut(instants * antennas))
        {
            if fill(&mut tracks, self.swap_iq, samples, &mut bytes)? < samples.len() {
                return Err(Error::failure(
                    "the recording became shorter while it was read: let its recorder finish first",
                ));
            }
            InvalidSamples::silence(samples, antennas, |instant| {
                is_valid = false;
                if unseen.contains(&(start + instant)) {
                    self.invalid.add(start + instant);
                }
            });
        }
        Ok(is_valid)
    }
}
