//! Follows the signatures through a frame, by iterative detection and decision-directed estimation. Each block is
//! whitened and detected, and its residual gives the noise and the channels anew,
//! until the answer is sure or stays the same.

use std::cell::OnceCell;
use std::f32::consts::TAU;

use super::assignment::{Assignment, Problem};
use super::block::{Block, Discontinuity, cancel_all, min_snr};
use super::detection::Detection;
use super::estimation::MIN_PROGRESS;
use super::membership::holds_a_device;
use super::model::{Signature, max_residual};
use super::search::{Training, search};
use super::slots::NEGLIGIBLE_GAP;
use super::spans::{Span, is_far_overloaded};
use crate::dsp::{Grid, Lanes};
use crate::receiver::MAX_SWEEPS;
use crate::receiver::counts::{Counts, DeviceEstimate, Findings, Hit, take_marks};
use crate::receiver::demodulation::symbols::{Opening, Symbols};
use crate::receiver::device_count::DeviceCount;
use crate::receiver::noise::interference::Interference;
use crate::receiver::noise::levels::NOISE_MARGIN;
use crate::receiver::trust::loss::Loss;
use crate::receiver::trust::slip;
use crate::receiver::trust::verdict::{ExpectedLoss, Limit, Membership, Misfit, Verdict};
use crate::waveform::codebook::Codebook;
use crate::waveform::format::is_crowd;
use crate::waveform::ofdm::{FFT_SIZE, SYMBOL};
use crate::waveform::training::Sequence;

/// A wrong codeword may be a mark's. So for each that a slot is expected to hold, so many of its marks are not believed.
const DOUBTED_MARKS_AN_ERROR: f32 = 3.0;

/// One frame in progress.
pub struct Tracker {
    /// Its signatures, misfit and membership are updated with each block.
    training: Training,
    heard: Vec<DeviceEstimate>,
    max_devices: usize,
    /// See [`Block::span`].
    span: Option<Span>,
}

impl Tracker {
    pub fn new(opening: &Opening, max_devices: usize) -> Option<Self> {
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
        Some(Self {
            training,
            heard,
            max_devices,
            span: None,
        })
    }

    pub fn device_count(&self) -> DeviceCount {
        DeviceCount {
            heard: self.heard.len(),
            is_complete: self.training.membership == Membership::Counted,
        }
    }

    pub fn decode(&mut self, codebook: &Codebook, symbols: &Symbols) -> Counts {
        let context = &symbols.context;
        let Training {
            signatures,
            sequences,
            gains,
            ..
        } = &mut self.training;
        let devices = signatures.len();
        let format = context.format();
        let count = format.block_symbols();
        let key = |&sequence: &Sequence| {
            Vec::from_iter((0..codebook.length()).map(|at| format.key(sequence, context.index, at)))
        };
        signatures
            .iter_mut()
            .for_each(|signature| signature.advance(count));
        let mut block = Block {
            context,
            raw: &symbols.grid.raw,
            keys: sequences.iter().map(key).collect(),
            gains: gains.clone(),
            scaled: OnceCell::new(),
            span: self.span.take(),
            noise: Interference::from_prefix(&context.symptoms.prefix, gains, count),
            priors: Vec::new(),
        };

        let mut detection = self.detect(codebook, &mut block, None);
        for iteration in 1..MAX_SWEEPS {
            if detection.is_sure(context) || detection.is_inseparable {
                break;
            }
            self.estimate(&mut block, &detection.assignment);
            let levels = detection.assignment.levels.clone();
            let risk = detection.loss.mean_risk(context);
            detection = self.detect(codebook, &mut block, Some(detection.assignment));
            // The same codewords, and the refit has not even halved their risk.
            let is_stuck = detection.assignment.levels == levels
                && detection.loss.mean_risk(context) > risk / 2.0;
            // The first refit rested on the quick first detection, so a second is tried unless the residual is white.
            if (is_stuck || detection.is_hopeless()) && (iteration > 1 || detection.is_white) {
                break;
            }
        }

        let sequences = self.training.sequences.iter().copied();
        let decisions = sequences
            .zip(detection.assignment.levels.iter().copied())
            .collect();
        let verdict = self.judge(symbols, &block, &detection);
        let findings = Findings {
            decisions,
            ..self.findings(&block)
        };
        if !context.is_last() && devices == self.training.signatures.len() {
            self.carry_over(&mut block, &detection);
            self.span = block.span;
        }
        let mut counts = detection.counts;
        let marks = take_marks(&mut counts, format.codebook.levels, |_, count| {
            (count - verdict.loss.variance * DOUBTED_MARKS_AN_ERROR)
                .map(|count| count.round().max(0.0))
        });
        Counts {
            receiver: "signature",
            counts,
            marks,
            devices,
            verdict,
            findings,
        }
    }

