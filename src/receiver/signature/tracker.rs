//! Follows the signatures through a frame. A block is detected under the frame's steady noise and what its own
//! prefixes show. Only if that leaves doubt does its residual give the noise and the channels anew, until the answer
//! is sure or stays the same.

use std::f32::consts::TAU;
use std::sync::Arc;

use super::block::Block;
use super::detection::Detection;
use super::judge::Standing;
use super::model::{MAX_TERMS, Signature, max_residual};
use super::problem::Problem;
use super::search::{Training, search};
use super::spans::coherent_symbols;
use crate::dsp::{Grid, Lanes};
use crate::receiver::MAX_SWEEPS;
use crate::receiver::counts::{Counts, DeviceEstimate, Findings, Hit, take_marks};
use crate::receiver::demodulation::symbols::{Opening, Symbols};
use crate::receiver::noise::decomposition::estimate_in_block;
use crate::receiver::noise::interference::Interference;
use crate::receiver::noise::levels::NOISE_MARGIN;
use crate::receiver::noise::steady::Steady;
use crate::waveform::codebook::Codebook;
use crate::waveform::ofdm::{FFT_SIZE, SYMBOL};

/// A wrong codeword may be a mark's. So for each that a slot is expected to hold, so many of its marks are not believed.
const DOUBTED_MARKS_AN_ERROR: f32 = 3.0;

/// One frame in progress.
pub struct Tracker {
    /// What scales each antenna to unit noise.
    gains: Vec<f32>,
    steady: Steady,
    /// The training's, and then the latest block's.
    noise: Interference,
    /// What the training shows, until the first block has reported it.
    findings: Findings,
    standing: Standing,
    devices: Devices,
}

/// The devices that are being followed, and their codewords in the block at hand.
struct Devices {
    /// In the order in which they are cancelled.
    signatures: Vec<Signature>,
    problem: Problem,
    detection: Detection,
    /// See [`max_residual`].
    max_residual: f32,
    phase_errors: Vec<f32>,
}

impl Tracker {
    /// It takes over the memory of the `last` frame's, which is all that a block without a refit needs.
    pub fn new(
        opening: &Opening,
        max_devices: usize,
        codebook: &Arc<Codebook>,
        last: Option<Self>,
    ) -> Option<Self> {
        let training = search(opening, max_devices)?;
        let estimate = |signature: &Signature| {
            let last = signature.phases.len() - 1;
            let radians_per_symbol = (signature.phases[last] - signature.phases[0]) / last as f32;
            DeviceEstimate {
                snr: signature.snr(),
                delay_samples: -signature.smoother.slope_radians() / TAU * FFT_SIZE as f32,
                cfo_cycles: radians_per_symbol / TAU / SYMBOL as f32,
            }
        };
        let mut heard: Vec<DeviceEstimate> = training.signatures.iter().map(estimate).collect();
        heard.sort_by(|a, b| b.snr.total_cmp(&a.snr));
        let Training {
            signatures,
            gains,
            noise,
            mut steady,
            misfit,
            membership,
        } = training;
        steady.add_notches(
            &opening.symptoms.tones,
            signatures.iter().map(Signature::snr).sum(),
        );
        let (mut problem, detection) = match last {
            Some(Self { devices, .. }) => (devices.problem, devices.detection),
            None => (Problem::new(codebook.clone()), Detection::default()),
        };
        problem.codebook.clone_from(codebook);
        problem.forget_channels();
        Some(Self {
            standing: Standing {
                heard: heard.len(),
                max_devices,
                misfit,
                membership,
            },
            findings: Findings {
                heard,
                noise: Some(noise_power(&gains)),
                hits: hits(&noise, &gains, 0).collect(),
                ..Findings::default()
            },
            gains,
            steady,
            noise,
            devices: Devices {
                signatures,
                problem,
                detection,
                max_residual: 0.0,
                phase_errors: Vec::new(),
            },
        })
    }

    pub fn decode(&mut self, symbols: &Symbols) -> Counts {
        let context = &symbols.context;
        let format = context.format();
        let devices = &mut self.devices;
        let count = devices.signatures.len();
        devices
            .signatures
            .iter_mut()
            .for_each(|own| own.advance(format.block_symbols()));
        self.steady.predict(
            &context.symptoms.prefix,
            &self.gains,
            format.block_symbols(),
            &mut self.noise,
        );
        let mut block = Block {
            context,
            raw: &symbols.raw,
            gains: &self.gains,
            steady: &self.steady,
            noise: &mut self.noise,
            priors: Vec::new(),
            may_have_stopped: true,
        };
        devices.decide(&mut block);

        let sequences = devices.signatures.iter().map(|own| own.sequence);
        let mut findings = std::mem::take(&mut self.findings);
        findings
            .decisions
            .extend(sequences.zip(devices.detection.levels().iter().copied()));
        findings
            .hits
            .extend(hits(block.noise, block.gains, context.first_symbol()));
        let verdict = self.standing.judge(
            symbols,
            &block,
            &mut devices.signatures,
            &devices.problem,
            &devices.detection,
        );
        if devices.signatures.len() < count {
            devices.problem.forget_channels();
        } else if !context.is_last() {
            devices.carry_over(&mut block);
        }
        let mut counts = devices.detection.counts.clone();
        let marks = take_marks(&mut counts, format.codebook.levels, |_, count| {
            (count - verdict.loss.variance * DOUBTED_MARKS_AN_ERROR)
                .map(|count| count.round().max(0.0))
        });
        Counts {
            receiver: "signature",
            counts,
            marks,
            devices: count,
            verdict,
            findings,
        }
    }
}

