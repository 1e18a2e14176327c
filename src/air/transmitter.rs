//! The flaws of a device's transmit chain, in the order in which they act.

use std::f64::consts::{PI, TAU};

use num_complex::Complex32;
use rand::RngExt;
use rand_distr::StandardNormal;

use super::description::Scene;
use super::purpose::Purpose;
use crate::dsp::power_from_db;
use crate::dsp::random::{Random, within};
use crate::waveform::ofdm::{AMPLITUDE, phasor};

/// The smoothness of Rapp's model, as is usual for a solid-state amplifier.
const RAPP_KNEE: f32 = 2.0;

/// Those of one device in one round.
pub struct Flaws {
    image: Option<Complex32>,
    leakage: Option<Complex32>,
    leak_cycles: f64,
    pulled_radians: f64,
    decay_samples: f64,
    saturation: Option<f32>,
    /// The phase noise is a random walk with steps of this deviation.
    step_cycles: f64,
    walked_cycles: f64,
    walk_rng: Random,
}

impl Flaws {
    pub fn draw(scene: &Scene, round: u32, device: usize) -> Self {
        let air = &scene.air;
        let mut rng = Purpose::Transmitter.rng(scene.seed, scene.draw_of(round), device);
        let amplitude = |level_db: f64| power_from_db(level_db).sqrt() as f32;
        let [image, leakage] = [air.transmit_image_db, air.leakage_db].map(|level_db| {
            let phase = within(&mut rng, PI) as f32;
            level_db.map(|level_db| Complex32::from_polar(amplitude(level_db), phase))
        });
        // A simulated oscillator's error puts the leak where it belongs. Without one, an error is drawn for it.
        let leak_cycles = within(&mut rng, air.leakage_offset_hz / scene.sample_rate_hz)
            * f64::from(air.oscillator_ppm == 0.0);
        let sign = if rng.random() { 1.0 } else { -1.0 };
        Self {
            image,
            leakage,
            leak_cycles,
            pulled_radians: sign * TAU * air.pull_hz * air.pull_decay_ms / 1e3,
            decay_samples: air.pull_decay_ms / 1e3 * scene.sample_rate_hz,
            saturation: air
                .amplifier_headroom_db
                .map(|headroom_db| AMPLITUDE * amplitude(headroom_db)),
            step_cycles: (air.phase_noise_hz / scene.sample_rate_hz / TAU).sqrt(),
            walked_cycles: 0.0,
            walk_rng: Purpose::PhaseNoise.rng(scene.seed, round, device),
        }
    }

    /// To the next `samples` of the frame, which start at its sample `first`.
    pub fn apply(&mut self, samples: &mut [Complex32], first: usize) {
        let is_distorted = self.image.is_some()
            || self.leakage.is_some()
            || self.saturation.is_some()
            || self.pulled_radians != 0.0;
        if is_distorted {
            for (time, sample) in (first..).zip(&mut *samples) {
                *sample = self.distorted(*sample, time as f64);
            }
        }
        if self.step_cycles > 0.0 {
            for sample in samples {
                self.walked_cycles +=
                    self.step_cycles * self.walk_rng.sample::<f64, _>(StandardNormal);
                *sample *= phasor(self.walked_cycles);
            }
        }
    }

    fn distorted(&self, mut sample: Complex32, time: f64) -> Complex32 {
        sample += self
            .image
            .map_or(Complex32::ZERO, |image| sample.conj() * image);
        sample += self.leakage.map_or(Complex32::ZERO, |leakage| {
            leakage * AMPLITUDE * phasor(self.leak_cycles * time)
        });
        sample *= Complex32::cis((self.pulled_radians * (-time / self.decay_samples).exp()) as f32);
        sample
            / self.saturation.map_or(1.0, |limit| {
                (1.0 + (sample.norm() / limit).powf(2.0 * RAPP_KNEE)).powf(0.5 / RAPP_KNEE)
            })
    }
}
