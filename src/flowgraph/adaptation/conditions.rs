//! The air as a server has measured it, on a scale coarse enough to plan for.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::air::description::Air;
use crate::dsp::median;
use crate::{HeardDevice, Round};

/// The median of this many rounds ignores a single fade or burst of interference.
const SNR_ROUNDS: usize = 3;
/// The devices' scatter is pooled over so many.
const SCATTER_ROUNDS: usize = 16;
pub const SNR_STEP_DB: f32 = 2.5;
/// Above this, the format is limited by the array or by L rather than by noise.
const MAX_SNR_DB: f32 = 25.0;
/// For the devices' powers in dB, their delays in samples and their offsets in Hz: a step, and the most that is planned for.
const SCATTER_STEPS: [(f32, f32); 3] = [(3.0, 15.0), (1.0, 6.0), (60.0, 480.0)];
/// The variance of a Rayleigh channel's power on M antennas is about this over M − ½, in dB².
const FADING_DB2: f32 = 18.9;

/// In steps: the SNR, and how far devices scatter if that is known.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Conditions {
    snr: i32,
    scatter: Option<[i32; 3]>,
}

/// What one round showed.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Sighting {
    snr_db: Option<f32>,
    /// Over the devices, if two or more were told apart.
    variances: Option<[f32; 3]>,
}

impl Sighting {
    pub fn of(round: &Round) -> Self {
        let count = round.heard.len() as f32;
        let variance = |figure: fn(&HeardDevice) -> f32| {
            let mean = round.heard.iter().map(figure).sum::<f32>() / count;
            round
                .heard
                .iter()
                .map(|device| (figure(device) - mean).powi(2))
                .sum::<f32>()
                / (count - 1.0)
        };
        let variances = || {
            [
                variance(|device| device.snr_db),
                variance(|device| device.delay_samples),
                variance(|device| device.offset_hz),
            ]
        };
        Self {
            snr_db: round.snr_db,
            variances: (count > 1.0).then(variances),
        }
    }
}

#[derive(Default)]
pub struct Survey {
    snrs_db: VecDeque<f32>,
    variances: VecDeque<[f32; 3]>,
}

impl Survey {
    pub fn add(&mut self, Sighting { snr_db, variances }: Sighting) {
        self.snrs_db.extend(snr_db);
        self.variances.extend(variances);
        self.snrs_db
            .drain(..self.snrs_db.len().saturating_sub(SNR_ROUNDS));
        self.variances
            .drain(..self.variances.len().saturating_sub(SCATTER_ROUNDS));
    }

    /// `None` before any round was heard. A whole step of hysteresis from `held` keeps the format from flickering as channels fade.
    pub fn conditions(&self, held: Option<Conditions>, antennas: usize) -> Option<Conditions> {
        let sticky = |steps: f32, held: Option<i32>| {
            held.filter(|&held| (steps - held as f32).abs() <= 1.0)
                .unwrap_or(steps.round() as i32)
        };
        let snr_db = (!self.snrs_db.is_empty())
            .then(|| median(&Vec::from(self.snrs_db.clone())).clamp(-20.0, MAX_SNR_DB))?;
        let scatter = |index: usize| {
            let variance = self
                .variances
                .iter()
                .map(|variances| variances[index])
                .sum::<f32>()
                / self.variances.len() as f32;
            let fading = if index == 0 {
                FADING_DB2 / (antennas as f32 - 0.5)
            } else {
                0.0
            };
            let (step, most) = SCATTER_STEPS[index];
            // What is uniform within ±x has a variance of x²/3.
            sticky(
                (3.0 * (variance - fading).max(0.0)).sqrt().min(most) / step,
                held.and_then(|held| Some(held.scatter?[index])),
            )
        };
        let scatter = (!self.variances.is_empty()).then(|| std::array::from_fn(scatter));
        Some(Conditions {
            snr: sticky(snr_db / SNR_STEP_DB, held.map(|held| held.snr)),
            scatter,
        })
    }
}

impl Conditions {
    pub fn snr_db(self) -> f64 {
        f64::from(self.snr as f32 * SNR_STEP_DB)
    }

    /// `None` where devices were not told apart. Multipath is not measured, so it is taken to come with delays.
    pub fn air(self) -> Option<Air> {
        let steps = self.scatter?;
        let [power_spread_db, timing_error_samples, offset_hz] =
            std::array::from_fn(|index| f64::from(steps[index] as f32 * SCATTER_STEPS[index].0));
        let typical = if timing_error_samples > 0.0 {
            Air::impaired()
        } else {
            Air::default()
        };
        Some(Air {
            power_spread_db,
            timing_error_samples,
            residual_offset_hz: offset_hz.max(typical.residual_offset_hz),
            ..typical
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Settings;
    use crate::flowgraph::chain::symbol_level::SymbolLevelRun;

    #[test]
    fn the_air_is_recovered_from_the_rounds() {
        for air in [
            Air::default(),
            Air::impaired(),
            Air {
                power_spread_db: 9.0,
                residual_offset_hz: 120.0,
                ..Air::impaired()
            },
        ] {
            let mut settings = Settings::default();
            let mut survey = Survey::default();
            settings.air = air.clone();
            settings.antennas = 32;
            let mut run = SymbolLevelRun::new(&settings, 1).unwrap();
            (0..8).for_each(|round| survey.add(Sighting::of(&run.round(round).unwrap())));
            let conditions = survey.conditions(None, 32).unwrap();
            assert_eq!((conditions.snr_db(), conditions.air()), (20.0, Some(air)));
        }
    }
}
