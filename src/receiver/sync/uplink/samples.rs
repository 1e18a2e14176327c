//! A segment's samples, whether they are in memory or still in their file.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use num_complex::Complex32;

use super::extent::segment_extent;
use crate::Result;
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::stream::Store;
use crate::receiver::sync::events::Arrival;
use crate::waveform::ofdm::{PREFIX, PREFIX_TAPS, SYMBOL};

/// Antenna samples that are read at once, so that they are still in the second-level cache for the FFT.
const PART_SAMPLES: usize = 22_000;

/// A segment whose samples are still in their file.
#[derive(Clone)]
pub struct Unread {
    pub arrival: Arrival,
    /// The opening is segment 0.
    pub index: usize,
    /// Empty except in the opening.
    pub dc_offsets: Vec<Complex32>,
    pub(super) store: Arc<dyn Store>,
    /// What the sync has not read.
    pub(super) skipped: Range<i64>,
}

impl Unread {
    pub fn antennas(&self) -> usize {
        self.store.antennas()
    }
}

pub struct SegmentSamples {
    held: SampleBuffer,
    /// A segment in a file, and the part of it that has not been read yet.
    unread: Option<(Unread, Range<i64>)>,
}

impl SegmentSamples {
    pub fn in_memory(held: SampleBuffer) -> Self {
        Self { held, unread: None }
    }

    /// The samples will be read into the memory of `scratch`.
    pub fn in_file(unread: Unread, mut scratch: SampleBuffer) -> Self {
        let (start, count) = segment_extent(&unread.arrival, unread.index);
        // With the prefix before it, so that each invalid sample is counted.
        let first = (start - (PREFIX - PREFIX_TAPS) as i64).max(unread.store.extent().start);
        scratch.forget();
        Self {
            held: scratch,
            unread: Some((unread, first..start + count as i64)),
        }
    }

    pub fn into_scratch(self) -> SampleBuffer {
        self.held
    }

    pub fn antennas(&self) -> usize {
        self.unread
            .as_ref()
            .map_or(self.held.antennas(), |(unread, _)| unread.antennas())
    }

    /// Samples that include `wanted`, and often some that follow.
    pub fn hold(&mut self, wanted: Range<i64>) -> Result<&SampleBuffer> {
        if let Some((unread, left)) = &mut self.unread
            && !self
                .held
                .holds(wanted.start, (wanted.end - wanted.start) as usize)
        {
            let part = (PART_SAMPLES / unread.antennas() / SYMBOL).max(1) * SYMBOL;
            let extent = wanted.start.min(left.start)
                ..wanted.end.max(left.end.min(left.start + part as i64));
            let unseen = left.start.max(unread.skipped.start)..unread.skipped.end;
            left.start = left.start.max(extent.end);
            self.held
                .refill(unread.antennas(), extent.clone(), |samples| {
                    unread.store.read(extent.start, samples, unseen).map(drop)
                })?;
        }
        Ok(&self.held)
    }

    /// A few samples that have been held before.
    pub fn look_back(&self, from: i64, count: usize) -> Result<Cow<'_, [Complex32]>> {
        match &self.unread {
            Some((unread, _)) if !self.held.holds(from, count) => {
                let mut samples = vec![Complex32::ZERO; count * unread.antennas()];
                unread.store.read(from, &mut samples, 0..0)?;
                Ok(samples.into())
            }
            _ => Ok(self.held.slice(from, count)),
        }
    }
}
