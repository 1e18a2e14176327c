//! The flaws of the server's receive chains, which stay the same throughout a run.

use std::f64::consts::PI;

use num_complex::Complex32;

use super::description::Scene;
use super::purpose::Purpose;
use crate::dsp::power_from_db;
use crate::dsp::random::within;
use crate::waveform::ofdm::AMPLITUDE;

struct Chain {
    gain: Complex32,
    image: Complex32,
    dc_offset: Complex32,
}

pub struct FrontEnd {
    chains: Vec<Chain>,
    full_scale: f32,
}

impl FrontEnd {
    /// `None` if the chains are perfect.
    pub fn draw(scene: &Scene) -> Option<Self> {
        let air = &scene.air;
        let mut rng = Purpose::FrontEnd.rng(scene.seed, 0, 0);
        let amplitude = |decibels: f64| power_from_db(decibels).sqrt() as f32;
        let chain = |antenna: usize| {
            let is_live = f32::from(antenna >= air.dead_antennas);
            let gain_db = within(&mut rng, air.antenna_gain_db);
            let degrees = within(&mut rng, air.antenna_phase_degrees);
            let mut flaw = |decibels: Option<f64>| {
                Complex32::from_polar(decibels.map_or(0.0, amplitude), within(&mut rng, PI) as f32)
            };
            let gain =
                Complex32::from_polar(is_live * amplitude(gain_db), degrees.to_radians() as f32);
            Chain {
                gain,
                image: flaw(air.iq_image_db),
                dc_offset: flaw(air.dc_offset_db) * AMPLITUDE * is_live,
            }
        };
        let chains: Vec<Chain> = (0..scene.antennas).map(chain).collect();
        let full_scale = air.clipping_db.map_or(f32::MAX, |decibels| {
            amplitude(decibels) * AMPLITUDE / 2f32.sqrt()
        });
        let is_perfect = |chain: &Chain| {
            [chain.gain - 1.0, chain.image, chain.dc_offset] == [Complex32::ZERO; 3]
        };
        (air.clipping_db.is_some() || !chains.iter().all(is_perfect))
            .then_some(Self { chains, full_scale })
    }

    pub fn apply(&self, samples: &mut [Complex32]) {
        let clip = |part: f32| part.clamp(-self.full_scale, self.full_scale);
        for (sample, chain) in samples.iter_mut().zip(self.chains.iter().cycle()) {
            let amplified = *sample * chain.gain;
            let flawed = amplified + amplified.conj() * chain.image + chain.dc_offset;
            *sample = Complex32::new(clip(flawed.re), clip(flawed.im));
        }
    }
}
