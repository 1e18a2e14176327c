//! How both the beacon and the uplink begin: five periods of a sync symbol, then the header.

use std::f32::consts::FRAC_1_SQRT_2;

use num_complex::Complex32;

use super::format::{Format, Header};
use super::header::{self, HEADER_SYMBOLS};
use super::ofdm::{FFT_SIZE, OfdmModulator, SYMBOL};
use crate::dsp::random::Shared;
use crate::dsp::{CARRIERS, Row};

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
        modulator: &mut OfdmModulator,
    ) -> Vec<Complex32> {
        self.modulate_symbols(header::encode(header), payload, modulator)
    }

    /// The same for a header of any kind.
    pub fn modulate_symbols(
        self,
        header: [Row; HEADER_SYMBOLS],
        payload: impl Iterator<Item = Row>,
        modulator: &mut OfdmModulator,
    ) -> Vec<Complex32> {
        let mut samples = Vec::with_capacity(PREAMBLE_SAMPLES + payload.size_hint().0 * SYMBOL);
        modulator.append(self.reference(0), SYNC_SAMPLES, &mut samples);
        for symbol in header.into_iter().chain(payload) {
            modulator.append(symbol, SYMBOL, &mut samples);
        }
        samples
    }

    /// What each FFT window of the preamble holds.
    pub fn known_symbols(self, header: &Header) -> Vec<Row> {
        [[self.reference(0); SYNC_WINDOWS], header::encode(header)].concat()
    }
}

pub fn frame_samples(format: &Format) -> usize {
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
