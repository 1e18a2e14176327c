//! An unbroken stretch of a recording, which any thread can read at any place.

use std::ops::Range;
use std::sync::Mutex;
use std::sync::PoisonError;

use num_complex::Complex32;

use super::reader::{InvalidSamples, fill};
use super::track::Track;
use crate::dsp::stream::Store;
use crate::{Error, Result};

pub struct Stored {
    /// Each with one segment, and positions as the reader gives them out.
    tracks: Vec<Track>,
    swap_iq: bool,
    invalid: Mutex<InvalidSamples>,
}

impl Stored {
    pub(super) fn new(tracks: Vec<Track>, swap_iq: bool) -> Self {
        Self {
            tracks,
            swap_iq,
            invalid: Mutex::default(),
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
        let mut tracks = self.tracks.clone();
        for track in &mut tracks {
            track.advance_to(from)?;
        }
        if fill(&mut tracks, self.swap_iq, samples, &mut Vec::new())? < samples.len() {
            return Err(Error::failure(
                "the recording became shorter while it was read: let its recorder finish first",
            ));
        }
        let mut is_valid = true;
        InvalidSamples::silence(samples, self.antennas(), |instant| {
            is_valid = false;
            if unseen.contains(&(from + instant)) {
                let mut invalid = self.invalid.lock().unwrap_or_else(PoisonError::into_inner);
                invalid.add(from + instant);
            }
        });
        Ok(is_valid)
    }
}

impl Drop for Stored {
    fn drop(&mut self) {
        let invalid = self.invalid.get_mut();
        invalid.unwrap_or_else(PoisonError::into_inner).warn();
    }
}
