//! How both the beacon and the uplink begin: five periods of a sync symbol, then the header.

use std::f32::consts::FRAC_1_SQRT_2;

use num_complex::Complex32;

use super::analyzer::{Analyzer, Span};
use super::header::{self, HEADER_SYMBOLS};
use super::ofdm::{FFT_SIZE, SYMBOL, Synthesizer};
use crate::dsp::interleaved::total_energy;
use crate::dsp::kernels::{correlate, energy};
use crate::dsp::random::Shared;
use crate::dsp::{CARRIERS, Grid, Row};
use crate::scheme::format::{Format, Header};

pub const SYNC_SAMPLES: usize = 5 * FFT_SIZE;
pub const PREAMBLE_SAMPLES: usize = SYNC_SAMPLES + HEADER_SYMBOLS * SYMBOL;
/// Whole FFT windows that fit in the sync with the same timing margin as any other symbol.
pub const SYNC_WINDOWS: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Link {
    Beacon,
    Uplink,
}

impl Link {
    /// Row `index` of the link's shared QPSK sequence. Row 0 is its sync symbol.
    pub fn reference(self, index: usize) -> Row {
        let sequence = if self == Self::Beacon {
            Shared::BeaconSync
        } else {
            Shared::UplinkSync
        };
        let part = |lane: usize, part: usize| {
            sequence.sign((2 * (index * CARRIERS + lane) + part) as u64) * FRAC_1_SQRT_2
        };
        Row::from_fn(|lane| Complex32::new(part(lane, 0), part(lane, 1)))
    }

    pub fn modulate(
        self,
        header: &Header,
        payload: impl Iterator<Item = Row>,
        synthesizer: &mut Synthesizer,
    ) -> Vec<Complex32> {
        let mut samples = Vec::with_capacity(PREAMBLE_SAMPLES + payload.size_hint().0 * SYMBOL);
        synthesizer.append(self.reference(0), SYNC_SAMPLES, &mut samples);
        for symbol in header::encode(header).into_iter().chain(payload) {
            synthesizer.append(symbol, SYMBOL, &mut samples);
        }
        samples
    }

    /// What each FFT window of the preamble holds.
    pub fn known_symbols(self, header: &Header) -> Vec<Row> {
        [[self.reference(0); SYNC_WINDOWS], header::encode(header)].concat()
    }
}

pub fn burst_samples(format: &Format) -> usize {
    PREAMBLE_SAMPLES + format.payload_symbols() * SYMBOL
}

/// Where FFT window `index` starts, counted from the first. The sync's windows have no prefix between them.
pub fn window_position(index: usize) -> usize {
    if index < SYNC_WINDOWS {
        index * FFT_SIZE
    } else {
        SYNC_SAMPLES + (index - SYNC_WINDOWS) * SYMBOL
    }
}

/// The samples from the start of the first window to the end of window `windows − 1`.
pub fn window_extent(windows: usize) -> usize {
    window_position(windows - 1) + FFT_SIZE
}

/// The gain that brings a burst to unit power, so that nothing later overflows or underflows.
pub fn span_gain(span: &Span) -> f32 {
    let samples = span.samples.slice(span.origin, FFT_SIZE);
    (samples.len() as f64 / total_energy(&samples)).sqrt() as f32
}

/// The first windows of `span`, each divided by the unit-modulus symbol it holds; and the
/// lowest and highest power in their empty bins.
pub fn strip(analyzer: &mut Analyzer, span: &Span, symbols: &[Row]) -> (Grid, (f32, f32)) {
    let gain = span_gain(span);
    let (mut lowest, mut highest) = (f32::MAX, 0f32);
    let mut rows = Vec::with_capacity(symbols.len() * span.used_antennas);
    for (index, symbol) in symbols.iter().enumerate() {
        let power = analyzer.append(span, window_position(index), gain, Some(symbol), &mut rows);
        (lowest, highest) = (lowest.min(power), highest.max(power));
    }
    (Grid::new(span.used_antennas, rows), (lowest, highest))
}

/// The carrier offset left in a stripped grid, in cycles per sample: the slope of its phase.
pub fn residual_offset(stripped: &Grid) -> f64 {
    let count = stripped.symbol_count();
    let channel = stripped.mean_of_first(count);
    let centre = (0..count).map(window_position).sum::<usize>() as f64 / count as f64;
    let (mut tilt, mut spread) = (0.0, 0.0);
    for (index, symbol) in stripped.symbols().enumerate() {
        let time = window_position(index) as f64 - centre;
        // A symbol's own noise in the mean would pull its phase towards zero.
        let own = energy(symbol).sum() / count as f32;
        tilt += time * f64::from((correlate(symbol, &channel).sum() - own).arg());
        spread += time * time;
    }
    // Against the other symbols alone, each phase is count/(count − 1) times too large.
    tilt / spread / std::f64::consts::TAU * (count - 1) as f64 / count as f64
}
