//! Open-loop power control. Path loss is the same both ways, so a device that hears the beacon
//! strongly is heard strongly, and can send as much lower.

use std::collections::VecDeque;
use std::f32::consts::{LN_2, PI};

use num_complex::Complex32;
use rustfft::FftPlanner;

use super::echo::mean_power;
use super::levels::Levels;
use super::unit::Unit;
use crate::Result;
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::{CARRIERS, db_from_power, median, power_from_db};
use crate::waveform::beacon::BEACON_SAMPLES;
use crate::waveform::ofdm::{FFT_SIZE, PREFIX};

/// The silence before a beacon in which the noise is measured. It is shorter than the guard.
const QUIET_SAMPLES: usize = 256;
/// The median of this many measurements passes over a burst of interference.
const RECENT_BEACONS: usize = 5;
/// The radio's gain moves in steps of this, and the samples are scaled for the rest. Scaling alone
/// would leave the carrier's leakage as loud as before.
const GAIN_STEP_DB: f64 = 3.0;

/// Measures each beacon's SNR. Unlike its level, that hardly depends on the receive gain or the model.
#[derive(Default)]
pub struct BeaconMeter {
    noise_powers: VecDeque<f32>,
}

impl BeaconMeter {
    /// The levels of the beacon at `start`, and its SNR per subcarrier in use.
    pub fn measure(&mut self, history: &SampleBuffer, start: i64) -> Option<(Levels, f32)> {
        let quiet_start = start - (QUIET_SAMPLES + PREFIX) as i64;
        if history.holds(quiet_start, QUIET_SAMPLES) {
            self.noise_powers
                .push_front(noise_power(&history.slice(quiet_start, QUIET_SAMPLES)));
            self.noise_powers.truncate(RECENT_BEACONS);
        }
        let count = BEACON_SAMPLES - 2 * PREFIX;
        (history.holds(start, count) && !self.noise_powers.is_empty()).then(|| {
            let noise = median(self.noise_powers.make_contiguous()).max(f32::MIN_POSITIVE);
            let power = mean_power(&history.slice(start, count));
            let snr = (power / noise - 1.0) * FFT_SIZE as f32 / CARRIERS as f32;
            let snr_db = db_from_power(snr.clamp(0.01, 1e12).into()) as f32;
            (Levels::new(noise, power, count), snr_db)
        })
    }
}

/// From the median bin, which a DC offset or a neighbour's leaking carrier does not move.
pub fn noise_power(samples: &[Complex32]) -> f32 {
    let taper = |index: usize| (PI * index as f32 / samples.len() as f32).sin().powi(2);
    let mut spectrum: Vec<Complex32> = samples
        .iter()
        .enumerate()
        .map(|(index, sample)| sample * taper(index))
        .collect();
    FftPlanner::new()
        .plan_fft_forward(samples.len())
        .process(&mut spectrum);
    let taper_energy: f32 = (0..samples.len()).map(|index| taper(index).powi(2)).sum();
    median(&spectrum.iter().map(Complex32::norm_sqr).collect::<Vec<_>>()) / LN_2 / taper_energy
}

pub struct PowerControl {
    unit: Unit,
    full_gain_db: f64,
    lowest_gain_db: f64,
    /// The beacon's SNR up to which the device sends at full gain.
    full_power_snr_db: f64,
    /// What the last beacon called for.
    wanted_db: f64,
    /// What the radio was last asked to take off, and what it really did.
    lowered_db: (f64, f64),
}

/// How far a burst is lowered.
#[derive(Debug, Clone, Copy, Default)]
pub struct Backoff {
    pub gain_db: f64,
    pub samples_db: f64,
}

impl Backoff {
    pub fn total_db(self) -> f64 {
        self.gain_db + self.samples_db
    }

    pub fn gain_power_scale(self) -> f32 {
        power_from_db(-self.gain_db) as f32
    }

    pub fn samples_scale(self) -> f32 {
        power_from_db(-self.samples_db).sqrt() as f32
    }
}

impl PowerControl {
    pub fn new(unit: Unit, full_power_snr_db: f64) -> Result<Self> {
        Ok(Self {
            full_gain_db: unit.transmit_gain_db()?,
            lowest_gain_db: *unit.transmit_gain_range_db()?.start(),
            unit,
            full_power_snr_db,
            wanted_db: 0.0,
            lowered_db: (0.0, 0.0),
        })
    }

    pub fn follow(&mut self, beacon_snr_db: f32) {
        self.wanted_db = (f64::from(beacon_snr_db) - self.full_power_snr_db).max(0.0);
    }

    /// The whole steps of what is wanted, as far as the radio's gain goes.
    fn step_db(&self) -> f64 {
        ((self.wanted_db / GAIN_STEP_DB).floor() * GAIN_STEP_DB)
            .min(self.full_gain_db - self.lowest_gain_db)
    }

    /// For the next burst, before which [`Self::apply`] either `will_act` or will not.
    pub fn backoff(&self, will_act: bool) -> Backoff {
        let (asked_db, taken_db) = self.lowered_db;
        let gain_db = if will_act && self.step_db() != asked_db {
            self.step_db()
        } else {
            taken_db
        };
        Backoff {
            gain_db,
            samples_db: (self.wanted_db - gain_db).max(0.0),
        }
    }

    /// Sets the radio's gain. That acts at once, so no burst may be in the air.
    pub fn apply(&mut self) -> Result<()> {
        let step_db = self.step_db();
        if step_db != self.lowered_db.0 {
            let actual_db = self.unit.set_transmit_gain(self.full_gain_db - step_db)?;
            self.lowered_db = (step_db, self.full_gain_db - actual_db);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};
    use crate::waveform::ofdm::phasor;

    #[test]
    fn a_loud_tone_does_not_pass_for_noise() {
        let mut rng = seeded(&[12]);
        let samples: Vec<Complex32> = (0..256)
            .map(|time| complex_normal(&mut rng) * 0.1 + phasor(0.037 * f64::from(time)) * 3.0)
            .collect();
        assert!((noise_power(&samples) / 0.01 - 1.0).abs() < 0.35);
    }
}