    fn detect(
        &self,
        codebook: &Codebook,
        block: &mut Block,
        previous: Option<Assignment>,
    ) -> Detection {
        let signatures = &self.training.signatures;
        let received = (block.raw, &block.gains[..]);
        let mut problem = Problem::new(
            codebook,
            received,
            (signatures, &block.keys),
            &block.noise,
            block.span.take(),
        );
        let detection = Detection::new(&problem, block.context, max_residual(signatures), previous);
        block.span = problem.spans.pop();
        detection
    }

    /// Alternates between the noise covariance, from the residual of `assignment`, and the channels under that noise.
    fn estimate(&mut self, block: &mut Block, assignment: &Assignment) {
        let Training {
            signatures,
            gains,
            steady_power,
            ..
        } = &mut self.training;
        let symptoms = &block.context.symptoms;
        let signal: f32 = signatures.iter().map(Signature::snr).sum();
        let notches = Lanes::total(symptoms.tones.iter().map(|tone| tone.notch()));
        let expected = *steady_power + notches * signal;
        let noise_of = |residual: &Grid| {
            Interference::estimate_in_block(residual, &symptoms.prefix, gains, expected)
        };

        let (mut residual, mut sent) = cancel_all(block.received(), signatures, assignment);
        block.noise = noise_of(&residual);
        for _ in 0..MAX_SWEEPS {
            let before = block.refit(signatures, &mut residual, &mut sent);
            let after = block.noise.whiten(&residual).mean_power();
            block.noise = noise_of(&residual);
            if after > (1.0 - MIN_PROGRESS) * before {
                break;
            }
        }
    }

    /// Updates each device from the final decisions, for the next block.
    /// Channels at rest that leave only noise need only their phase tracked.
    fn carry_over(&mut self, block: &mut Block, detection: &Detection) {
        let signatures = &mut self.training.signatures;
        let is_at_rest = signatures
            .iter()
            .all(|signature| signature.channel.is_at_rest());
        if is_at_rest && detection.level < NOISE_MARGIN.sqrt() && block.priors.is_empty() {
            for (signature, gains) in signatures.iter_mut().zip(&detection.fit.gains) {
                let mut errors = gains.phase_errors(1);
                // The gains cover only the data, so the pilot takes the first symbol's error.
                errors.insert(0, errors[0]);
                signature.follow(&errors);
            }
        } else {
            let (mut residual, mut sent) =
                cancel_all(block.received(), signatures, &detection.assignment);
            block.refit(signatures, &mut residual, &mut sent);
        }
    }

    /// The block's verdict. A misfit or a doubt about membership stays for the rest of the frame.
    fn judge(&mut self, symbols: &Symbols, block: &Block, detection: &Detection) -> Verdict {
        let signatures = &self.training.signatures;
        let is_moving = block.is_moving(signatures);
        let limit = limit(signatures, block, detection, is_moving);
        // Decisions that are mostly wrong show neither a channel nor its absence. The samples can still show a slip.
        let is_blind = limit == Limit::Unkeyed
            || (limit == Limit::Overloaded && (detection.has_residual || detection.is_hopeless()));
        // In white noise the prefixes are intact.
        let discontinuity = if (is_blind || !block.noise.is_white()) && slip::has_slipped(symbols) {
            Some(Discontinuity::LossOfLock {
                devices: signatures.len(),
                cause: Misfit::Jump,
            })
        } else if is_blind {
            None
        } else {
            block.discontinuity(signatures, detection, is_moving)
        };
        let mut loss = self.expected_loss(block, detection);
        self.check_for_unheard_device(block);
        match discontinuity {
            Some(Discontinuity::Dropout(stopped)) => {
                loss.variance += Lanes::splat(stopped.len() as f32);
                self.drop_devices(&stopped);
            }
            Some(Discontinuity::LossOfLock { devices, cause }) => {
                loss.variance = loss.variance.at_least(devices as f32);
                self.training.misfit.get_or_insert(cause);
            }
            None => {}
        }
        // Fast movement also makes the training differ from the header, which looks like a jump.
        let blame = |cause| if is_moving { Misfit::Movement } else { cause };
        Verdict {
            loss,
            limit,
            misfit: self.training.misfit.map(blame),
            membership: self.training.membership,
        }
    }

