//! The air without its samples: symbols go straight through each subcarrier's channel.
//!
//! It stands in for the modulator, the air, the sync and the demodulator, with perfect timing, and
//! feeds the receiver's own later stages.

use std::f32::consts::TAU;
use std::sync::Arc;

use num_complex::Complex32;

use super::air::{Air, Scene};
use super::paths::Paths;
use super::purpose::Purpose;
use crate::dsp::gaussian::GaussianRows;
use crate::dsp::kernels::add_scaled;
use crate::dsp::{Grid, Row, power_from_db};
use crate::phy::events::Arrival;
use crate::phy::header::HEADER_SYMBOLS;
use crate::phy::ofdm::{FFT_SIZE, SYMBOL, phasor};
use crate::phy::preamble::SYNC_WINDOWS;
use crate::phy::symbols::{Frame, Opening, Place, Symbols, Symptoms};
use crate::scheme::format::Header;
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
    let (paths, snr_steps) = (air.paths.clone(), air.snr_steps.clone());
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
    Err(Error::setting(
        "the symbol-level air models only fading, multipath, powers, timing, residual offsets and antenna correlation: \
         use mode = \"samples\" for the rest",
    ))
}

struct Sender<'a> {
    symbols: &'a [Row],
    /// A row per antenna.
    channel: Vec<Row>,
    cycles_per_symbol: f64,
}

/// The frames that the demodulator would have given for each device's symbols.
pub fn frames(
    scene: &Scene,
    paths: &Paths,
    header: Header,
    sent: &[Vec<Row>],
) -> Vec<Frame<Symbols>> {
    let sender = |(device, symbols)| Sender {
        symbols,
        channel: frequency_response(scene, paths, device),
        cycles_per_symbol: paths.residual_cycles[device] * SYMBOL as f64,
    };
    let senders: Vec<Sender> = sent
        .iter()
        .map(Vec::as_slice)
        .enumerate()
        .map(sender)
        .collect();
    let mut noise = GaussianRows::new(&mut Purpose::Noise.rng(scene.seed, header.round, 0));
    let noise_amplitude = power_from_db(-scene.snr_db_at(header.round)).sqrt() as f32;
    let mut next_symbol = 0;
    let mut receive = |count: usize| {
        let mut grid = Grid::zeros(count, scene.antennas);
        for (received, time) in grid.symbols_mut().zip(next_symbol..) {
            noise.fill(received, noise_amplitude);
            for sender in &senders {
                let sent = usize::checked_sub(time, KNOWN_SYMBOLS)
                    .map_or(Row::splat(Complex32::ONE), |index| sender.symbols[index]);
                add_scaled(
                    received,
                    &(sent * phasor(sender.cycles_per_symbol * time as f64)),
                    &sender.channel,
                );
            }
        }
        next_symbol += count;
        grid
    };
    let (format, known) = (header.format, receive(KNOWN_SYMBOLS));
    let training = (format.training_symbols > 0).then(|| receive(format.training_symbols));
    let (arrival, symptoms) = (
        Arrival {
            header,
            start_sample: 0,
            lateness_samples: 0,
            offset_cycles: 0.0,
        },
        Symptoms::default(),
    );
    let opening = Arc::new(Opening::new(arrival, symptoms, known, training));
    let block = |index: usize| {
        let grid = Arc::new(receive(format.block_symbols()).without(&opening.dead_antennas));
        Frame::Block(Symbols {
            place: Place {
                opening: opening.clone(),
                index,
                symptoms,
            },
            grid,
        })
    };
    std::iter::once(Frame::Opening(opening.clone()))
        .chain((0..format.blocks()).map(block))
        .collect()
}

fn frequency_response(scene: &Scene, paths: &Paths, device: usize) -> Vec<Row> {
    let mut channel = vec![Row::ZERO; scene.antennas];
    for (path, &(delay_samples, _)) in scene.air.paths.iter().enumerate() {
        let ramp = Row::ramp(
            -TAU * (paths.delays_samples[device] + delay_samples) as f32 / FFT_SIZE as f32,
        );
        for (row, &gain) in channel
            .iter_mut()
            .zip(paths.gains.row(device * scene.air.paths.len() + path))
        {
            *row += ramp * gain;
        }
    }
    channel
}
