//! The air without its samples: symbols go straight through each subcarrier's channel.
//!
//! It stands in for the modulator, the air, the sync and the demodulator, with perfect timing, and
//! feeds the receiver's own later stages.

use std::f32::consts::TAU;
use std::sync::Arc;

use num_complex::Complex32;

use super::description::{Air, Scene};
use super::paths::Paths;
use super::purpose::Purpose;
use crate::dsp::gaussian::GaussianRows;
use crate::dsp::hermitian::real_form;
use crate::dsp::kernels::multiply_flat;
use crate::dsp::simd::vectorized;
use crate::dsp::{Grid, Row, as_lanes, as_lanes_mut, power_from_db};
use crate::receiver::demodulation::symbols::{FramePart, Opening, Symbols, Symptoms};
use crate::receiver::sync::events::Arrival;
use crate::waveform::format::Header;
use crate::waveform::header::HEADER_SYMBOLS;
use crate::waveform::ofdm::{FFT_SIZE, SYMBOL, phasor};
use crate::waveform::preamble::SYNC_WINDOWS;
use crate::{Error, Result};

const KNOWN_SYMBOLS: usize = SYNC_WINDOWS + HEADER_SYMBOLS;

/// The air less the flaws that exist only between samples.
pub fn supported_part(air: &Air) -> Air {
    let Air {
        rician_k,
        hold_rounds,
        power_spread_db,
        timing_error_samples,
        residual_offset_hz,
        antenna_correlation,
        carrier_hz,
        delay_spread_us,
        ..
    } = *air;
    let paths = air.paths.clone();
    let snr_steps = air.snr_steps.clone();
    Air {
        rician_k,
        paths,
        hold_rounds,
        power_spread_db,
        timing_error_samples,
        residual_offset_hz,
        antenna_correlation,
        carrier_hz,
        snr_steps,
        delay_spread_us,
        ..Air::default()
    }
}

/// Refuses an air with such flaws, rather than ignore them.
pub fn check_supported(air: &Air) -> Result<()> {
    if *air == supported_part(air) {
        return Ok(());
    }
    if air.channels.is_some() || !air.interferers.is_empty() {
        return Err(Error::setting(
            "the symbol-level air has no outside channels and no interferers: use mode = \"samples\"",
        ));
    }
    Err(Error::setting(
        "the symbol-level air models only fading, multipath, powers, timing, residual offsets and antenna correlation: \
         use mode = \"samples\" for the rest",
    ))
}

/// So many antennas get their signal and then their noise while they are in the first-level cache.
const CACHED_ANTENNAS: usize = 32;

/// Every path of every device.
struct Rays<'a> {
    paths: &'a Paths,
    sent: &'a [Vec<Row>],
    /// For each device, what each path's delay does to the subcarriers.
    ramps: Vec<Vec<Row>>,
    /// From the rays to the antennas, for real and imaginary parts side by side.
    gains: Vec<f32>,
}

impl<'a> Rays<'a> {
    fn new(scene: &Scene, paths: &'a Paths, sent: &'a [Vec<Row>]) -> Self {
        let ramps = |device: usize| {
            let ramp = |&(delay_samples, _): &(f64, f64)| {
                Row::ramp(
                    -TAU * (paths.delays_samples[device] + delay_samples) as f32 / FFT_SIZE as f32,
                )
            };
            scene.air.paths.iter().map(ramp).collect()
        };
        let count = sent.len() * scene.air.paths.len();
        let gains = real_form(scene.antennas, count, |antenna, ray| {
            paths.gains[(ray, antenna)]
        });
        Self {
            paths,
            sent,
            ramps: (0..sent.len()).map(ramps).collect(),
            gains: gains.into_raw_vec_and_offset().0,
        }
    }

    /// What each carries in symbol number `time`.
    fn at(&self, time: usize) -> Vec<Row> {
        let mut rays = Vec::new();
        for (device, (symbols, ramps)) in self.sent.iter().zip(&self.ramps).enumerate() {
            let sent = time
                .checked_sub(KNOWN_SYMBOLS)
                .map_or(Row::splat(Complex32::ONE), |index| symbols[index]);
            let turn = phasor(self.paths.residual_cycles[device] * SYMBOL as f64 * time as f64);
            vectorized! {
                for &ramp in ramps {
                    rays.push(sent * turn * ramp);
                }
            }
        }
        rays
    }
}

/// The frames that the demodulator would have given for each device's symbols.
pub fn frame_parts(
    scene: &Scene,
    paths: &Paths,
    header: Header,
    sent: &[Vec<Row>],
    max_devices: usize,
) -> Vec<FramePart<Symbols>> {
    let rays = Rays::new(scene, paths, sent);
    let mut noise = GaussianRows::new(&mut Purpose::Noise.rng(scene.seed, header.round, 0));
    let noise_amplitude = power_from_db(-scene.snr_db_at(header.round)).sqrt() as f32;
    let mut next_symbol = 0;
    let mut receive = |count: usize| {
        let mut rows = Vec::with_capacity(count * scene.antennas);
        for time in next_symbol..next_symbol + count {
            let carried = rays.at(time);
            let per_antenna = 4 * carried.len();
            for first in (0..scene.antennas).step_by(CACHED_ANTENNAS) {
                let antennas = CACHED_ANTENNAS.min(scene.antennas - first);
                let filled = rows.len();
                rows.resize(filled + antennas, Row::ZERO);
                let gains = &rays.gains[first * per_antenna..][..antennas * per_antenna];
                multiply_flat(gains, as_lanes(&carried), as_lanes_mut(&mut rows[filled..]));
                noise.add_to(&mut rows[filled..], noise_amplitude);
            }
        }
        next_symbol += count;
        Grid::new(scene.antennas, rows)
    };
    let format = header.format;
    let known = receive(KNOWN_SYMBOLS);
    let training = (format.training_symbols > 0).then(|| receive(format.training_symbols));
    let arrival = Arrival {
        header,
        start_sample: 0,
        lateness_samples: 0,
        cfo_cycles: 0.0,
    };
    let opening = Arc::new(Opening {
        max_devices,
        ..Opening::new(arrival, Symptoms::default(), known, training)
    });
    let block = |index: usize| {
        let grid = receive(format.block_symbols());
        FramePart::Block(Symbols::new(&opening, index, Symptoms::default(), grid))
    };
    std::iter::once(FramePart::Opening(opening.clone()))
        .chain((0..format.blocks()).map(block))
        .collect()
}
