//! A beacon or a downlink frame as one device hears it: on its own clock and carrier, and in its own noise.

use num_complex::Complex32;
use rand::RngExt;

use super::description::Scene;
use super::interference::Interference;

use super::paths::Clock;
use super::purpose::Purpose;
use super::uplink::noise_amplitude;
use crate::Result;
use crate::dsp::interpolator::interpolate;
use crate::dsp::random::complex_normal;
use crate::dsp::stage::Stage;
use crate::dsp::stream::Chunk;
use crate::waveform::beacon::Beacon;
use crate::waveform::ofdm::rotate;

/// The least that the device listens before and after the beacon. It is not told where that starts.
const MARGIN_SAMPLES: usize = 128;

pub struct Downlink {
    pub scene: Scene,
    pub device: usize,
}

impl Downlink {
    /// Each path's delay and gain.
    fn paths(&self, round: u32) -> Vec<(f64, Complex32)> {
        let air = &self.scene.air;
        let mut rng =
            Purpose::DownlinkFading.rng(self.scene.seed, self.scene.draw_of(round), self.device);
        if !air.downlink_fading {
            return vec![(0.0, Complex32::ONE)];
        }
        let total = air.paths.iter().map(|path| path.1).sum::<f64>() * (1.0 + air.rician_k);
        let echoes = air.paths.iter().map(|&(delay_samples, share)| {
            (
                delay_samples,
                complex_normal(&mut rng) * (share / total).sqrt() as f32,
            )
        });
        echoes
            .chain([(
                air.paths[0].0,
                ((air.rician_k / (1.0 + air.rician_k)).sqrt() as f32).into(),
            )])
            .collect()
    }

    /// A downlink frame. It has noise even where the beacon has none, and meets the air's interferers from directions of the device's own.
    pub fn hear_frame(&self, round: u32, start_sample: i64, samples: &[Complex32]) -> Chunk {
        let snr_db = self
            .scene
            .air
            .beacon_snr_db
            .unwrap_or(self.scene.snr_db_at(round));
        let mut chunk = self.hear(round, start_sample, samples, Some(snr_db));
        let around = Scene {
            antennas: 1,
            seed: Purpose::DeviceSurroundings
                .rng(self.scene.seed, 0, self.device)
                .random(),
            ..self.scene.clone()
        };
        let span = start_sample..start_sample + chunk.samples.len() as i64;
        Interference::draw(&around, round, span, 0, None).add_to(&mut chunk.samples, 0);
        chunk
    }

    fn hear(
        &self,
        round: u32,
        start_sample: i64,
        samples: &[Complex32],
        snr_db: Option<f64>,
    ) -> Chunk {
        let scene = &self.scene;
        let clock = Clock::draw(scene, self.device, round, start_sample);
        let mut rng = Purpose::Downlink.rng(scene.seed, round, self.device);
        let start = clock.device_time(start_sample as f64) as i64
            - rng.random_range(MARGIN_SAMPLES..2 * MARGIN_SAMPLES) as i64;
        let first = clock.server_time(start as f64) - start_sample as f64;
        let mut heard = vec![Complex32::ZERO; samples.len() + 3 * MARGIN_SAMPLES];
        for (delay_samples, gain) in self.paths(round) {
            let path = interpolate(
                samples,
                first - delay_samples,
                clock.ratio().recip(),
                heard.len(),
            );
            heard
                .iter_mut()
                .zip(path)
                .for_each(|(sum, sample)| *sum += sample * gain);
        }
        rotate(
            &mut heard,
            1,
            rng.random(),
            -clock.cfo_cycles / clock.ratio(),
        );
        if let Some(snr_db) = snr_db {
            heard
                .iter_mut()
                .for_each(|sample| *sample += complex_normal(&mut rng) * noise_amplitude(snr_db));
        }
        Chunk::new(start, heard)
    }
}

impl Stage for Downlink {
    type Input = Beacon;
    type Output = Chunk;

    fn process(&mut self, Beacon { slot, samples }: Beacon, output: &mut Vec<Chunk>) -> Result<()> {
        let snr_db = self.scene.air.beacon_snr_db;
        output.push(self.hear(slot.header.round, slot.start_sample, &samples, snr_db));
        Ok(())
    }
}
