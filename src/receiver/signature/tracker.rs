//! Follows the signatures through a frame, by iterative detection and decision-directed estimation. Each block is
//! whitened and detected, and its residual gives the noise and the channels anew,
//! until the answer is sure or stays the same.

use std::cell::OnceCell;
use std::f32::consts::TAU;

use num_complex::Complex32;

use super::assignment::{Assignment, Problem};
use super::continuity::{energy_of_silence, has_jumped, has_slipped};
use super::detection::Detection;
use super::estimation::{Estimator, MIN_PROGRESS, Prior};
use super::membership::holds_a_device;
use super::model::{MAX_TERMS, Signature, Trajectory, max_residual};
use super::search::{Training, search};
use super::slots::NEGLIGIBLE_GAP;
use super::spans::{Span, is_far_overloaded};
use crate::dsp::kernels::energy;
use crate::dsp::{Grid, Lanes, Row, median};
use crate::phy::interference::Interference;
use crate::phy::noise::{NOISE_MARGIN, TX_DISTORTION};
use crate::phy::ofdm::{FFT_SIZE, SYMBOL};
use crate::phy::symbols::{BlockContext, Opening, Symbols};
use crate::receiver::counts::{Counts, DeviceEstimate, Findings, Hit, take_marks};
use crate::receiver::device_count::DeviceCount;
use crate::receiver::trust::loss::Loss;
use crate::receiver::verdict::{ExpectedLoss, Limit, Membership, Misfit, Verdict};
use crate::receiver::{MAX_SWEEPS, slip};
use crate::scheme::codebook::Codebook;
use crate::scheme::format::is_crowd;
use crate::scheme::training::Sequence;

/// A wrong codeword may be a mark's. So for each that a slot is expected to hold, so many of its marks are not believed.
const DOUBTED_MARKS_A_SLIP: f32 = 3.0;

/// One frame in progress.
pub struct Tracker {
    /// Its signatures, misfit and membership are updated with each block.
    training: Training,
    heard: Vec<DeviceEstimate>,
    max_devices: usize,
    /// See [`Block::span`].
    span: Option<Span>,
}

/// One block in progress.
struct Block<'a> {
    context: &'a BlockContext,
    raw: &'a Grid,
    /// For each device, what it turns each entry of its codewords by.
    keys: Vec<Vec<Complex32>>,
    /// What scales each antenna to unit noise, and the samples so scaled. A block that needs no refit does without those.
    gains: Vec<f32>,
    scaled: OnceCell<Grid>,
    noise: Interference,
    /// The latest detection's last span, until the channels are fitted anew.
    span: Option<Span>,
    /// Each channel as it was predicted. Empty until the first refit.
    priors: Vec<Prior>,
}

