//! Follows the signatures through a frame. Each block is whitened and detected, and what the decisions
//! leave gives the noise and the channels anew, until the answer is sure or no longer changes.

use std::f32::consts::TAU;
use std::sync::Arc;

use num_complex::Complex32;

use super::assignment::{Assignment, Fit, Problem};
use super::estimation::{Estimator, Prior, difference};
use super::margin::is_beyond_doubt;
use super::membership::steady_source;
use super::model::{MAX_TERMS, Signature, max_residual};
use super::search::{Training, search};
use super::slots::{Slots, typical_power};
use super::successive::cancel_in_turn;
use crate::Result;
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::kernels::energy;
use crate::dsp::{CARRIERS, Grid, Lanes, Row, lower_quartile, median};
use crate::phy::interference::Interference;
use crate::phy::noise::NOISE_MARGIN;
use crate::phy::ofdm::{FFT_SIZE, SYMBOL};
use crate::phy::symbols::{Opening, PerBurst, Place, Symbols};
use crate::receiver::counts::{Counts, DeviceEstimate, Findings, Hit};
use crate::receiver::device_count::DeviceCount;
use crate::receiver::receive::Receive;
use crate::receiver::settings::ReceiverSettings;
use crate::receiver::trust::loss::Loss;
use crate::receiver::verdict::{ExpectedLoss, Limit, Membership, Misfit, Verdict};
use crate::scheme::codebook::{Codebook, PerCodebook};

/// Times that a block is detected.
const MAX_ITERATIONS: usize = 5;
/// With this share of the devices as good as on random levels, the decisions teach nothing.
const HOPELESS_SHARE: f32 = 0.05;
/// With this energy a codeword would be safe from noise, so it is the other devices that limit it.
const AMPLE_CODEWORD_SNR: f32 = 30.0;
/// A channel that is this share of its energy from its prediction has jumped, or slid over to another transmitter.
pub const MAX_JUMP_SHARE: f32 = 0.25;

pub struct SignatureReceiver {
    max_devices: usize,
    codebook: PerCodebook<Codebook>,
    tracker: PerBurst<Option<Tracker>>,
}

/// One frame in progress.
struct Tracker {
    /// Its signatures and its doubts follow the frame.
    training: Training,
    heard: Vec<DeviceEstimate>,
    max_devices: usize,
}

/// One iteration's answer for a block.
struct Detection {
    assignment: Assignment,
    fit: Fit,
    counts: Vec<Lanes>,
    loss: ExpectedLoss,
    /// The power left in a typical slot.
    level: f32,
    /// Whether no slot and no symbol holds more than the noise model allows.
    is_white: bool,
}

impl SignatureReceiver {
    pub fn new(settings: &ReceiverSettings) -> Self {
        Self {
            max_devices: settings.devices,
            codebook: PerCodebook::default(),
            tracker: PerBurst::default(),
        }
    }

    pub fn device_count(&mut self, opening: &Arc<Opening>) -> DeviceCount {
        let tracker = self.tracker.get(opening, || Tracker::new(opening, self.max_devices));
        tracker.as_ref().map_or_else(DeviceCount::default, |tracker| DeviceCount {
            heard: tracker.heard.len(),
            is_complete: tracker.training.membership == Membership::Counted,
        })
    }
}

impl Receive for SignatureReceiver {
    fn prepare(&mut self, opening: &Arc<Opening>) {
        self.device_count(opening);
    }

    fn decode(&mut self, block: &Symbols) -> Result<Option<Counts>> {
        let id = block.place.format().codebook;
        let opening = block.opening();
        let tracker = self.tracker.get(opening, || Tracker::new(opening, self.max_devices));
        let codebook = self.codebook.get(id, || Codebook::of(id));
        Ok(tracker.as_mut().map(|tracker| tracker.decode(codebook, block)))
    }
}

impl Tracker {
    fn new(opening: &Opening, max_devices: usize) -> Option<Self> {
        let training = search(opening, max_devices)?;
        let estimate = |signature: &Signature| {
            let last = signature.phases.len() - 1;
            let radians_per_symbol = (signature.phases[last] - signature.phases[0]) / last as f32;
            DeviceEstimate {
                snr: signature.snr(),
                delay_samples: -signature.smoother.slope_radians() / TAU * FFT_SIZE as f32,
                offset_cycles: radians_per_symbol / TAU / SYMBOL as f32,
            }
        };
        Some(Self {
            heard: training.signatures.iter().map(estimate).collect(),
            training,
            max_devices,
        })
    }

