//! The devices' frames as the array receives them, sample by sample.

use ndarray::{Array2, aview1};
use num_complex::Complex32;
use rand::RngExt;

use super::description::Scene;
use super::emission::Emission;
use super::front_end::FrontEnd;
use super::interference::Interference;
use super::outside::links::Placement;
use super::paths::{Clock, Paths};
use super::propagation::Propagation;
use super::purpose::Purpose;
use super::transmitter::Flaws;
use super::truth::Ledger;
use crate::Result;
use crate::dsp::interpolator::{REACH, interpolate};
use crate::dsp::random::{Random, complex_normal};
use crate::dsp::stage::Stage;
use crate::dsp::stream::{Chunk, chunk_samples};
use crate::dsp::{CARRIERS, power_from_db};
use crate::waveform::beacon::{Beacon, Slot};
use crate::waveform::device::{Contribution, Modulator};
use crate::waveform::ofdm::{AMPLITUDE, FFT_SIZE, SYMBOL, rotate};
use crate::waveform::preamble::{PREAMBLE_SAMPLES, frame_samples};

/// How far past a frame's ends delays and interpolation can carry it.
const TAIL_SAMPLES: f64 = 256.0;

/// The noise that gives `snr_db` on each subcarrier in use. It fills the empty ones too.
pub fn noise_amplitude(snr_db: f64) -> f32 {
    AMPLITUDE * (FFT_SIZE as f64 / CARRIERS as f64 / power_from_db(snr_db)).sqrt() as f32
}

pub struct UplinkAir {
    scene: Scene,
    front_end: Option<FrontEnd>,
    ledger: Ledger,
    round: Option<RoundInAir>,
}

struct RoundInAir {
    slot: Slot,
    next_sample: i64,
    /// Each device's timing error in samples, and its residual offset in cycles per sample.
    delays_samples: Vec<f64>,
    residual_cycles: Vec<f64>,
    propagation: Propagation,
    /// By device.
    senders: Vec<Option<(Clock, Emission)>>,
    interference: Interference,
    noise_rng: Random,
}

impl UplinkAir {
    pub fn new(scene: Scene, ledger: Ledger) -> Self {
        Self {
            front_end: FrontEnd::draw(&scene),
            scene,
            ledger,
            round: None,
        }
    }

    /// Applies what befalls one device's frame on its way out.
    fn launch(
        &self,
        slot: &Slot,
        device: usize,
        modulator: Modulator,
        rng: &mut Random,
    ) -> Emission {
        let format = &slot.header.format;
        let flaws = Flaws::draw(&self.scene, slot.header.round, device);
        let mut emission = Emission::new(modulator, flaws);
        if rng.random_bool(self.scene.air.cutoff_chance) {
            let data_start = PREAMBLE_SAMPLES + format.training_symbols * SYMBOL;
            let end = rng.random_range(data_start..frame_samples(format));
            emission.length = emission.length.min(end);
        }
        emission
    }
}

impl Stage for UplinkAir {
    type Input = (Beacon, Vec<Vec<Option<(Contribution, Modulator)>>>);
    type Output = Chunk;

    fn process(
        &mut self,
        (Beacon { slot, .. }, grants): Self::Input,
        _output: &mut Vec<Chunk>,
    ) -> Result<()> {
        let scene = &self.scene;
        let round = slot.header.round;
        let mut rng = Purpose::Events.rng(scene.seed, round, 0);
        let mut senders = Vec::new();
        let mut contributions = Vec::new();
        for (device, grant) in grants.into_iter().flatten().enumerate() {
            senders.push(
                grant
                    .filter(|_| !rng.random_bool(scene.air.dropout_chance))
                    .map(|(contribution, modulator)| {
                        contributions.push(contribution);
                        (
                            Clock::draw(scene, device, round, slot.start_sample),
                            self.launch(&slot, device, modulator, &mut rng),
                        )
                    }),
            );
        }
        self.ledger.enter(&slot.header, &contributions)?;
        let paths = Paths::draw(scene, round);
        let placement = Placement::draw(
            scene,
            round,
            (slot.end_sample() - slot.start_sample) as usize,
        )?;
        self.round = Some(RoundInAir {
            slot,
            next_sample: slot.start_sample,
            delays_samples: paths.delays_samples.clone(),
            residual_cycles: paths.residual_cycles.clone(),
            propagation: match &placement {
                Some(placement) => Propagation::outside(
                    scene,
                    placement.of_devices(&paths.powers, scene.air.keep_path_loss),
                ),
                None => Propagation::drawn(scene, paths),
            },
            senders,
            interference: Interference::draw(
                scene,
                round,
                slot.start_sample..slot.end_sample(),
                slot.header.turnaround_samples as i64,
                placement.as_ref(),
            ),
            noise_rng: Purpose::Noise.rng(scene.seed, round, 0),
        });
        Ok(())
    }