/// How the channels in a block break with those before it.
enum Discontinuity {
    /// These devices fell silent, and the others went on.
    Dropout(Vec<usize>),
    /// The channels of so many devices can no longer be followed.
    LossOfLock { devices: usize, cause: Misfit },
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
            (count - verdict.loss.variance * DOUBTED_MARKS_A_SLIP)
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
        let discontinuity = if is_blind {
            slip::has_slipped(symbols).then_some(Discontinuity::LossOfLock {
                devices: signatures.len(),
                cause: Misfit::Jump,
            })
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
            let misplaced = block.slots_that_may_hide_a_slip(signatures);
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

impl Block<'_> {
    fn received(&self) -> &Grid {
        self.scaled.get_or_init(|| self.raw.scaled(&self.gains))
    }

    /// One Gauss–Seidel sweep over the devices' channels. It gives the power of the whitened residual before it.
    fn refit(
        &mut self,
        signatures: &mut [Signature],
        residual: &mut Grid,
        sent: &mut [Vec<Row>],
    ) -> f32 {
        self.span = None;
        if self.priors.is_empty() {
            self.priors = signatures.iter().map(Prior::predicted).collect();
        }
        let power = self.noise.whiten(residual).mean_power();
        let level = power.max(1.0);
        let estimator = Estimator::new(&self.noise, level, MAX_TERMS);
        for ((signature, sent), prior) in signatures.iter_mut().zip(sent).zip(&self.priors) {
            let gains = estimator.gains(residual, signature, sent);
            // A fit would take a device's silence for a fade.
            if !gains.has_stopped(level) {
                estimator.refit(residual, signature, sent, &gains.phase_errors(1), prior);
            }
        }
        power
    }

    /// 1 in each slot whose own noise, outside the beams, may be what a wrong codeword of the weakest device leaves.
    ///
    /// Where devices can stand in for each other, wrong codewords can fit a part of a tone. What they leave
    /// is then taken for that slot's noise, and under that noise they look right.
    fn slots_that_may_hide_a_slip(&self, signatures: &[Signature]) -> Lanes {
        if self.noise.is_white() {
            return Lanes::ZERO;
        }
        let weights = &self.noise.rest;
        let powers = Lanes::total(weights.iter().copied()).recip() * weights.len() as f32;
        // The more devices share a real dimension, the less a wrong codeword leaves. This fits 10 on 2 and on 4 antennas.
        let share = (2 * self.raw.antennas() - 1) as f32 / signatures.len() as f32;
        let most = median(&powers.0) + share * min_snr(signatures);
        powers.map(|power| f32::from(power > most))
    }

    /// By how much a channel's paths turn against each other over the block.
    fn doppler_radians(&self, channel: &Trajectory) -> f32 {
        channel.doppler_spread() * self.raw.symbol_count() as f32
    }

    /// Whether most channels change over the block by more than a transmitter's distortion.
    fn is_moving(&self, signatures: &[Signature]) -> bool {
        let radians = signatures
            .iter()
            .map(|own| self.doppler_radians(&own.channel));
        median(&Vec::from_iter(radians)).powi(2) > TX_DISTORTION
    }

    fn discontinuity(
        &self,
        signatures: &[Signature],
        detection: &Detection,
        is_moving: bool,
    ) -> Option<Discontinuity> {
        let all = signatures.len();
        let lost = |devices: usize, cause: Misfit| {
            (devices > 0).then_some(Discontinuity::LossOfLock { devices, cause })
        };
        let stopped = self.stopped_devices(signatures, detection);
        let broken = all.min(stopped.len() + self.jumped_devices(signatures));
        if self.has_slipped(signatures, &detection.assignment, &stopped) {
            lost(all, Misfit::Jump)
        } else if is_moving && detection.is_hopeless() {
            // Channels that move are followed by the decisions alone, so they are lost when those are.
            lost(all, Misfit::Movement)
        } else if is_moving {
            // A moving device that seems to have stopped may only have been lost.
            lost(broken, Misfit::Movement)
        } else if (1..all.max(2)).contains(&stopped.len()) {
            // Devices do not all stop at once: where several all seem to, it counts as a jump.
            Some(Discontinuity::Dropout(stopped))
        } else {
            lost(broken, Misfit::Jump)
        }
    }

    fn stopped_devices(&self, signatures: &[Signature], detection: &Detection) -> Vec<usize> {
        let noise = detection.level.max(1.0);
        let refitted_away = self.silent_before_the_refit(signatures, &detection.assignment);
        let has_stopped = |device: &usize| {
            detection.fit.gains[*device].has_stopped(noise) || refitted_away.contains(device)
        };
        Vec::from_iter((0..signatures.len()).filter(has_stopped))
    }

    /// The devices whose silence explains most of what the refit did. A channel that has only turned away from
    /// its prediction leaves twice its energy, so silence explains at most half of that.
    fn silent_before_the_refit(
        &self,
        signatures: &[Signature],
        assignment: &Assignment,
    ) -> Vec<usize> {
        if self.priors.is_empty() {
            return Vec::new();
        }
        let mut predicted = signatures.to_vec();
        for (signature, prior) in predicted.iter_mut().zip(&self.priors) {
            signature.channel = prior.channel.clone();
        }
        let (residual, sent) = cancel_all(self.received(), &predicted, assignment);
        let silence = |device: usize| {
            energy_of_silence(&predicted[device], &sent[device], &residual)
                .map(|energy| (device, energy))
        };
        let (devices, energies): (Vec<usize>, Vec<f32>) =
            (0..signatures.len()).filter_map(silence).unzip();
        let gain_of_refit = || {
            let left = cancel_all(self.received(), signatures, assignment).0;
            energy(residual.rows()).sum() - energy(left.rows()).sum()
        };
        if devices.is_empty() || energies.iter().sum::<f32>() < gain_of_refit() / 2.0 {
            return Vec::new();
        }
        devices
    }

    /// How many channels are further from their predictions than the fastest one's movement explains.
    fn jumped_devices(&self, signatures: &[Signature]) -> usize {
        let predicted = self.priors.iter().map(|prior| &prior.channel);
        let max_radians = predicted
            .chain(signatures.iter().map(|own| &own.channel))
            .map(|channel| self.doppler_radians(channel))
            .fold(0.0, f32::max);
        let pairs = signatures.iter().zip(&self.priors);
        pairs
            .filter(|(own, prior)| has_jumped(own, prior, &self.noise, max_radians))
            .count()
    }

    /// Whether samples were lost, judged by the devices that have not `stopped`.
    /// In white noise the prefixes are intact, so none were.
    fn has_slipped(
        &self,
        signatures: &[Signature],
        assignment: &Assignment,
        stopped: &[usize],
    ) -> bool {
        if self.noise.is_white() {
            return false;
        }
        let (residual, sent) = cancel_all(self.received(), signatures, assignment);
        let rows = vec![Row::ZERO; residual.rows().len()];
        let mut expected = Grid::new(residual.antennas(), rows);
        for device in (0..signatures.len()).filter(|device| !stopped.contains(device)) {
            signatures[device]
                .channel
                .add_to(&mut expected, 1.0, &sent[device]);
        }
        has_slipped(&expected, &residual)
    }
}

/// The residual y − Σₖ hₖ xₖ, and each device's xₖ: the pilot and its decided codewords.
fn cancel_all(
    received: &Grid,
    signatures: &[Signature],
    assignment: &Assignment,
) -> (Grid, Vec<Vec<Row>>) {
    let mut residual = received.clone();
    let one = |(signature, data): (&Signature, &Vec<Row>)| {
        let pilot = Row::splat(Complex32::cis(signature.phases[0]));
        let sent = [&[pilot], &data[..]].concat();
        signature.channel.add_to(&mut residual, -1.0, &sent);
        sent
    };
    let sent = signatures.iter().zip(&assignment.sent).map(one).collect();
    (residual, sent)
}

fn min_snr(signatures: &[Signature]) -> f32 {
    let snrs = signatures.iter().map(Signature::snr);
    snrs.fold(f32::INFINITY, f32::min)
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