    fn decode(&mut self, codebook: &Codebook, block: &Symbols) -> Counts {
        let place = &block.place;
        let received = block.grid.raw.scaled(&self.training.gains);
        let count = received.symbol_count();
        let signatures = &mut self.training.signatures;
        signatures.iter_mut().for_each(|signature| signature.advance(count));

        let mut noise = Interference::from_prefix(&place.symptoms.prefix, &self.training.gains, count);
        if super::knob("PREFIXB", 1.0) == 0.0 { noise = Interference::default(); }
        let mut detection = self.detect(codebook, &received, &noise, place, None);
        let mut priors = Vec::new();
        for iteration in 1..super::knob("ITER", MAX_ITERATIONS as f32) as usize {
            if detection.is_sure(place) {
                break;
            }
            if priors.is_empty() {
                priors = self.training.signatures.iter().map(Prior::predicted).collect();
            }
            noise = self.estimate(&received, &detection, &priors);
            let levels = detection.assignment.levels.clone();
            let risk = detection.loss.mean_risk(place);
            detection = self.detect(codebook, &received, &noise, place, Some(detection.assignment));
            let is_stuck = detection.assignment.levels == levels && detection.loss.mean_risk(place) > 0.5 * risk;
            let is_hopeless = detection.loss.variance.mean() > super::knob("HOPELESS", HOPELESS_SHARE) * levels.len() as f32;
            if iteration > 1 && (is_stuck || is_hopeless) || (is_stuck && noise.is_white() && detection.is_white) {
                break;
            }
        }

        let devices = self.training.signatures.len();
        let verdict = self.judge(place, &detection, &noise, &priors);
        let findings = self.findings(place, &noise);
        if !place.is_last() && devices == self.training.signatures.len() {
            self.carry_over(&received, &detection, &noise, priors);
        }
        Counts {
            receiver: "signature",
            counts: detection.counts,
            devices,
            verdict,
            findings,
        }
    }

    /// The first detection of a block is quick, since the model may yet change. Later ones start from the
    /// `previous` answer too, and use expectation propagation where they are in doubt.
    fn detect(
        &self,
        codebook: &Codebook,
        received: &Grid,
        noise: &Interference,
        place: &Place,
        previous: Option<Assignment>,
    ) -> Detection {
        let problem = Problem::new(codebook, received, &self.training.signatures, noise);
        let assignment = cancel_in_turn(&problem);
        if problem.spans.len() == 1 && (1..=2 * problem.antennas).contains(&problem.devices()) && problem.antennas >= 4 {
            let fit = problem.fit(&assignment);
            if is_beyond_doubt(&problem, fit.cost) {
                let counts = assignment.counts(codebook.levels());
                return Detection::new(&problem, assignment, fit, counts, ExpectedLoss::ZERO);
            }
        }
        let max_residual = self.max_residual();
        let loss = Loss::new(&place.format(), problem.devices());
        let mut slots = Slots::descend(&problem, assignment);
        if let Some(previous) = previous {
            slots.try_from(&problem, problem.adopt(previous));
            let risk = slots.conclude(&problem, max_residual, &loss).1.risk;
            let wanted = Lanes::from_fn(|lane| f32::from(lane < place.slots() && risk[lane] > loss.negligible_risk()));
            if wanted.sum() > 0.0 {
                slots.propagate(&problem, max_residual, wanted);
            }
        }
        if typical_power(&problem, &slots.fit) <= max_residual {
            slots.explore(&problem);
        }
        let (counts, expected) = slots.conclude(&problem, max_residual, &loss);
        Detection::new(&problem, slots.assignment, slots.fit, counts, expected)
    }

    /// Once all devices are accounted for, what is left cannot be another, and may be half of the weakest.
    fn max_residual(&self) -> f32 {
        let has_all = self.heard.len() >= self.max_devices;
        max_residual(&self.training.signatures) + if has_all { self.min_snr() / 2.0 } else { 0.0 }
    }

    fn min_snr(&self) -> f32 {
        let snrs = self.training.signatures.iter().map(Signature::snr);
        snrs.fold(f32::INFINITY, f32::min)
    }

