//! Estimates of the noise, of the number of senders and of h̄, the sum of the devices' channels.

use super::frame::{Block, Census, Opening};
use super::math::hermitian::{covariance, eigenvalues_above, noise_edge};
use super::math::kernels::energy;
use super::math::simd::vectorized;
use super::math::smoother::Smoother;
use super::math::{CARRIERS, Grid, Lanes, Row, median};
use super::receiver::{Estimator, Receiver, ReceiverSetup};
use super::stage::BurstStage;
use crate::Result;

/// No radio is cleaner than this, and trusting a cleaner capture would overrun single precision.
const HIGHEST_SNR: f32 = 1e5;
/// Antennas that a count of the senders uses, by the SNR per device: few do where that is above 5 dB.
fn census_antennas(snr: f32, devices: usize) -> usize {
    if snr > 3.0 * devices as f32 { 8 } else { 64 }
}

pub struct ChannelEstimator {
    estimator: Estimator,
    receiver: Receiver,
    devices: usize,
    dead_antennas: Vec<usize>,
}

impl ChannelEstimator {
    pub fn new(setup: &ReceiverSetup) -> Self {
        Self { estimator: setup.estimator, receiver: setup.receiver, devices: setup.devices, dead_antennas: Vec::new() }
    }
}

impl BurstStage for ChannelEstimator {
    /// The noise power of an antenna, on average.
    type Burst = f32;

    fn open(&mut self, opening: &mut Opening) -> Result<Option<f32>> {
        let (signal, mut noise) = signal_and_noise(&opening.known);
        let typical = median(&noise).max(signal.iter().sum::<f32>() / signal.len() as f32 / HIGHEST_SNR);
        for (noise, &signal) in noise.iter_mut().zip(&signal) {
            let dead = *noise + signal < 1e-6 * typical;
            *noise = if dead { 0.0 } else { noise.max(signal / HIGHEST_SNR) };
        }
        for antenna in (0..noise.len()).filter(|&antenna| noise[antenna] == 0.0) {
            if !self.dead_antennas.contains(&antenna) {
                self.dead_antennas.push(antenna);
                tracing::warn!("antenna {antenna} is dead, and is left out");
            }
        }
        let total_noise: f32 = noise.iter().sum();
        // Devices' channels partly cancel in h̄, so their power shows only where they differ.
        let summed: f32 = signal.iter().sum();
        let signal = match &opening.training {
            Some(training) => energy(training.rows()).mean() / training.symbol_count() as f32 - total_noise,
            None => summed,
        };
        // Interference on the header alone would make the difference negative.
        opening.snr = (signal.max(0.25 * summed) / total_noise).max(1e-6);
        opening.noise = noise;
        if !self.receiver.uses_signatures()
            && let Some(training) = &opening.training
        {
            opening.census = census(
                training,
                &opening.noise[..training.antennas().min(census_antennas(opening.snr, self.devices))],
                self.devices,
            );
        }
        Ok(Some(total_noise / opening.noise.len() as f32))
    }

    fn block(&mut self, antenna_noise: &mut f32, block: &mut Block) {
        block.channel = block.grid.symbol(0).to_vec();
        block.channel_energy = match self.estimator {
            Estimator::Ls => signal_energy(&block.channel, *antenna_noise),
            Estimator::Lmmse => {
                Smoother::lmmse(&block.channel).apply(&mut block.channel);
                energy(&block.channel)
            }
        };
    }
}

/// The energy of a channel, from an estimate that has `noise` in each entry.
pub fn signal_energy(estimate: &[Row], noise: f32) -> Lanes {
    energy(estimate).map(|energy| (energy - noise * estimate.len() as f32).max(0.05 * energy))
}

/// Per antenna, the power of h̄ and what a straight line through the known symbols leaves.
/// The line absorbs the devices' residual carrier offsets.
fn signal_and_noise(known: &Grid) -> (Vec<f32>, Vec<f32>) {
    let count = known.symbol_count() as f32;
    let time = |symbol: usize| symbol as f32 - (count - 1.0) / 2.0;
    let time_energy: f32 = (0..known.symbol_count()).map(|symbol| time(symbol).powi(2)).sum();
    let (mut signals, mut noises) = (Vec::new(), Vec::new());
    vectorized! {
        for antenna in 0..known.antennas() {
            let (mut mean, mut slope) = (Row::ZERO, Row::ZERO);
            for (symbol, rows) in known.symbols().enumerate() {
                mean += rows[antenna] * count.recip();
                slope += rows[antenna] * (time(symbol) / time_energy);
            }
            let mut left = 0.0;
            for (symbol, rows) in known.symbols().enumerate() {
                left += (rows[antenna] - mean - slope * time(symbol)).power().mean();
            }
            let noise = left / (count - 2.0);
            signals.push((mean.power().mean() - noise / count).max(0.0));
            noises.push(noise);
        }
    }
    (signals, noises)
}

/// Each device's training spans one dimension in time, so the rank of its covariance counts them.
/// It uses the antennas whose `noise` is given.
fn census(training: &Grid, noise: &[f32], devices: usize) -> Census {
    let antennas = noise.len();
    let matrix = covariance(&training.symbols().map(|rows| &rows[..antennas]).collect::<Vec<_>>());
    let noise = f64::from(noise.iter().sum::<f32>()) / antennas as f64;
    let symbols = training.symbol_count();
    // The second term allows for distortion, which grows with the signal.
    let threshold =
        1.25 * noise * noise_edge(symbols, antennas * CARRIERS) + 0.005 * matrix.trace().re / devices as f64;
    let heard = eigenvalues_above(&matrix, threshold);
    if heard + 2 > symbols {
        return Census::default();
    }
    let complete = heard >= devices || (heard > 0 && eigenvalues_above(&matrix, 4.0 * threshold) == heard);
    Census { heard, complete }
}

/// The live antennas of `grid`, each scaled to unit noise.
pub fn whiten(grid: &Grid, noise: &[f32]) -> Grid {
    let live: Vec<(usize, f32)> = noise
        .iter()
        .enumerate()
        .filter(|(_, noise)| **noise > 0.0)
        .map(|(antenna, noise)| (antenna, noise.sqrt().recip()))
        .collect();
    if live.is_empty() {
        return Grid::zeros(grid.symbol_count(), 1);
    }
    let mut rows = Vec::with_capacity(grid.symbol_count() * live.len());
    vectorized! {
        for symbol in grid.symbols() {
            for &(antenna, gain) in &live {
                rows.push(symbol[antenna] * gain);
            }
        }
    }
    Grid::new(live.len(), rows)
}
