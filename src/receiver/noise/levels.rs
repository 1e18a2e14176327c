//! Each antenna's noise, and the SNR, from the symbols that every device sends alike.

use crate::dsp::kernels::energy;
use crate::dsp::simd::vectorized;
use crate::dsp::{Grid, Row, median};

/// A transmitter's own distortion, against its signal: an EVM of −25 dB, which 802.11a allows for 64-QAM.
pub const TX_DISTORTION: f32 = 0.003;
/// A measured noise power is trusted to 1.1 dB. The errors of the channel estimates add to it, too.
pub const NOISE_MARGIN: f32 = 1.3;
/// 50 dB. No radio is cleaner, and trusting a cleaner capture would overrun single precision.
pub const MAX_SNR: f32 = 1e5;

pub struct NoiseEstimate {
    /// On each live antenna.
    pub noise: Vec<f32>,
    pub snr: f32,
    pub dead_antennas: Vec<usize>,
}

impl NoiseEstimate {
    /// `floor` is the noise beside the interferers, if any have been nulled in the grids.
    pub fn new(known: &Grid, training: Option<&Grid>, floor: Option<f32>) -> Self {
        let (signals, mut noises) = signal_and_noise(known);
        if let Some(floor) = floor {
            let ceiling = NOISE_MARGIN * floor;
            noises
                .iter_mut()
                .for_each(|noise| *noise = noise.min(ceiling));
        }
        let summed: f32 = signals.iter().sum();
        let typical = median(&noises).max(summed / signals.len() as f32 / MAX_SNR);
        // An antenna that far below the others' noise is not connected to a converter.
        let (dead_antennas, live): (Vec<usize>, Vec<usize>) = (0..noises.len())
            .partition(|&antenna| noises[antenna] + signals[antenna] < typical / MAX_SNR);
        let noise: Vec<f32> = live
            .iter()
            .map(|&antenna| noises[antenna].max(signals[antenna].max(typical) / MAX_SNR))
            .collect();
        let total_noise: f32 = noise.iter().sum();
        // Devices' channels partly cancel in h̄, so their power shows only where they differ.
        let power = |grid: &Grid| {
            let powers: Vec<f32> = grid.symbols().map(|symbol| energy(symbol).mean()).collect();
            median(&powers)
        };
        let signal = training.map_or(summed, |grid| power(grid) - total_noise);
        Self {
            noise,
            snr: (signal / total_noise).max(1.0 / MAX_SNR),
            dead_antennas,
        }
    }
}

/// The power of all that is not h̄ in the `known` symbols, over all antennas.
pub fn misfit(known: &Grid) -> f32 {
    signal_and_noise(known).1.iter().sum()
}

/// Per antenna, the power of h̄, the sum of the channels, and the residual of a least-squares line through
/// the known symbols. The line absorbs the devices' residual CFOs.
fn signal_and_noise(known: &Grid) -> (Vec<f32>, Vec<f32>) {
    let count = known.symbol_count() as f32;
    let time = |symbol: usize| symbol as f32 - (count - 1.0) / 2.0;
    let time_energy: f32 = (0..known.symbol_count())
        .map(|symbol| time(symbol).powi(2))
        .sum();
    let mut signals = Vec::new();
    let mut noises = Vec::new();
    vectorized! {
        for antenna in 0..known.antennas() {
            let mut mean = Row::ZERO;
            let mut slope = Row::ZERO;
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};

    #[test]
    fn each_antennas_noise_is_measured_under_a_channel_that_turns() {
        let mut rng = seeded(&[101]);
        let amplitudes = [0.1, 0.3, 0.0];
        let row = |index: usize| {
            let channel =
                num_complex::Complex32::cis(0.01 * (index / 3) as f32) * f32::from(index % 3 < 2);
            Row::from_fn(|_| channel + complex_normal(&mut rng) * amplitudes[index % 3])
        };
        let found = NoiseEstimate::new(&Grid::new(3, (0..24).map(row).collect()), None, None);
        assert_eq!(found.dead_antennas, [2]);
        // Each is a mean over 6 · 48 cells, so it has a deviation of 6%.
        for (measured, truth) in [
            (found.noise[0], 0.01),
            (found.noise[1], 0.09),
            (found.snr, 20.0),
        ] {
            assert!((measured / truth - 1.0).abs() < 0.18, "{measured} {truth}");
        }
    }
}
