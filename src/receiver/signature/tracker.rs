//! Follows the signatures through a frame. Each block is whitened and detected, and what the decisions
//! leave gives the noise and the channels anew, until the answer is sure or no longer changes.

use std::f32::consts::TAU;

use num_complex::Complex32;

use super::assignment::{Assignment, Problem};
use super::continuity::{has_jumped, has_slipped};
use super::detection::Detection;
use super::estimation::{Estimator, MIN_PROGRESS, Prior};
use super::membership::steady_source;
use super::model::{MAX_TERMS, Signature, max_residual};
use super::search::{Training, search};
use super::slots::NEGLIGIBLE_GAP;
use crate::dsp::{Grid, Lanes, Row, median};
use crate::phy::interference::Interference;
use crate::phy::noise::{NOISE_MARGIN, TX_DISTORTION};
use crate::phy::ofdm::{FFT_SIZE, SYMBOL};
use crate::phy::symbols::{BlockContext, Opening, Symbols};
use crate::receiver::MAX_SWEEPS;
use crate::receiver::counts::{Counts, DeviceEstimate, Findings, Hit};
use crate::receiver::device_count::DeviceCount;
use crate::receiver::verdict::{Limit, Membership, Misfit, Verdict};
use crate::scheme::codebook::Codebook;

/// One frame in progress.
pub struct Tracker {
    /// Its signatures and its doubts follow the frame.
    training: Training,
    heard: Vec<DeviceEstimate>,
    max_devices: usize,
}

