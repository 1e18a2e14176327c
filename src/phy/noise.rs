//! Each antenna's noise, and the SNR, from the symbols that every device sends alike.

use super::preamble::window_position;
use crate::dsp::kernels::energy;
use crate::dsp::simd::vectorized;
use crate::dsp::{Grid, Row, median};

/// No radio is cleaner than this, and trusting a cleaner capture would overrun single precision.
const HIGHEST_SNR: f32 = 1e5;
/// An antenna that gives 60 dB less than the others' noise is not connected to a converter.
const DEAD_POWER_SHARE: f32 = 1e-6;
/// Interference on the header alone inflates the noise, so the signal is taken to be at least this
/// share of h̄'s power. The devices' sum is rarely more than four times their power.
const LEAST_SIGNAL_SHARE: f32 = 0.25;

/// If three symbols in a row show less than this share of the noise of all, the others were hit by
/// interference, or the devices' carriers are too far apart for one straight line. Noise alone shows 0.7 or more.
const DISTURBED_SHARE: f32 = 0.5;

const COMPARED_ANTENNAS: usize = 8;

pub struct NoiseEstimate {
    /// On each live antenna.
    pub noise: Vec<f32>,
    pub snr: f32,
    pub dead_antennas: Vec<usize>,
}

impl NoiseEstimate {
    pub fn new(known: &Grid, training: Option<&Grid>) -> Self {
        let (signals, mut noises) = signal_and_noise(known);
        let quietest = quietest_noise(known);
        if quietest.iter().sum::<f32>() < DISTURBED_SHARE * noises.iter().sum::<f32>() {
            noises = quietest;
        }
        let summed: f32 = signals.iter().sum();
        let typical = median(&noises).max(summed / signals.len() as f32 / HIGHEST_SNR);
        let (dead_antennas, live): (Vec<usize>, Vec<usize>) = (0..noises.len())
            .partition(|&antenna| noises[antenna] + signals[antenna] < DEAD_POWER_SHARE * typical);
        let noise: Vec<f32> = live
            .iter()
            .map(|&antenna| noises[antenna].max(signals[antenna] / HIGHEST_SNR))
            .collect();
        let total_noise: f32 = noise.iter().sum();
        // Devices' channels partly cancel in h̄, so their power shows only where they differ.
        let power = |grid: &Grid| {
            median(
                &grid
                    .symbols()
                    .map(|symbol| energy(symbol).mean())
                    .collect::<Vec<_>>(),
            )
        };
        let signal = training.map_or(summed, |grid| power(grid) - total_noise);
        Self {
            noise,
            snr: (signal.max(LEAST_SIGNAL_SHARE * summed) / total_noise).max(1.0 / HIGHEST_SNR),
            dead_antennas,
        }
    }
}

/// The power of all that is not h̄ in the `known` symbols, over all antennas.
pub fn misfit(known: &Grid) -> f32 {
    signal_and_noise(known).1.iter().sum()
}

/// Per antenna, the power of h̄ and what a straight line through the known symbols leaves.
/// The line absorbs the devices' residual carrier offsets.
fn signal_and_noise(known: &Grid) -> (Vec<f32>, Vec<f32>) {
    let count = known.symbol_count() as f32;
    let time = |symbol: usize| symbol as f32 - (count - 1.0) / 2.0;
    let time_energy: f32 = (0..known.symbol_count())
        .map(|symbol| time(symbol).powi(2))
        .sum();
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

/// Per antenna, what a straight line leaves of the three symbols in a row where that is least.
fn quietest_noise(known: &Grid) -> Vec<f32> {
    let noise_around = |middle: usize, antennas: usize| {
        let [before, own, after] = [middle - 1, middle, middle + 1].map(window_position);
        let share = (own - before) as f32 / (after - before) as f32;
        let scale = (1.0 + share * share + (1.0 - share) * (1.0 - share)).recip();
        let rows = known
            .symbol(middle - 1)
            .iter()
            .zip(known.symbol(middle))
            .zip(known.symbol(middle + 1))
            .take(antennas);
        vectorized! {
            let mut noise = Vec::with_capacity(antennas);
            for ((&before, &own), &after) in rows {
                noise.push((own - before * (1.0 - share) - after * share).power().mean() * scale);
            }
            noise
        }
    };
    let totals: Vec<f32> = (1..known.symbol_count() - 1)
        .map(|middle| noise_around(middle, COMPARED_ANTENNAS).iter().sum())
        .collect();
    let quietest = (0..totals.len())
        .min_by(|&a, &b| totals[a].total_cmp(&totals[b]))
        .unwrap_or(0);
    noise_around(quietest + 1, known.antennas())
}