    /// The block less every device, and what each was taken to send.
    fn residual(&self, received: &Grid, assignment: &Assignment) -> (Grid, Vec<Vec<Row>>) {
        let mut residual = received.clone();
        let take_out = |(signature, data): (&Signature, &Vec<Row>)| {
            let pilot = Row::splat(Complex32::cis(signature.phases[0]));
            let sent = [&[pilot], &data[..]].concat();
            signature.channel.add_to(&mut residual, -1.0, &sent);
            sent
        };
        let sent = self.training.signatures.iter().zip(&assignment.sent).map(take_out).collect();
        (residual, sent)
    }

    /// Refits the channels to the decisions, and gives the noise that is left.
    fn estimate(&mut self, received: &Grid, detection: &Detection, priors: &[Prior]) -> Interference {
        let (mut residual, mut sent) = self.residual(received, &detection.assignment);
        let mut noise = Interference::estimate(&residual);
        for _ in 0..super::knob("SWEEPS", 1.0) as usize {
            self.refit(&mut residual, &mut sent, &noise, priors, MAX_TERMS);
            noise = Interference::estimate(&residual);
        }
        noise
    }

    fn refit(&mut self, residual: &mut Grid, sent: &mut [Vec<Row>], noise: &Interference, priors: &[Prior], terms: usize) {
        let level = noise.whiten(residual).mean_power().max(1.0);
        let estimator = Estimator::new(noise, level, terms.min(super::knob("TERMS", 3.0) as usize));
        for ((signature, sent), prior) in self.training.signatures.iter_mut().zip(sent).zip(priors) {
            let gains = estimator.gains(residual, signature, sent);
            // A fit would take a device's silence for a fade.
            if !gains.has_stopped(level) {
                estimator.refit(residual, signature, sent, &gains.phase_errors(1), prior);
            }
        }
    }

    /// Keeps what the final decisions show of each device. Channels that have left nothing but noise are kept as they are.
    fn carry_over(&mut self, received: &Grid, detection: &Detection, noise: &Interference, mut priors: Vec<Prior>) {
        let signatures = &mut self.training.signatures;
        let is_at_rest = signatures.iter().all(|signature| signature.channel.is_at_rest());
        if is_at_rest && detection.level < super::knob("QUIET", 1.0) * NOISE_MARGIN.sqrt() && priors.is_empty() {
            for (signature, gains) in signatures.iter_mut().zip(&detection.fit.gains) {
                let mut errors = gains.phase_errors(1);
                errors.insert(0, errors[0]);
                signature.follow(&errors);
            }
            return;
        }
        if priors.is_empty() {
            priors = signatures.iter().map(Prior::predicted).collect();
        }
        let (mut residual, mut sent) = self.residual(received, &detection.assignment);
        self.refit(&mut residual, &mut sent, noise, &priors, MAX_TERMS);
    }

