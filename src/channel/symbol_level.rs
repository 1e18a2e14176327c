//! The air without its samples: symbols go straight through each subcarrier's channel.
//!
//! It stands in for the modulator, the air, the sync and the demodulator, with perfect timing, and
//! feeds the receiver's own later stages.

use std::f32::consts::TAU;

use num_complex::Complex32;
use rand::RngExt;

use super::Purpose;
use super::air::{Air, Scene};
use super::paths::Paths;
use crate::phy::header::HEADER_SYMBOLS;
use crate::phy::ofdm::{FFT_SIZE, SYMBOL, phasor};
use crate::phy::preamble::SYNC_WINDOWS;
use crate::scheme::format::Header;
use crate::scheme::frame::{Arrival, Block, Frame, Opening, Symptoms};
use crate::scheme::math::kernels::add_scaled;
use crate::scheme::math::{CARRIERS, Grid, Lanes, Row, power_from_db};
use crate::scheme::random::{Random, complex_normal};
use crate::{Error, Result};

const KNOWN_SYMBOLS: usize = SYNC_WINDOWS + HEADER_SYMBOLS;

/// Refuses an air with flaws that exist only between samples, rather than ignore them.
pub fn check_supported(air: &Air) -> Result<()> {
    let Air {
        rician_k,
        hold_rounds,
        power_spread_db,
        timing_error_samples,
        residual_offset_hz,
        antenna_correlation,
        carrier_hz,
        ..
    } = *air;
    let (paths, snr_steps) = (air.paths.clone(), air.snr_steps.clone());
    let supported = Air {
        rician_k,
        paths,
        hold_rounds,
        power_spread_db,
        timing_error_samples,
        residual_offset_hz,
        antenna_correlation,
        carrier_hz,
        snr_steps,
        ..Air::default()
    };
    if *air == supported {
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
pub fn frames(scene: &Scene, paths: &Paths, header: Header, sent: &[Vec<Row>]) -> Vec<Frame> {
    let sender = |(device, symbols)| Sender {
        symbols,
        channel: frequency_response(scene, paths, device),
        cycles_per_symbol: paths.residual_cycles[device] * SYMBOL as f64,
    };
    let senders: Vec<Sender> = sent.iter().map(Vec::as_slice).enumerate().map(sender).collect();
    let mut noise = Noise::new(scene, header.round);
    let mut next_symbol = 0;
    let mut receive = |count: usize| {
        let mut grid = Grid::new(scene.antennas, (0..count * scene.antennas).map(|_| noise.row()).collect());
        for (received, time) in grid.symbols_mut().zip(next_symbol..) {
            for sender in &senders {
                let sent = usize::checked_sub(time, KNOWN_SYMBOLS)
                    .map_or(Row::splat(Complex32::ONE), |index| sender.symbols[index]);
                add_scaled(received, &(sent * phasor(sender.cycles_per_symbol * time as f64)), &sender.channel);
            }
        }
        next_symbol += count;
        grid
    };
    let (format, known) = (header.format, receive(KNOWN_SYMBOLS));
    let training = (format.training_symbols > 0).then(|| receive(format.training_symbols));
    let opening = Opening::new(
        Arrival { header, start_sample: 0, lateness_samples: 0, offset_cycles: 0.0 },
        Symptoms::default(),
        known,
        training,
    );
    let block = |index: usize| {
        Frame::Block(Box::new(Block::new(&format, index, Symptoms::default(), receive(format.block_symbols()))))
    };
    std::iter::once(Frame::Opening(Box::new(opening))).chain((0..format.blocks()).map(block)).collect()
}

fn frequency_response(scene: &Scene, paths: &Paths, device: usize) -> Vec<Row> {
    let mut channel = vec![Row::ZERO; scene.antennas];
    for (path, &(delay_samples, _)) in scene.air.paths.iter().enumerate() {
        let ramp = Row::ramp(-TAU * (paths.delays_samples[device] + delay_samples) as f32 / FFT_SIZE as f32);
        for (row, &gain) in channel.iter_mut().zip(paths.gains.row(device * scene.air.paths.len() + path)) {
            *row += ramp * gain;
        }
    }
    channel
}

/// Gaussian noise. Drawing it would take most of a large array's time, so there each row's real and
/// imaginary parts are cut, at random places and with random signs, from one pool a round.
struct Noise {
    amplitude: f32,
    pool: Vec<f32>,
    rng: Random,
}

impl Noise {
    const POOL: usize = 1 << 17;

    pub fn new(scene: &Scene, round: u32) -> Self {
        let (amplitude, mut rng) =
            (power_from_db(-scene.snr_db_at(round)).sqrt() as f32, Purpose::Noise.rng(scene.seed, round, 0));
        let pairs = if scene.antennas > 64 { (Self::POOL + CARRIERS) / 2 } else { 0 };
        let pool =
            (0..pairs).map(|_| complex_normal(&mut rng) * amplitude).flat_map(|value| [value.re, value.im]).collect();
        Self { amplitude, pool, rng }
    }

    pub fn row(&mut self) -> Row {
        if self.pool.is_empty() {
            return Row::from_fn(|_| complex_normal(&mut self.rng) * self.amplitude);
        }
        let [re, im] = self.rng.random::<[u32; 2]>().map(|bits| {
            let (cut, sign) =
                (&self.pool[bits as usize % Self::POOL..][..CARRIERS], if bits >> 31 == 1 { -1.0 } else { 1.0 });
            Lanes::from_fn(|lane| cut[lane] * sign)
        });
        Row { re, im }
    }
}
