//! Analog computation with channel inversion, as a rival.
//!
//! The server estimates every channel from a pilot, and chooses a combiner a. Device k sends its value, scaled by
//! bₖ = min(√η/|ĝₖ|, √P) against the phase of ĝₖ = aᴴĥₖ, so that the values add up in the air. The threshold η is
//! the best for that power limit P (Cao, Zhu, Xu and Huang, 2020). The devices are told their factors for free.

use nalgebra::{DMatrix, DVector};
use num_complex::Complex64;

use super::description::Extras;
use crate::air::purpose::Purpose;
use crate::air::responses::Responses;
use crate::dsp::random::{Random, complex_normal};
use crate::dsp::{CARRIERS, power_from_db};
use crate::flowgraph::chain::device::default_values;
use crate::waveform::format::Format;
use crate::waveform::ofdm::SYMBOL;
use crate::waveform::preamble::SYNC_SAMPLES;
use crate::{Result, Settings};

const COMBINER_STEPS: usize = 40;
/// How far a step turns the combiner, in radians, at first. Later steps are shorter.
const FIRST_STEP: f64 = 0.5;

/// A sync, a pilot symbol for each device but the first, and a subcarrier for each value.
pub fn air_time_s(settings: &Settings, format: &Format) -> f64 {
    let symbols = settings.devices - 1 + format.dimension.div_ceil(CARRIERS);
    (SYNC_SAMPLES + symbols * SYMBOL) as f64 / settings.sample_rate
}

/// What the devices can do and what they are up against, on one subcarrier.
#[derive(Clone, Copy)]
struct Budget {
    /// √P, where 1 is the power that a device has in this scheme.
    amplitude: f64,
    /// Of the real part.
    noise: f64,
}

impl Budget {
    /// The squared error of the sum of unit-power values, and the √η that makes it least.
    fn best_threshold(self, gains: &DVector<Complex64>) -> (f64, f64) {
        let mut reaches = Vec::from_iter(gains.iter().map(|gain| self.amplitude * gain.norm()));
        reaches.sort_by(f64::total_cmp);
        let mut best = (f64::INFINITY, 1.0);
        let [mut sum, mut squares] = [0.0; 2];
        // The weakest `count` send at full power, and the others invert.
        for (count, reach) in (1..).zip(&reaches) {
            sum += reach;
            squares += reach * reach;
            let next = reaches.get(count).copied().unwrap_or(f64::INFINITY);
            let threshold = ((self.noise + squares) / sum).clamp(*reach, next);
            let error =
                (self.noise + squares) / threshold.powi(2) - 2.0 * sum / threshold + count as f64;
            if error < best.0 {
                best = (error, threshold);
            }
        }
        best
    }

    /// A unit combiner and its √η. It descends on Σ 1/|gₖ|², which lifts the weakest devices most.
    fn design(self, estimates: &DMatrix<Complex64>) -> (DVector<Complex64>, f64) {
        let mut combiner = estimates.column_sum().normalize();
        let mut best = (f64::INFINITY, combiner.clone(), 1.0);
        for step in 1..=COMBINER_STEPS {
            let gains = estimates.ad_mul(&combiner);
            let (error, threshold) = self.best_threshold(&gains);
            if error < best.0 {
                best = (error, combiner.clone(), threshold);
            }
            let ascent = estimates * gains.map(|gain| gain / gain.norm_sqr().powi(2));
            combiner = (combiner + ascent.normalize().scale(FIRST_STEP / (step as f64).sqrt()))
                .normalize();
        }
        (best.1, best.2)
    }
}

fn normal(rng: &mut Random) -> Complex64 {
    let sample = complex_normal(rng);
    Complex64::new(sample.re.into(), sample.im.into())
}

/// Of one round's means, on the values and channels that the other links have.
pub fn mse(
    settings: &Settings,
    extras: &Extras,
    format: &Format,
    seed: u64,
    round: u32,
) -> Result<f64> {
    let scene = settings.scene(seed);
    let values = default_values(settings, seed);
    let rows = (0..scene.senders).filter_map(|device| values(round, device, format).transpose());
    let rows = rows.collect::<Result<Vec<_>>>()?;
    let devices = rows.len() as f64;
    let range = settings.range.unwrap_or_default();
    let middle = range.low().midpoint(range.high());
    // Values that fill the range evenly then have unit power.
    let spread = (range.high() - range.low()) / 12f64.sqrt();
    let budget = Budget {
        amplitude: power_from_db(extras.power_limit_db.unwrap_or(0.0)).sqrt(),
        noise: power_from_db(-scene.snr_db_at(round)) / 2.0,
    };
    let error = (extras.estimation_error_db.map_or(0.0, power_from_db) / devices).sqrt();
    let responses = Responses::draw(&scene, round)?;
    let mut rng = Purpose::Noise.rng(seed, round, 0);
    let mut squared_error = 0.0;
    for carrier in 0..CARRIERS.min(format.dimension) {
        let channels = responses.on(carrier);
        let estimates = channels.map(|gain| gain + normal(&mut rng) * error);
        let (combiner, threshold) = budget.design(&estimates);
        let arrival = |gain: Complex64, estimate: Complex64| {
            let amplitude = budget.amplitude.min(threshold / estimate.norm());
            (gain * Complex64::from_polar(amplitude / threshold, -estimate.arg())).re
        };
        let shares = channels
            .ad_mul(&combiner)
            .zip_map(&estimates.ad_mul(&combiner), arrival);
        for index in (carrier..format.dimension).step_by(CARRIERS) {
            let noise = normal(&mut rng).re * (2.0 * budget.noise).sqrt() / threshold;
            let misses = rows
                .iter()
                .zip(&shares)
                .map(|(row, share)| (share - 1.0) * (row[index] - middle));
            squared_error += ((misses.sum::<f64>() + noise * spread) / devices).powi(2);
        }
    }
    Ok(squared_error / format.dimension as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mean_mse(devices: usize, antennas: usize, extras: Extras) -> f64 {
        let mut settings = Settings::default();
        settings.devices = devices;
        settings.antennas = antennas;
        let format = settings.link().format().unwrap();
        (0..20)
            .map(|round| mse(&settings, &extras, &format, 1, round).unwrap() / 20.0)
            .sum()
    }

    #[test]
    fn one_device_has_the_error_of_its_matched_filter_and_many_suffer_from_poor_estimates() {
        // The range has the variance 1/12, and the real part of the noise is 1/(2·100·M).
        let expected = 1.0 / 12.0 / (200.0 * 64.0);
        assert!((mean_mse(1, 64, Extras::default()) / expected - 1.0).abs() < 0.15);
        let with = |estimation_error_db, power_limit_db| {
            let extras = Extras {
                estimation_error_db,
                power_limit_db,
                ..Extras::default()
            };
            mean_mse(10, 8, extras)
        };
        let plain = with(None, None);
        assert!((with(None, Some(10.0)) / plain - 0.1).abs() < 0.02);
        assert!(
            with(Some(-10.0), None) > 3.0 * plain
                && plain < 0.2 * mean_mse(10, 1, Extras::default())
        );
    }
}
