//! Follows the signatures through a burst: decode a block, then refit them to what was decided.

use std::borrow::Cow;
use std::cell::LazyCell;
use std::f32::consts::TAU;
use std::sync::Arc;

use super::assignment::{Assignment, Problem};
use super::clear::{self, Clear, Guess};
use super::disturbance;
use super::model::{QUIET_POWER, Signature, tolerable_residual};
use super::notch::Notch;
use super::propagation::linear_start;
use super::review::{Attempt, Review};
use super::search::{Training, search};
use super::slots::{Expectation, Slots};
use crate::Result;
use crate::dsp::{Grid, Lanes, median};
use crate::phy::header::symbol_signs;
use crate::phy::ofdm::{FFT_SIZE, SYMBOL};
use crate::phy::symbols::{Opening, PerBurst, Place, Symbols};
use crate::phy::tones::Tone;
use crate::receiver::counts::{Cause, Counts, DeviceEstimate, Findings};
use crate::receiver::device_count::DeviceCount;
use crate::receiver::receive::Receive;
use crate::receiver::settings::ReceiverSettings;
use crate::receiver::trust::loss::Loss;
use crate::scheme::codebook::{Codebook, PerCodebook};

const NAME: &str = "signature";
/// Times that a block which does not fit is decoded, each time with what the last showed of the air.
const MOST_ATTEMPTS: usize = 5;
/// A further attempt is made only if the refit took this share off the residual.
const LEAST_PROGRESS: f32 = 0.03;
/// With this share of the devices as good as on random levels, a refit has nothing to go by.
const HOPELESS_SHARE: f32 = 0.05;
/// Once all devices are accounted for, what is left cannot be another, and may be this share of the weakest.
const ACCOUNTED_SHARE: f32 = 0.5;
/// With this energy a codeword would be safe from noise, so it is the other devices that limit it.
const AMPLE_CODEWORD_SNR: f32 = 30.0;

/// The counts, the codewords behind them, and the mean power that those leave.
type Answer = (Counts, Assignment, f32);

pub struct SignatureReceiver {
    most_devices: usize,
    codebook: PerCodebook<Codebook>,
    burst: PerBurst<Option<Burst>>,
}

struct Burst {
    /// Its signatures follow the burst.
    training: Training,
    heard: Vec<DeviceEstimate>,
    is_complete: bool,
    has_all: bool,
}

impl SignatureReceiver {
    pub fn new(settings: &ReceiverSettings) -> Self {
        Self {
            most_devices: settings.devices,
            codebook: PerCodebook::default(),
            burst: PerBurst::default(),
        }
    }

    pub fn device_count(&mut self, opening: &Arc<Opening>) -> DeviceCount {
        let burst = self
            .burst
            .get(opening, || Burst::new(opening, self.most_devices))
            .as_ref();
        burst
            .map(|burst| DeviceCount {
                heard: burst.heard.len(),
                is_complete: burst.is_complete,
            })
            .unwrap_or_default()
    }
}

impl Receive for SignatureReceiver {
    fn prepare(&mut self, opening: &Arc<Opening>) {
        self.device_count(opening);
    }

    fn decode(&mut self, block: &Symbols) -> Result<Option<Counts>> {
        let (id, burst) = (
            block.place.format().codebook,
            self.burst.get(block.opening(), || {
                Burst::new(block.opening(), self.most_devices)
            }),
        );
        Ok(burst
            .as_mut()
            .map(|burst| burst.decode(self.codebook.get(id, || Codebook::of(id)), block)))
    }
}

impl Burst {
    fn new(opening: &Opening, most_devices: usize) -> Option<Self> {
        let training = search(opening, most_devices)?;
        let heard = training.signatures.iter().map(|signature| DeviceEstimate {
            snr: signature.snr(),
            delay_samples: -signature.smoother.slope_radians() / TAU * FFT_SIZE as f32,
            offset_cycles: (signature.phases[signature.phases.len() - 1] - signature.phases[0])
                / (signature.phases.len() - 1) as f32
                / TAU
                / SYMBOL as f32,
        });
        Some(Self {
            heard: heard.collect(),
            is_complete: training.doubt.is_none(),
            has_all: training.signatures.len() >= most_devices,
            training,
        })
    }