impl Devices {
    /// Iterative detection and decision-directed estimation.
    fn decide(&mut self, block: &mut Block) {
        let context = block.context;
        self.detect(block, false);
        block.may_have_stopped = self.detection.has_stopped_device();
        for iteration in 1..MAX_SWEEPS {
            if self.detection.is_sure(context) || self.detection.slots.is_inseparable {
                break;
            }
            let risk = self.detection.loss.mean_risk(context);
            // Movement leaves something in every slot. Without that, channels at rest are first taken to stay so.
            let may_move = iteration > 1 || self.detection.level > NOISE_MARGIN;
            self.estimate(block, if may_move { MAX_TERMS } else { 1 });
            self.detect(block, true);
            let detection = &self.detection;
            // The same codewords, and the refit has not even halved their risk.
            let is_stuck = detection.levels() == detection.previous
                && detection.loss.mean_risk(context) >= risk / 2.0;
            // The first refit rested on the quick first detection, so a second is tried unless the residual is white.
            if (is_stuck || detection.is_hopeless()) && (iteration > 1 || detection.is_white) {
                break;
            }
        }
    }

    fn detect(&mut self, block: &Block, is_repeated: bool) {
        let context = block.context;
        let format = context.format();
        self.problem.modulate(&self.signatures, |own, at| {
            format.key(own.sequence, context.index, at)
        });
        if !self.problem.has_channels() {
            self.max_residual = max_residual(&self.signatures);
        }
        self.problem
            .reduce(block.raw, block.gains, &self.signatures, block.noise);
        self.detection
            .run(&self.problem, context, self.max_residual, is_repeated);
    }

    /// Alternates between the noise, from the residual of the decisions, and the channels under that noise.
    fn estimate(&mut self, block: &mut Block, terms: usize) {
        let symptoms = &block.context.symptoms;
        let signal: f32 = self.signatures.iter().map(Signature::snr).sum();
        let notches = Lanes::total(symptoms.tones.iter().map(|tone| tone.notch()));
        let expected = block.steady.power() + notches * signal;
        let gains = block.gains;
        let noise_of =
            |residual: &Grid| estimate_in_block(residual, &symptoms.prefix, gains, expected);

        let mut residual =
            block.residual(&self.signatures, &self.detection.slots.answer.assignment);
        *block.noise = noise_of(&residual.grid);
        self.prepare_to_refit(block);
        residual.settle(
            &mut self.signatures,
            &block.priors,
            block.noise,
            terms,
            |residual, _, noise, _| *noise = noise_of(&residual.grid),
        );
    }

    fn prepare_to_refit(&mut self, block: &mut Block) {
        block.note_predictions(&self.signatures);
        self.problem.forget_channels();
    }

    /// Updates each device from the final decisions, for the next block. Channels at rest need only their phases
    /// tracked, if they have just been fitted to these decisions or leave well below what right answers may.
    fn carry_over(&mut self, block: &mut Block) {
        let detection = &mut self.detection;
        let ceiling = if detection.is_beyond_doubt(block.context) {
            self.max_residual
        } else {
            NOISE_MARGIN
        };

        let is_fitted = if block.priors.is_empty() {
            detection.level < ceiling.sqrt()
        } else {
            detection.levels() == detection.previous
        };
        if is_fitted && coherent_symbols(&self.signatures) >= block.raw.symbol_count() {
            for (signature, gains) in self
                .signatures
                .iter_mut()
                .zip(&mut detection.slots.answer.fit.gains)
            {
                // The gains cover only the data, so the pilot takes the first symbol's error.
                self.phase_errors.clear();
                gains.take_phase_errors(1, &mut self.phase_errors);
                self.phase_errors.insert(0, self.phase_errors[0]);
                signature.follow(&self.phase_errors);
            }
        } else {
            let mut residual = block.residual(&self.signatures, &detection.slots.answer.assignment);
            self.prepare_to_refit(block);
            residual.sweep(&mut self.signatures, &block.priors, block.noise, MAX_TERMS);
        }
    }
}

/// On an antenna, on the scale of the symbols.
fn noise_power(gains: &[f32]) -> f32 {
    gains.iter().map(|gain| gain.powi(-2)).sum::<f32>() / gains.len() as f32
}

fn hits(noise: &Interference, gains: &[f32], first_symbol: usize) -> impl Iterator<Item = Hit> {
    let unit = noise_power(gains);
    let powers = (first_symbol..).zip(noise.wideband_powers(gains.len()));
    let hit = move |(symbol, power): (usize, f32)| Hit {
        symbol,
        power: power * unit,
    };
    powers.map(hit).filter(|hit| hit.power > 0.0)
}
