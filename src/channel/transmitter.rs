//! The flaws of a device's transmit chain, in the order in which they act.

use std::f64::consts::{PI, TAU};

use num_complex::Complex32;
use rand::RngExt;

use super::air::Scene;
use super::purpose::Purpose;
use crate::dsp::power_from_db;
use crate::dsp::random::within;
use crate::phy::ofdm::{AMPLITUDE, phasor};

/// The smoothness of Rapp's model, as is usual for a solid-state amplifier.
const RAPP_KNEE: f32 = 2.0;

pub fn distort(samples: &mut [Complex32], scene: &Scene, round: u32, device: usize) {
    let (air, mut rng) = (
        &scene.air,
        Purpose::Transmitter.rng(scene.seed, scene.draw_of(round), device),
    );
    let amplitude = |level_db: f64| power_from_db(level_db).sqrt() as f32;
    let [image, leakage] = [air.transmit_image_db, air.leakage_db].map(|level_db| {
        let phase = within(&mut rng, PI) as f32;
        level_db.map(|level_db| Complex32::from_polar(amplitude(level_db), phase))
    });
    // A simulated oscillator's error puts the leak where it belongs. Without one, an error is drawn for it.
    let leak_cycles = within(&mut rng, air.leakage_offset_hz / scene.sample_rate_hz)
        * f64::from(air.oscillator_ppm == 0.0);
    let (decay_samples, sign) = (
        air.pull_decay_ms / 1e3 * scene.sample_rate_hz,
        if rng.random() { 1.0 } else { -1.0 },
    );
    let pulled_radians = sign * TAU * air.pull_hz * air.pull_decay_ms / 1e3;
    let saturation = air
        .amplifier_headroom_db
        .map(|headroom_db| AMPLITUDE * amplitude(headroom_db));
    if image.is_none() && leakage.is_none() && saturation.is_none() && air.pull_hz == 0.0 {
        return;
    }
    for (time, sample) in (0..).map(f64::from).zip(samples) {
        *sample += image.map_or(Complex32::ZERO, |image| sample.conj() * image);
        *sample += leakage.map_or(Complex32::ZERO, |leakage| {
            leakage * AMPLITUDE * phasor(leak_cycles * time)
        });
        *sample *= Complex32::cis((pulled_radians * (-time / decay_samples).exp()) as f32);
        *sample /= saturation.map_or(1.0, |limit| {
            (1.0 + (sample.norm() / limit).powf(2.0 * RAPP_KNEE)).powf(0.5 / RAPP_KNEE)
        });
    }
}