    /// It also forgets the devices that have stopped. `priors` is empty if the channels were not refitted.
    fn judge(&mut self, place: &Place, detection: &Detection, noise: &Interference, priors: &[Prior]) -> Verdict {
        let signatures = &self.training.signatures;
        let devices = signatures.len();
        let antennas = place.opening.antennas();
        let symbols = place.format().block_symbols();
        let turn = |signature: &Signature| signature.channel.doppler_spread() * symbols as f32;
        let turns: Vec<f32> = signatures.iter().map(turn).collect();
        let is_moving = median(&turns) > super::knob("MOVING", 0.1);
        let is_overloaded = devices > antennas && self.min_snr() * (antennas * symbols) as f32 > AMPLE_CODEWORD_SNR;
        let is_explained = detection.level <= self.max_residual();
        let limit = match () {
            () if is_overloaded && devices > 2 * antennas => Limit::Overloaded,
            () if is_moving => Limit::Movement,
            () if !is_explained => Limit::Residual,
            () if is_overloaded => Limit::Overloaded,
            () => Limit::LowSnr,
        };

        let has_stopped = |&device: &usize| detection.fit.gains[device].has_stopped(detection.level.max(1.0));
        let stopped: Vec<usize> = (0..devices).filter(has_stopped).collect();
        let has_jumped = |(signature, prior): (&Signature, &Prior)| has_jumped(signature, prior, noise);
        let is_hopeless = !is_explained && limit == Limit::Overloaded;
        let jumped = signatures.iter().zip(priors).filter(|&pair| has_jumped(pair)).count();
        let mut loss = detection.loss;
        if !is_hopeless {
            let has_dropped = !stopped.is_empty() && !is_moving && stopped.len() < devices.max(2);
            let lost = if has_dropped { jumped } else { jumped + stopped.len() };
            if lost > 0 && !has_dropped {
                self.training.misfit.get_or_insert(if is_moving { Misfit::Movement } else { Misfit::Jump });
                loss.variance = loss.variance.at_least(lost.min(devices) as f32);
            }
            if has_dropped {
                self.training.membership = Membership::DeviceDropped;
                loss.variance += Lanes::splat(stopped.len() as f32);
                for &device in stopped.iter().rev().take(devices - 1) {
                    self.training.signatures.remove(device);
                }
            }
        }
        if self.heard.len() < self.max_devices {
            let source = steady_source(noise, &place.symptoms.prefix, &self.training.gains, &self.training.signatures);
            self.training.membership = self.training.membership.max(source);
        }
        if std::env::var_os("TRACE").is_some() {
            eprintln!("round {} block {} level {:.2} beams {} white {} risk {:.3} var {:.3} stopped {} jumped {} turn {:.2} {:?} {:?} min_snr {:.2}", place.opening.arrival.header.round, place.index, detection.level, noise.beams.len(), noise.is_white(), loss.mean_risk(place), loss.variance.mean(), stopped.len(), jumped, median(&turns), self.training.misfit, self.training.membership, self.min_snr());
        }
        Verdict {
            loss,
            limit,
            misfit: self.training.misfit,
            membership: self.training.membership,
        }
    }

    fn findings(&self, place: &Place, noise: &Interference) -> Findings {
        let gains = &self.training.gains;
        let unit = gains.iter().map(|gain| gain.powi(-2)).sum::<f32>() / gains.len() as f32;
        let hits = |first_symbol: usize, noise: &Interference| {
            let powers = (first_symbol..).zip(noise.wideband_powers(gains.len()));
            let hit = |(symbol, power)| Hit { symbol, power: power * unit };
            powers.filter(|&(_, power)| power > 0.0).map(hit).collect::<Vec<_>>()
        };
        let mut findings = Findings::default();
        if place.index == 0 {
            findings.heard = self.heard.clone();
            findings.noise = Some(unit);
            findings.hits = hits(0, &self.training.noise);
        }
        findings.hits.extend(hits(place.first_symbol(), noise));
        findings
    }
}

/// Whether the channel is further from its prediction than noise and its own movement explain.
fn has_jumped(signature: &Signature, prior: &Prior, noise: &Interference) -> bool {
    let symbols = signature.phases.len();
    let whitened_energy = |channel: &[Row]| {
        let mut rows = channel.to_vec();
        noise.whitener(0..symbols).apply(&mut rows);
        energy(&rows).sum()
    };
    let change = whitened_energy(difference(&signature.channel, &prior.channel).mean());
    let chance = NOISE_MARGIN * noise_ceiling(1, signature.freedoms()) * (prior.error_energy + signature.error_energy);
    change > MAX_JUMP_SHARE * whitened_energy(prior.channel.mean()) + chance
}

impl Detection {
    fn new(problem: &Problem, assignment: Assignment, fit: Fit, counts: Vec<Lanes>, loss: ExpectedLoss) -> Self {
        let loudest = |costs: &[f32]| costs.iter().copied().fold(0.0, f32::max);
        let per_entry = (problem.antennas as f32).recip();
        let level = median(&fit.symbol_costs) * per_entry;
        let quiet = (lower_quartile(&fit.symbol_costs) * per_entry).max(1.0);
        let typical = typical_power(problem, &fit).max(1.0);
        let is_white = quiet < NOISE_MARGIN
            && loudest(&fit.symbol_costs) * per_entry < NOISE_MARGIN * quiet * noise_ceiling(1, problem.antennas * CARRIERS)
            && loudest(&fit.cost.0) < typical * noise_ceiling(1, problem.entries()) * problem.entries() as f32
            && !fit.gains.iter().any(|gains| gains.has_stopped(1.0));
        Self {
            assignment,
            fit,
            counts,
            loss,
            level,
            is_white,
        }
    }

    fn is_sure(&self, place: &Place) -> bool {
        self.is_white && self.loss.is_tolerable(place, self.assignment.levels.len())
    }
}