    fn decode(&mut self, codebook: &Codebook, block: &Symbols) -> Counts {
        let (place, count) = (&block.place, block.grid.symbol_count());
        self.training
            .signatures
            .iter_mut()
            .for_each(|signature| signature.advance(count));
        let (received, weights) = (self.training.whitener.apply(&block.grid), vec![1.0; count]);
        let problem = Problem::new(codebook, &received, &self.training.signatures, &weights);
        let signs = LazyCell::new(|| {
            let sign = symbol_signs(&place.opening.arrival.header);
            Vec::from_iter((place.first_symbol()..).take(count).map(sign))
        });
        let tones = place.opening.tones.iter().chain(&self.training.tones);
        let notches: Vec<Notch> = tones.map(|tone| Notch::new(tone, &signs[1..])).collect();
        let Clear {
            assignment,
            gains,
            weights,
        } = match clear::decode(&problem, &notches) {
            Ok(clear) => clear,
            Err(guess) => {
                let first = self.first_attempt(&problem, guess, place, &signs);
                return self.decode_with_reviews(codebook, &received, place, &signs, first);
            }
        };
        for (signature, gains) in self
            .training
            .signatures
            .iter_mut()
            .zip(&gains)
            .filter(|_| !place.is_last())
        {
            signature.follow(gains);
        }
        Counts {
            receiver: NAME,
            counts: assignment.counts(codebook.levels()),
            devices: gains.len(),
            risk: Lanes::ZERO,
            variance: Lanes::ZERO,
            limit: Cause::LowSnr,
            failure: self.training.doubt,
            findings: self.findings(place, &[], &weights),
        }
    }

    /// A search would be wasted on a block that a burst has hit, so its guess is reviewed at once.
    fn first_attempt(
        &self,
        problem: &Problem,
        guess: Guess,
        place: &Place,
        signs: &[f32],
    ) -> (Attempt, Answer) {
        let (signatures, weights) = (self.training.signatures.clone(), vec![1.0; signs.len()]);
        if !guess.is_hit {
            let attempt = Attempt::first(problem.grid.clone(), signatures, weights);
            return (
                attempt,
                self.try_decode(problem, guess.assignment, place, false),
            );
        }
        let review = Review::new(
            problem.grid,
            &signatures,
            &weights,
            &guess.assignment,
            signs,
        );
        let attempt = Attempt {
            // The guess was the first.
            number: 2,
            tones: review.tones,
            ..Attempt::first(review.cleaned, signatures, review.weights)
        };
        let problem = attempt.problem(problem.codebook);
        let answer = self.try_decode(&problem, problem.adopt(guess.assignment), place, true);
        (attempt, answer)
    }

    /// Learns from what each answer leaves, and decodes again, until the block fits or nothing more is learnt.
    fn decode_with_reviews(
        &mut self,
        codebook: &Codebook,
        received: &Grid,
        place: &Place,
        signs: &[f32],
        (mut attempt, first): (Attempt, Answer),
    ) -> Counts {
        let (count, mut first) = (received.symbol_count(), Some(first));
        let (mut nulled, mut origins) = (None, Cow::from(&self.training.signatures));
        loop {
            let (mut counts, assignment, power) = first.take().unwrap_or_else(|| {
                attempt.number += 1;
                let problem = attempt.problem(codebook);
                self.try_decode(
                    &problem,
                    linear_start(&problem, Lanes::splat(1.0)),
                    place,
                    true,
                )
            });
            let is_thorough = attempt.is_thorough();
            let is_settled =
                counts.mean_risk(place) <= place.format().tolerable_risk(counts.devices);
            if is_settled && !is_thorough && place.is_last() && power < QUIET_POWER {
                counts.findings = self.findings(place, &[], &[]);
                return counts;
            }
            // A refit can slide over to a transmitter that the training did not show, and then fits well.
            let has_strayed = || {
                attempt
                    .signatures
                    .iter()
                    .zip(&*origins)
                    .any(|(now, origin)| now.has_strayed_from(origin))
            };
            if is_settled && is_thorough && has_strayed() {
                counts.failure = Some(Cause::UnknownDevice);
            }
            let mut review = Review::new(
                nulled.as_ref().unwrap_or(received),
                &attempt.signatures,
                &attempt.weights,
                &assignment,
                signs,
            );
            let (gone, is_disturbed) = (
                review.gone_devices(&attempt.signatures),
                review.has_news_for(&attempt),
            );
            // Before that the decisions are poor, and show neither a channel nor its absence.
            let is_telling = is_thorough && !is_disturbed;
            let is_hopeless = counts.limit == Cause::Overloaded
                && counts.variance.mean() > HOPELESS_SHARE * counts.devices as f32;
            let is_last = is_settled
                || attempt.number == MOST_ATTEMPTS
                || (is_telling && is_hopeless)
                || (is_telling && !gone.is_empty());
            if (is_last && !place.is_last()) || (!is_last && is_telling) {
                review.refit(&mut attempt.signatures);
            }
            let is_stuck = is_telling && review.residual_power() >= (1.0 - LEAST_PROGRESS) * power;
            // While devices are missing, what a null would fall on may be one of them.
            let null = (!is_last && is_stuck && !attempt.has_null && self.has_all)
                .then(|| review.null())
                .flatten();
            if is_last || (is_stuck && null.is_none()) {
                counts.findings = self.findings(place, &review.tones, &review.weights);
                self.training.doubt = counts.failure;
                self.carry_over(attempt, &gone, &mut counts);
                return counts;
            }
            if let Some(null) = null {
                let grid = nulled.insert(received.clone());
                grid.symbols_mut().for_each(|symbol| null.apply(symbol));
                for signature in attempt.signatures.iter_mut().chain(origins.to_mut()) {
                    null.apply(&mut signature.channel);
                }
                attempt = Attempt {
                    grid: grid.clone(),
                    weights: vec![1.0; count],
                    has_null: true,
                    ..attempt
                };
            } else if is_thorough || is_disturbed {
                (attempt.grid, attempt.weights, attempt.tones) =
                    (review.cleaned, review.weights, review.tones);
            }
        }
    }