    fn resume(&mut self) -> Option<Chunk> {
        let round = self.round.as_mut()?;
        let start = round.next_sample;
        let end = round.slot.end_sample();
        let number = round.slot.header.round;
        let count = chunk_samples(self.scene.antennas)
            .max(256)
            .min((end - start) as usize);
        let mut samples = round.superpose(&self.scene, count);
        round.add_disturbance(&mut samples, &self.scene);
        if let Some(front_end) = &self.front_end {
            front_end.apply(&mut samples);
        }
        round.next_sample += count as i64;
        let closes_round = self
            .round
            .take_if(|round| round.next_sample == end)
            .map(|_| number);
        Some(Chunk {
            closes_round,
            ..Chunk::new(start, samples)
        })
    }
}

impl RoundInAir {
    /// The next `count` samples of every antenna, without noise.
    fn superpose(&mut self, scene: &Scene, count: usize) -> Vec<Complex32> {
        let elapsed = (self.next_sample - self.slot.start_sample) as f64;
        let mut arriving = Array2::zeros((self.propagation.taps(), count));
        let mut is_silent = true;
        let mut next_row = 0;
        for (device, sender) in self.senders.iter_mut().enumerate() {
            let tap_delays = &self.propagation.tap_delays[device];
            let rows = next_row..next_row + tap_delays.len();
            next_row = rows.end;
            let Some((clock, emission)) = sender else {
                continue;
            };
            let position = clock.device_time(self.next_sample as f64 - self.delays_samples[device])
                - emission.start_sample() as f64;
            if position + count as f64 + TAIL_SAMPLES < 0.0
                || position - TAIL_SAMPLES > emission.length as f64
            {
                continue;
            }
            let cfo_cycles = clock.cfo_cycles + self.residual_cycles[device];
            let delays = tap_delays.iter().map(|delay| delay.abs());
            let reach = delays.fold(0.0, f64::max) + 2.0 * REACH as f64;
            let end = position + count as f64 * clock.ratio();
            let (samples, first) =
                emission.window((position - reach) as usize..(end + reach) as usize);
            for (row, &delay_samples) in rows.zip(tap_delays) {
                let from = position - delay_samples - first as f64;
                let mut delayed = interpolate(samples, from, clock.ratio(), count);
                rotate(
                    &mut delayed,
                    1,
                    cfo_cycles * (elapsed - delay_samples),
                    cfo_cycles,
                );
                arriving.row_mut(row).assign(&aview1(&delayed));
            }
            is_silent = false;
        }
        if is_silent {
            return vec![Complex32::ZERO; count * scene.antennas];
        }
        let received = self.propagation.receive(&arriving, elapsed);
        received.into_raw_vec_and_offset().0
    }

    fn add_disturbance(&mut self, samples: &mut [Complex32], scene: &Scene) {
        let noise = noise_amplitude(scene.snr_db_at(self.slot.header.round));
        samples
            .iter_mut()
            .for_each(|sample| *sample += complex_normal(&mut self.noise_rng) * noise);
        let elapsed = self.next_sample - self.slot.start_sample;
        self.interference.add_to(samples, elapsed);
    }
}
