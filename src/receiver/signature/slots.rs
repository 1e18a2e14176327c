//! Decodes the slots of one block, and works out how wrong each may be.

use super::alternatives::{Alternative, alternatives};
use super::assignment::{Assignment, Fit, Problem, Scores};
use super::disturbance::noise_ceiling;
use super::propagation::{Beliefs, normalized, propagate};
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Lanes, median};
use crate::receiver::trust::loss::{ExpectedLoss, Loss};

/// Times that a better alternative is taken, and the search goes on from it.
const MOST_JUMPS: usize = 3;
/// In units of the noise. Less is rounding.
const LEAST_JUMP_GAIN: f32 = 0.1;
/// Channel estimates are imperfect, so posteriors are taken at a slightly higher noise.
const CAUTION: f32 = 1.3;
/// Interference on one subcarrier is not white along time, and the search for tones may have fitted a wrong answer's error.
const NARROWBAND_CAUTION: f32 = 2.0;
/// A typical slot's residual is not believed to be lower than this.
const LEAST_NOISE: f32 = 0.8;
/// A subcarrier that was this much noisier than the rest in the training may be so again, by as much more.
const NOISY_LANE: f32 = 1.5;
/// Misplacing even the weakest device leaves twice its energy, so this share of that energy is let pass.
const HARMLESS_SHARE: f32 = 0.2;
/// A wrong codeword leaves a quarter or more of its error along itself, and interference about K/LM.
const FOREIGN_SHARE: f32 = 0.12;
/// Devices that are taken to be misplaced in a slot that is not explained, unless the beliefs say more.
const UNEXPLAINED_DEVICES: f32 = 2.0;
/// Or this share of all, as measured with 64 and 100 devices on 8 antennas.
const UNEXPLAINED_SHARE: f32 = 0.07;
/// With two devices an antenna or fewer, such a slot is wrong about this often. The rest hold interference.
const LIGHT_LOAD_CHANCE: f32 = 0.25;

pub struct Slots {
    pub assignment: Assignment,
    pub fit: Fit,
    scores: Scores,
    alternatives: Vec<Alternative>,
    /// Once propagation has run, its beliefs, and 1 in the slots that needed it.
    beliefs: Option<(Beliefs, Lanes)>,
}

/// What right answers are expected to leave.
#[derive(Clone, Copy)]
pub struct Expectation {
    /// In a typical slot, at most.
    pub most_noise: f32,
    /// On each subcarrier, against the typical one.
    pub lane_noise: Lanes,
}

impl Slots {
    /// By single moves from a linear separation, which settles nearly all slots unless antennas are scarce.
    pub fn from(problem: &Problem, mut assignment: Assignment) -> Self {
        let scores = problem.descend(&mut assignment);
        Self {
            fit: problem.fit(&assignment),
            assignment,
            scores,
            alternatives: Vec::new(),
            beliefs: None,
        }
    }

    /// Looks for moves of several devices at once, and takes those that fit better.
    pub fn explore(&mut self, problem: &Problem) {
        for jump in 0..=MOST_JUMPS {
            self.alternatives = alternatives(
                problem,
                &self.assignment,
                &self.scores,
                self.noise(problem) * CAUTION,
            );
            self.alternatives.sort_by(|a, b| a.gap.total_cmp(&b.gap));
            let (mut moved, mut assignment) = ([false; CARRIERS], self.assignment.clone());
            for better in self
                .alternatives
                .iter()
                .take_while(|alternative| alternative.gap < -LEAST_JUMP_GAIN && jump < MOST_JUMPS)
            {
                if !std::mem::replace(&mut moved[better.lane], true) {
                    better.moves.iter().for_each(|&(device, level)| {
                        problem.set(&mut assignment, device, better.lane, level)
                    });
                }
            }
            if !moved.contains(&true) {
                break;
            }
            *self = Self {
                beliefs: self.beliefs.take(),
                ..Self::from(problem, assignment)
            };
        }
    }

    /// Runs expectation propagation for the slots that are `wanted`, and takes its answer where that fits better.
    pub fn propagate(&mut self, problem: &Problem, expectation: &Expectation, wanted: Lanes) {
        let noise = expectation.lane_noise
            * self
                .typical_power(problem)
                .clamp(1.0, expectation.most_noise);
        let (start, beliefs) = propagate(problem, noise, wanted);
        let (rival, mut assignment) = (Self::from(problem, start), self.assignment.clone());
        (0..CARRIERS)
            .filter(|&lane| rival.fit.cost[lane] < self.fit.cost[lane])
            .for_each(|lane| assignment.copy_slot(&rival.assignment, lane));
        *self = Self {
            beliefs: Some((beliefs, wanted)),
            ..Self::from(problem, assignment)
        };
    }

    /// The power left in a typical slot, in units of the noise.
    pub fn typical_power(&self, problem: &Problem) -> f32 {
        median(&self.fit.cost.0) / problem.entries() as f32
    }

    fn noise(&self, problem: &Problem) -> Lanes {
        (self.fit.cost * (problem.entries() as f32).recip()).at_least(1.0)
    }

