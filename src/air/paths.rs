//! One draw of every device's link to the array.

use std::f64::consts::PI;

use ndarray::Array2;
use num_complex::Complex32;

use super::description::Scene;
use super::purpose::Purpose;
use crate::dsp::power_from_db;
use crate::dsp::random::{Random, complex_normal, within};

/// A device's oscillator, which drives both its carrier and its sample clock.
#[derive(Debug, Clone, Copy)]
pub struct Clock {
    /// Its relative error.
    error: f64,
    /// What its sample counter reads when the round begins, less what the server's does.
    phase_samples: f64,
    round_start: f64,
    /// Its carrier less the server's, in cycles per sample.
    pub cfo_cycles: f64,
}

impl Clock {
    pub fn draw(scene: &Scene, device: usize, round: u32, round_start: i64) -> Self {
        let mut rng = Purpose::Clock.rng(scene.seed, scene.draw_of(round), device);
        let error = within(&mut rng, scene.air.oscillator_ppm * 1e-6);
        let phase_samples = if error == 0.0 {
            0.0
        } else {
            within(&mut rng, 1000.0)
        };
        Self {
            error,
            phase_samples,
            round_start: round_start as f64,
            cfo_cycles: error * scene.air.carrier_hz / scene.sample_rate_hz,
        }
    }

    /// The device's samples per sample of the server.
    pub fn ratio(&self) -> f64 {
        1.0 + self.error
    }

    pub fn device_time(&self, server_time: f64) -> f64 {
        self.round_start + self.phase_samples + (server_time - self.round_start) * self.ratio()
    }

    pub fn server_time(&self, device_time: f64) -> f64 {
        self.round_start + (device_time - self.round_start - self.phase_samples) / self.ratio()
    }
}

pub struct Paths {
    /// Per device, against each other. The gains hold them already.
    pub powers: Vec<f64>,
    /// Per device, on top of each path's own delay.
    pub delays_samples: Vec<f64>,
    /// Per device, in cycles per sample.
    pub residual_cycles: Vec<f64>,
    /// A row for each path of each device, a column for each antenna. All devices together arrive
    /// with unit power on average.
    pub gains: Array2<Complex32>,
    /// Each gain's Doppler shift in cycles per sample, if there is any.
    pub doppler_cycles: Option<Array2<f64>>,
}

impl Paths {
    pub fn draw(scene: &Scene, round: u32) -> Self {
        let rng = Purpose::Paths.rng(scene.seed, scene.draw_of(round), 0);
        Self::draw_for(scene, scene.senders, rng)
    }

    pub fn draw_for(scene: &Scene, transmitters: usize, mut rng: Random) -> Self {
        let air = &scene.air;
        let mut per_device = |limit: f64| {
            (0..transmitters)
                .map(|_| within(&mut rng, limit))
                .collect::<Vec<f64>>()
        };
        let powers: Vec<f64> = per_device(air.power_spread_db)
            .into_iter()
            .map(power_from_db)
            .collect();
        let delays_samples = per_device(air.timing_error_samples);
        let residual_cycles = per_device(air.residual_offset_hz / scene.sample_rate_hz);
        let total = powers.iter().sum::<f64>() * (1.0 + air.rician_k);
        let total_share: f64 = air.paths.iter().map(|path| path.1).sum();
        let mut gains = Array2::zeros((transmitters * air.paths.len(), scene.antennas));
        for (index, mut row) in gains.rows_mut().into_iter().enumerate() {
            let power = powers[index / air.paths.len()] / total;
            let path = index % air.paths.len();
            let scattered = (power * air.paths[path].1 / total_share).sqrt() as f32;
            let direct = if path == 0 {
                (power * air.rician_k).sqrt() as f32
            } else {
                0.0
            };
            // The direct path meets a line of antennas half a wavelength apart at a random angle.
            let phase = within(&mut rng, PI);
            let step = PI * within(&mut rng, PI).sin();
            for (antenna, (gain, fading)) in row
                .iter_mut()
                .zip(correlated_fading(air.antenna_correlation as f32, &mut rng))
                .enumerate()
            {
                *gain = fading * scattered;
                if direct > 0.0 {
                    *gain += Complex32::from_polar(direct, (phase + step * antenna as f64) as f32);
                }
            }
        }
        let highest_cycles = air.doppler_hz / scene.sample_rate_hz;
        let doppler_cycles = (highest_cycles > 0.0)
            .then(|| gains.map(|_| highest_cycles * within(&mut rng, PI).cos()));
        Self {
            powers,
            delays_samples,
            residual_cycles,
            gains,
            doppler_cycles,
        }
    }
}

/// Rayleigh gains along the array, correlated as `correlation` to the power of their distance.
pub fn correlated_fading(correlation: f32, rng: &mut Random) -> impl Iterator<Item = Complex32> {
    let first = complex_normal(rng);
    let fresh = (1.0 - correlation * correlation).sqrt();
    std::iter::successors(Some(first), move |previous| {
        Some(previous * correlation + complex_normal(rng) * fresh)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::air::description::Air;

    #[test]
    fn devices_together_arrive_with_unit_power_and_antennas_correlate_as_set() {
        for (rician_k, antenna_correlation) in [(0.0, 0.0), (4.0, 0.0), (0.0, 0.7)] {
            let air = Air {
                rician_k,
                antenna_correlation,
                ..Air::impaired()
            };
            let gains = Paths::draw(
                &Scene {
                    air,
                    antennas: 4096,
                    senders: 10,
                    snr_db: 0.0,
                    sample_rate_hz: 1e6,
                    seed: 1,
                },
                0,
            )
            .gains;
            assert!(
                (gains.iter().map(Complex32::norm_sqr).sum::<f32>() / 4096.0 - 1.0).abs() < 0.05
            );
            let neighbours: Complex32 = gains
                .windows((1, 2))
                .into_iter()
                .map(|pair| pair[(0, 0)] * pair[(0, 1)].conj())
                .sum();
            assert!(
                rician_k > 0.0
                    || (neighbours.re / 4096.0 - antenna_correlation as f32).abs() < 0.05
            );
        }
    }
}
