//! Tells echoes that outlast the cyclic prefix from noise, which they pass for.

use std::f32::consts::{PI, TAU};

use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Grid, Lanes, Row};
use crate::waveform::ofdm::{FFT_SIZE, PREFIX};

const SIDE: usize = CARRIERS / 2;
/// How wide that window makes one path.
const BLUR_SAMPLES: usize = 5;

/// The share of h̄'s power that lies outside the prefix, wherever that is put. `known` holds h̄ in each symbol.
///
/// The power delay profile is the inverse DFT of h̄ under a Hann window, and each side of the unused centre has its own.
/// It is taken between the first half of the symbols and the second, which share no noise and no interference.
pub fn late_share(known: &Grid) -> f32 {
    let half = known.symbol_count() / 2;
    if half == 0 {
        return 0.0;
    }
    let first = known.mean_of_first(half);
    let second = Grid::new(
        known.antennas(),
        known.rows()[half * known.antennas()..].to_vec(),
    )
    .mean_of_first(half);
    let windows = [0, 1].map(|side| {
        let window = |lane: usize| {
            (PI * ((lane % SIDE) as f32 + 0.5) / SIDE as f32)
                .sin()
                .powi(2)
        };
        Lanes::from_fn(|lane| window(lane) * f32::from(lane / SIDE == side))
    });
    let power_at = |delay: usize| {
        let turn = Row::ramp(TAU * delay as f32 / FFT_SIZE as f32);
        vectorized! {
            let mut power = 0.0;
            for window in windows {
                let tap = turn * window;
                for (&first, &second) in first.iter().zip(&second) {
                    power += ((first * tap).sum() * (second * tap).sum().conj()).re;
                }
            }
            power
        }
    };
    let profile = Vec::from_iter((0..FFT_SIZE).map(power_at));
    let within = |first: usize| {
        profile
            .iter()
            .cycle()
            .skip(first)
            .take(PREFIX + BLUR_SAMPLES)
            .sum::<f32>()
    };
    1.0 - (0..FFT_SIZE).map(within).fold(f32::MIN, f32::max) / profile.iter().sum::<f32>()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_path_beyond_the_prefix_counts_and_by_its_power() {
        for (delay_samples, share) in [(9.0, 0.0), (30.0, 0.2)] {
            let path = |delay_samples: f32| Row::ramp(-TAU * delay_samples / FFT_SIZE as f32);
            let known = Grid::new(1, vec![path(-3.0) + path(delay_samples) * 0.5; 8]);
            assert!((late_share(&known) - share).abs() < 0.03, "{delay_samples}");
        }
    }
}
