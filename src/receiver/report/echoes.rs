//! Tells echoes that outlast the cyclic prefix from noise, which they pass for.

use std::f32::consts::{PI, TAU};

use crate::dsp::{CARRIERS, Grid, Row, carrier_number};
use crate::waveform::ofdm::{FFT_SIZE, PREFIX};

/// The share of h̄'s power that lies outside the prefix, wherever that is put. `known` holds h̄ in each symbol,
/// with `noise` on each antenna.
///
/// The power delay profile is the inverse DFT of h̄, under a Hann window that keeps each path to its own delay.
pub fn late_share(known: &Grid, noise: f32) -> f32 {
    let channel = known.mean_of_first(known.symbol_count());
    let window = |lane: usize| (PI * (lane as f32 + 0.5) / CARRIERS as f32).sin().powi(2);
    let window_energy: f32 = (0..CARRIERS).map(|lane| window(lane).powi(2)).sum();
    let floor = noise / known.symbol_count() as f32 * window_energy * channel.len() as f32;
    let power_at = |delay: usize| {
        let radians = TAU * delay as f32 / FFT_SIZE as f32;
        let turn = Row::from_fn(|lane| {
            num_complex::Complex32::from_polar(window(lane), radians * carrier_number(lane) as f32)
        });
        channel
            .iter()
            .map(|&row| (row * turn).sum().norm_sqr())
            .sum::<f32>()
            - floor
    };
    let profile = Vec::from_iter((0..FFT_SIZE).map(power_at));
    let within = |first: usize| {
        profile
            .iter()
            .cycle()
            .skip(first)
            .take(PREFIX + 1)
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
            assert!(
                (late_share(&known, 0.0) - share).abs() < 0.03,
                "{delay_samples}"
            );
        }
    }
}