/// One block in progress.
struct Block<'a> {
    context: &'a BlockContext,
    /// Scaled to unit noise.
    received: Grid,
    noise: Interference,
    /// Each channel as it was predicted. Empty until the first refit.
    priors: Vec<Prior>,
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
            signatures, gains, ..
        } = &mut self.training;
        let devices = signatures.len();
        let count = context.format().block_symbols();
        signatures
            .iter_mut()
            .for_each(|signature| signature.advance(count));
        let mut block = Block {
            context,
            received: symbols.grid.raw.scaled(gains),
            noise: Interference::from_prefix(&context.symptoms.prefix, gains, count),
            priors: Vec::new(),
        };

        let mut detection = self.detect(codebook, &block, None);
        for iteration in 1..MAX_SWEEPS {
            if detection.is_sure(context) {
                break;
            }
            self.estimate(&mut block, &detection.assignment);
            let levels = detection.assignment.levels.clone();
            let risk = detection.loss.mean_risk(context);
            detection = self.detect(codebook, &block, Some(detection.assignment));
            let is_stuck = detection.assignment.levels == levels
                && detection.loss.mean_risk(context) > risk / 2.0;
            // The first refit went by a quick answer, so a second is tried unless the model holds already.
            if (is_stuck || detection.is_hopeless()) && (iteration > 1 || detection.is_white) {
                break;
            }
        }

        let verdict = self.judge(&block, &detection);
        let findings = self.findings(&block);
        if !context.is_last() && devices == self.training.signatures.len() {
            self.carry_over(&mut block, &detection);
        }
        Counts {
            receiver: "signature",
            counts: detection.counts,
            devices,
            verdict,
            findings,
        }
    }

    fn detect(
        &self,
        codebook: &Codebook,
        block: &Block,
        previous: Option<Assignment>,
    ) -> Detection {
        let signatures = &self.training.signatures;
        let problem = Problem::new(codebook, &block.received, signatures, &block.noise);
        Detection::new(&problem, block.context, max_residual(signatures), previous)
    }

    /// Estimates the noise from what `assignment` leaves, and the channels under that noise, until the two agree.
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

        let (mut residual, mut sent) = take_out(&block.received, signatures, assignment);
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

    /// Keeps what the final decisions show of each device. Channels that have left nothing but noise stay as they are.
    fn carry_over(&mut self, block: &mut Block, detection: &Detection) {
        let signatures = &mut self.training.signatures;
        let is_at_rest = signatures
            .iter()
            .all(|signature| signature.channel.is_at_rest());
        if is_at_rest && detection.level < NOISE_MARGIN.sqrt() && block.priors.is_empty() {
            for (signature, gains) in signatures.iter_mut().zip(&detection.fit.gains) {
                let mut errors = gains.phase_errors(1);
                // For the pilot.
                errors.insert(0, errors[0]);
                signature.follow(&errors);
            }
        } else {
            let (mut residual, mut sent) =
                take_out(&block.received, signatures, &detection.assignment);
            block.refit(signatures, &mut residual, &mut sent);
        }
    }

    /// It also forgets the devices that have stopped.
    fn judge(&mut self, block: &Block, detection: &Detection) -> Verdict {
        let Training {
            signatures,
            gains,
            misfit,
            membership,
            ..
        } = &mut self.training;
        let devices = signatures.len();
        let symbols = block.received.symbol_count() as f32;
        let turns = Vec::from_iter(
            signatures
                .iter()
                .map(|own| own.channel.doppler_spread() * symbols),
        );
        // Over a block, most channels change by more than a transmitter's distortion.
        let is_moving = median(&turns).powi(2) > TX_DISTORTION;
        let limit = limit(signatures, block, detection, is_moving);
        if self.heard.len() < self.max_devices {
            let source = steady_source(
                &block.noise,
                &block.context.symptoms.prefix,
                gains,
                signatures,
            );
            *membership = source.max(*membership);
        }

        let noise = detection.level.max(1.0);
        let stopped = Vec::from_iter(
            (0..devices).filter(|&device| detection.fit.gains[device].has_stopped(noise)),
        );
        let predicted_turns = block
            .priors
            .iter()
            .map(|prior| prior.channel.doppler_spread() * symbols);
        let max_turn = predicted_turns.chain(turns).fold(0.0, f32::max);
        let pairs = signatures.iter().zip(&block.priors);
        let jumped = pairs
            .filter(|(own, prior)| has_jumped(own, prior, &block.noise, max_turn))
            .count();
        let is_slipped = !block.noise.is_white() && {
            let (residual, sent) = take_out(&block.received, signatures, &detection.assignment);
            let rows = vec![Row::ZERO; residual.rows().len()];
            let mut expected = Grid::new(residual.antennas(), rows);
            for device in (0..devices).filter(|device| !stopped.contains(device)) {
                signatures[device]
                    .channel
                    .add_to(&mut expected, 1.0, &sent[device]);
            }
            has_slipped(&expected, &residual)
        };
        // Channels that move are followed by the decisions alone, so they are lost when those are.
        let lost = if is_slipped || (is_moving && detection.is_hopeless()) {
            devices
        } else {
            devices.min(stopped.len() + jumped)
        };

        let mut loss = detection.loss;
        if detection.level > max_residual(&*signatures)
            && !loss.is_tolerable(block.context, devices)
        {
            // The posterior takes what is left for noise. It may as well be the signals of misplaced devices.
            loss.variance = loss.variance.max(detection.unexplained_devices);
        }
        if misfit.is_some() {
            // The channels were lost earlier, or the symbols are another round's, however well they decode.
            loss.variance = loss.variance.at_least(devices as f32);
        }
        // Decisions that are mostly wrong show neither a channel nor its absence.
        let is_overrun = limit == Limit::Overloaded && detection.level > max_residual(&*signatures);
        // Devices do not all stop at once, and one that moves may only have been lost.
        let has_dropped = (1..devices.max(2)).contains(&stopped.len()) && !is_moving && !is_slipped;
        if has_dropped && !is_overrun {
            *membership = Membership::DeviceDropped;
            loss.variance += Lanes::splat(stopped.len() as f32);
            for &device in stopped.iter().rev().take(devices - 1) {
                signatures.remove(device);
            }
        } else if lost > 0 && !is_overrun {
            misfit.get_or_insert(if is_moving && !is_slipped {
                Misfit::Movement
            } else {
                Misfit::Jump
            });
            loss.variance = loss.variance.at_least(lost as f32);
        }
        Verdict {
            loss,
            limit,
            // Fast movement also parts the training from the header.
            misfit: misfit.map(|own| if is_moving { Misfit::Movement } else { own }),
            membership: *membership,
        }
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
    /// One sweep over the devices. It gives the power of the whitened residual before it.
    fn refit(
        &mut self,
        signatures: &mut [Signature],
        residual: &mut Grid,
        sent: &mut [Vec<Row>],
    ) -> f32 {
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
}

/// The block less every device, and the pilot and codewords that each was taken to send.
fn take_out(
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

/// What to blame for the loss.
fn limit(signatures: &[Signature], block: &Block, detection: &Detection, is_moving: bool) -> Limit {
    let antennas = block.received.antennas();
    let min_snr = signatures
        .iter()
        .map(Signature::snr)
        .fold(f32::INFINITY, f32::min);
    // Then even the weakest device's codeword would be safe from noise alone.
    let is_ample = min_snr * block.received.rows().len() as f32 > 2.0 * NEGLIGIBLE_GAP;
    let is_overloaded = is_ample && signatures.len() > antennas;
    if is_overloaded && signatures.len() > 2 * antennas {
        Limit::Overloaded
    } else if is_moving {
        Limit::Movement
    } else if detection.level > max_residual(signatures) {
        Limit::Residual
    } else if is_overloaded {
        Limit::Overloaded
    } else {
        Limit::LowSnr
    }
}