    /// 1 in the slots that hold clearly more than right answers leave, else 0.
    pub fn unexplained(&self, problem: &Problem, expectation: &Expectation) -> Lanes {
        let weakest = (0..problem.devices())
            .map(|device| problem.channel_energy(device))
            .reduce(Lanes::min)
            .unwrap_or(Lanes::ZERO);
        let usual = self
            .typical_power(problem)
            .clamp(LEAST_NOISE, expectation.most_noise)
            * noise_ceiling(problem.entries());
        let lanes = expectation.lane_noise.map(|noise| {
            if noise > NOISY_LANE {
                NOISY_LANE * noise
            } else {
                1.0
            }
        });
        let allowed = lanes * (usual * problem.entries() as f32)
            + weakest * (HARMLESS_SHARE * median(&problem.energies));
        let (cost, chance_share) = (
            self.fit.cost,
            problem.devices() as f32 / problem.entries() as f32,
        );
        // Once propagation has found nothing better, what has no likeness to the chosen codewords is interference.
        let may_be_foreign = self.beliefs.is_some()
            && chance_share < FOREIGN_SHARE
            && self.typical_power(problem) <= expectation.most_noise;
        let is_foreign = |lane: usize| {
            let excess = cost[lane] - usual * problem.entries() as f32;
            may_be_foreign
                && self.fit.misfit[lane]
                    < FOREIGN_SHARE * excess + chance_share * (cost[lane] - excess)
        };
        Lanes::from_fn(|lane| f32::from(!(cost[lane] <= allowed[lane] || is_foreign(lane))))
    }

    /// The counts, and the error to expect of them. Where propagation was left in doubt they are its means, which err less.
    pub fn conclude(
        &self,
        problem: &Problem,
        expectation: &Expectation,
        loss: &Loss,
    ) -> (Vec<Lanes>, ExpectedLoss) {
        let (mut counts, mut expected) = (
            self.assignment.counts(problem.codebook.levels()),
            self.local_loss(problem, loss),
        );
        let unexplained = self.unexplained(problem, expectation);
        let mut floor = loss.of_misplaced(
            unexplained * UNEXPLAINED_DEVICES.max(UNEXPLAINED_SHARE * problem.devices() as f32),
        );
        if problem.devices() <= 2 * problem.grid.antennas() {
            floor.variance = floor.variance * LIGHT_LOAD_CHANCE;
        }
        let Some((beliefs, wanted)) = &self.beliefs else {
            return (counts, expected + floor);
        };
        let mut spread = ExpectedLoss::ZERO;
        for (belief, &level) in beliefs.iter().zip(&self.assignment.levels) {
            spread = spread + loss.expected(belief, level);
        }
        let is_soft = Lanes::from_fn(|lane| {
            let is_open = unexplained[lane] > 0.0 || expected.risk[lane] > loss.negligible_risk();
            f32::from(
                wanted[lane] > 0.0 && is_open && spread.variance[lane] > loss.negligible_risk(),
            )
        });
        let (mut variance, mut sum) = (Lanes::ZERO, Lanes::ZERO);
        for (level, count) in counts.iter_mut().enumerate() {
            *count += (Lanes::total(beliefs.iter().map(|belief| belief[level])) - *count) * is_soft;
        }
        for belief in beliefs {
            let mean = Lanes::total(
                belief
                    .iter()
                    .enumerate()
                    .map(|(level, &chance)| chance * level as f32),
            );
            (variance, sum) = (variance + loss.expected(belief, mean).variance, sum + mean);
        }
        variance += loss.of_shrinkage(sum, variance, problem.devices());
        expected.risk = expected.risk.max(spread.risk * is_soft).max(floor.risk);
        expected.variance = expected
            .variance
            .max(variance * is_soft)
            .max(floor.variance);
        (counts, expected)
    }

    /// From each device's other codewords and from the alternatives, given that the rest is right.
    fn local_loss(&self, problem: &Problem, loss: &Loss) -> ExpectedLoss {
        let (noise, mut expected) = (self.noise(problem), ExpectedLoss::ZERO);
        for ((scores, &level), disturbances) in self
            .scores
            .iter()
            .zip(&self.assignment.levels)
            .zip(&self.fit.disturbances)
        {
            // One slot's own figure is believed only where it stands out.
            let (usual, ceiling) = (
                median(&disturbances.0),
                noise_ceiling(problem.codebook.length()),
            );
            let disturbance = disturbances.map(|own| {
                if own > ceiling * usual {
                    NARROWBAND_CAUTION * own
                } else {
                    usual
                }
            });
            let belief = normalized(scores.clone(), noise.max(disturbance) * CAUTION);
            if vectorized! { Lanes::total(belief.iter().map(#[inline(always)] |&chance| chance * chance)).sum() }
                < CARRIERS as f32 - 1e-4
            {
                expected = expected + loss.expected(&belief, level);
            }
        }
        let (mut total, mut joint) = (Lanes::splat(1.0), ExpectedLoss::ZERO);
        for Alternative { lane, moves, gap } in &self.alternatives {
            let odds = (-gap / (CAUTION * noise[*lane])).min(10.0).exp();
            let (risk, variance) = loss.of_moves(
                moves
                    .iter()
                    .map(|&(device, level)| (self.assignment.level(device, *lane), level)),
            );
            total[*lane] += odds;
            joint.risk[*lane] += odds * risk;
            joint.variance[*lane] += odds * variance;
        }
        expected
            + ExpectedLoss {
                risk: joint.risk / total,
                variance: joint.variance / total,
            }
    }
}