    fn try_decode(
        &self,
        problem: &Problem,
        start: Assignment,
        place: &Place,
        is_thorough: bool,
    ) -> Answer {
        let devices = problem.devices();
        let weakest = problem
            .signatures
            .iter()
            .map(Signature::snr)
            .fold(f32::INFINITY, f32::min);
        let most_noise = tolerable_residual(problem.signatures)
            + if self.has_all {
                ACCOUNTED_SHARE * weakest
            } else {
                0.0
            };
        let lane_noise =
            (self.training.lane_noise * median(&self.training.lane_noise.0).recip()).at_least(1.0);
        let (expectation, loss) = (
            Expectation {
                most_noise,
                lane_noise,
            },
            Loss::new(&place.format(), devices),
        );
        let mut slots = Slots::from(problem, start);
        if is_thorough {
            let risk = slots.conclude(problem, &expectation, &loss).1.risk;
            let wanted = Lanes::from_fn(|lane| {
                f32::from(lane < place.slots() && risk[lane] > loss.negligible_risk())
            });
            if wanted.sum() > 0.0 {
                slots.propagate(problem, &expectation, wanted);
            }
        }
        let is_explained = slots.typical_power(problem) <= most_noise;
        if is_explained {
            slots.explore(problem);
        }
        let (counts, expected) = slots.conclude(problem, &expectation, &loss);
        let (is_explained, is_ample) = (
            slots.typical_power(problem) <= most_noise,
            weakest * problem.entries() as f32 > AMPLE_CODEWORD_SNR,
        );
        let is_overloaded = devices > problem.grid.antennas() && is_ample;
        let limit = match (
            is_explained && slots.unexplained(problem, &expectation).sum() == 0.0,
            is_overloaded,
        ) {
            (true, true) => Cause::Overloaded,
            (false, true) if devices > 2 * problem.grid.antennas() => Cause::Overloaded,
            (true, false) => Cause::LowSnr,
            (false, _) => Cause::Residual,
        };
        let counts = Counts {
            receiver: NAME,
            counts,
            devices,
            risk: expected.risk,
            variance: expected.variance,
            limit,
            failure: self.training.doubt,
            findings: Findings::default(),
        };
        let power = slots.fit.cost.mean() / problem.entries() as f32;
        (counts, slots.assignment, power)
    }

    fn findings(&self, place: &Place, tones: &[Tone], weights: &[f32]) -> Findings {
        let gain = self.training.whitener.power_gain();
        let tones = tones.iter().map(|&tone| Tone {
            power: tone.power / gain,
            ..tone
        });
        let mut findings = Findings {
            tones: tones.collect(),
            hits: disturbance::hits(place.first_symbol(), weights, gain.recip()).collect(),
            ..Findings::default()
        };
        if place.index == 0 {
            findings.tones.extend(&self.training.tones);
            findings.hits.splice(
                0..0,
                disturbance::hits(0, &self.training.weights, gain.recip()),
            );
            (findings.heard, findings.has_steady_interferer) =
                (self.heard.clone(), self.training.whitener.has_null());
        }
        findings
    }

    /// Keeps what the block showed of each device, and forgets those that are gone.
    fn carry_over(&mut self, attempt: Attempt, gone: &[usize], counts: &mut Counts) {
        for (kept, mut refitted) in self.training.signatures.iter_mut().zip(attempt.signatures) {
            // A null was for this block alone.
            if attempt.has_null {
                refitted.channel = std::mem::take(&mut kept.channel);
            }
            *kept = refitted;
        }
        for &device in gone.iter().rev() {
            if self.training.signatures.len() > 1 {
                self.training.signatures.remove(device);
            }
            (self.training.doubt, counts.failure) =
                (Some(Cause::DeviceDropped), Some(Cause::DeviceDropped));
        }
    }
}