    /// The detector's own figure, raised where the model behind its posteriors does not hold.
    fn expected_loss(&self, block: &Block, detection: &Detection) -> ExpectedLoss {
        let signatures = &self.training.signatures;
        let mut loss = detection.loss;
        if detection.has_residual && !loss.is_tolerable(block.context, signatures.len()) {
            // The posterior takes the residual for noise. It may as well be the signals of misplaced devices.
            loss.variance = loss.variance.max(detection.unexplained_devices);
        }
        if is_far_overloaded(signatures.len(), block.raw.antennas()) {
            let misplaced = block.slots_that_may_hide_an_error(signatures);
            loss = loss
                .max(Loss::new(&block.context.format(), signatures.len()).of_misplaced(misplaced));
        }
        loss = loss.max(detection.unresolved.unwrap_or(ExpectedLoss::ZERO));
        if self.training.misfit.is_some() {
            // The channels were lost earlier, or the symbols are another round's, however well they decode.
            loss.variance = loss.variance.at_least(signatures.len() as f32);
        }
        loss
    }

    /// Where fewer than K were heard, a steady source in the block's noise may be another.
    fn check_for_unheard_device(&mut self, block: &Block) {
        let training = &mut self.training;
        let prefix = &block.context.symptoms.prefix;
        if self.heard.len() < self.max_devices
            && holds_a_device(&block.noise, prefix, &training.gains, &training.signatures)
        {
            training.membership = training.membership.max(Membership::UnknownDevice);
        }
    }

    /// Stops tracking them. One device is always kept, so that later blocks have an answer.
    fn drop_devices(&mut self, stopped: &[usize]) {
        let signatures = &mut self.training.signatures;
        for &device in stopped.iter().rev().take(signatures.len() - 1) {
            signatures.remove(device);
            self.training.sequences.remove(device);
        }
        self.training.membership = Membership::DeviceDropped;
    }

    fn findings(&self, block: &Block) -> Findings {
        let gains = &self.training.gains;
        let unit = gains.iter().map(|gain| gain.powi(-2)).sum::<f32>() / gains.len() as f32;
        let hits = |first_symbol: usize, noise: &Interference| {
            let powers = (first_symbol..).zip(noise.wideband_powers(gains.len()));
            let hit = move |(symbol, power): (usize, f32)| Hit {
                symbol,
                power: power * unit,
            };
            powers.map(hit).filter(|hit| hit.power > 0.0)
        };
        let mut findings = Findings::default();
        if block.context.index == 0 {
            findings.heard = self.heard.clone();
            findings.noise = Some(unit);
            findings.hits.extend(hits(0, &self.training.noise));
        }
        findings
            .hits
            .extend(hits(block.context.first_symbol(), &block.noise));
        findings
    }
}

/// What to blame for the loss.
fn limit(signatures: &[Signature], block: &Block, detection: &Detection, is_moving: bool) -> Limit {
    let antennas = block.raw.antennas();
    // Two codewords lie about 2·L·M·SNR apart, squared, so then noise alone would not move even the weakest device.
    let is_ample = min_snr(signatures) * block.raw.rows().len() as f32 > 2.0 * NEGLIGIBLE_GAP;
    let is_overloaded = is_ample && signatures.len() > antennas;
    let is_swamped = is_overloaded || is_crowd(signatures.len(), antennas);
    // So many wrong decisions would pass for movement or for a residual.
    if detection
        .unresolved
        .is_some_and(|loss| !loss.is_tolerable(block.context, signatures.len()))
    {
        Limit::Unkeyed
    } else if is_swamped && is_far_overloaded(signatures.len(), antennas) {
        Limit::Overloaded
    } else if is_moving {
        Limit::Movement
    } else if detection.has_residual {
        Limit::Residual
    } else if is_overloaded {
        Limit::Overloaded
    } else {
        Limit::LowSnr
    }
}
