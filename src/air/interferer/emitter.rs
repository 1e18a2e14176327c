//! An interferer in one round: its waveform, through its own channel to the array.

use std::sync::Arc;

use ndarray::{Array2, aview1};
use num_complex::Complex32;
use rand::RngExt;

use super::waveform::Waveform;
use crate::air::description::Scene;
use crate::air::outside::links::Placement;
use crate::air::paths::Paths;
use crate::air::propagation::Propagation;
use crate::air::purpose::Purpose;
use crate::dsp::interpolator::interpolate;
use crate::dsp::power_from_db;
use crate::waveform::ofdm::AMPLITUDE;

/// The longest delay of a tap, and the reach of the interpolator beyond it.
const MARGIN_SAMPLES: usize = 128;

pub struct Emitter {
    waveform: Arc<Waveform>,
    /// Where in its waveform it is when the run starts.
    first_sample: i64,
    amplitude: f32,
    propagation: Propagation,
}

impl Emitter {
    /// One for each of the air's interferers. They move when the devices do, and their waveforms run on from round to round.
    pub fn all(scene: &Scene, round: u32, placement: Option<&Placement>) -> Vec<Self> {
        let interferers = scene
            .air
            .interferers
            .iter()
            .zip(&scene.air.loaded.waveforms);
        let mut emitters = Vec::new();
        for (index, (interferer, waveform)) in interferers.enumerate() {
            let propagation = match placement.and_then(|placement| placement.of_interferer(index)) {
                Some(links) => Propagation::outside(scene, links),
                None => {
                    let rng = Purpose::InterfererPaths.rng(scene.seed, scene.draw_of(round), index);
                    Propagation::drawn(scene, Paths::draw_for(scene, 1, rng))
                }
            };
            emitters.push(Self {
                waveform: waveform.clone(),
                first_sample: Purpose::InterfererStart
                    .rng(scene.seed, 0, index)
                    .random_range(0..waveform.period_samples()),
                amplitude: AMPLITUDE * power_from_db(interferer.level_db).sqrt() as f32,
                propagation,
            });
        }
        emitters
    }

    /// `samples` are those of `antennas`, from sample `start` of the run, which is `elapsed` into the round.
    pub fn add_to(&self, samples: &mut [Complex32], antennas: usize, start: i64, elapsed: i64) {
        let count = samples.len() / antennas;
        let sent = self.waveform.repeated(
            self.first_sample + start - MARGIN_SAMPLES as i64,
            count + 2 * MARGIN_SAMPLES,
        );
        let mut delayed = Array2::zeros((self.propagation.taps(), count));
        let delays = self.propagation.tap_delays.iter().flatten();
        for (mut row, delay_samples) in delayed.rows_mut().into_iter().zip(delays) {
            let first = MARGIN_SAMPLES as f64 - delay_samples;
            row.assign(&aview1(&interpolate(&sent, first, 1.0, count)));
        }
        let received = self.propagation.receive(&delayed, elapsed as f64);
        for (sample, interference) in samples.iter_mut().zip(&received) {
            *sample += interference * self.amplitude;
        }
    }
}
