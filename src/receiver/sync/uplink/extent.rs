//! Which samples each segment of a frame covers.

use std::ops::Range;

use crate::receiver::noise::tones::STRETCH_SAMPLES;
use crate::receiver::sync::events::Arrival;
use crate::waveform::ofdm::{PREFIX, PREFIX_TAPS, SYMBOL, WINDOW_START};
use crate::waveform::preamble::PREAMBLE_SAMPLES;

/// The first sample and the length of a frame's segment number `index`; the opening is segment 0.
pub fn segment_extent(arrival: &Arrival, index: usize) -> (i64, usize) {
    let format = arrival.header.format;
    let boundary = |blocks: usize| {
        PREAMBLE_SAMPLES + (format.training_symbols + blocks * format.block_symbols()) * SYMBOL
    };
    let from = index.checked_sub(1).map_or(0, boundary);
    let to = boundary(index);
    (
        arrival.start_sample + (from + WINDOW_START - PREFIX_TAPS / 2) as i64,
        to - from - PREFIX + PREFIX_TAPS,
    )
}

/// All samples that a segment needs. A short one takes earlier samples along, for the tone canceller.
pub fn stretch_of(arrival: &Arrival, index: usize) -> Range<i64> {
    let (start, count) = segment_extent(arrival, index);
    let end = start + count as i64;
    let early = start.min(end - *STRETCH_SAMPLES.start() as i64);
    early.max(segment_extent(arrival, 0).0)..end
}
