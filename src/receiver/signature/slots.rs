//! Searches for the codewords of one block, and works out how wrong each slot may be.

use super::alternatives::{Alternative, alternatives};
use super::assignment::{Assignment, Fit, Problem, Scores};
use super::propagation::{Beliefs, propagate, softmax};
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Lanes, median};
use crate::phy::noise::NOISE_MARGIN;
use crate::receiver::trust::loss::Loss;
use crate::receiver::verdict::ExpectedLoss;

/// Times that a better alternative is taken, and the search goes on from it. A fourth has not been seen to help.
const MAX_JUMPS: usize = 3;
/// Misplacing even the weakest device leaves twice its energy, so this share of that energy is let pass.
const HARMLESS_SHARE: f32 = 0.2;
/// The share of the devices that are misplaced in a slot that is not explained, as measured with 64 and 100 on 8 antennas.
const UNEXPLAINED_SHARE: f32 = 0.07;

pub struct Slots {
    pub assignment: Assignment,
    pub fit: Fit,
    scores: Scores,
    alternatives: Vec<Alternative>,
    /// Once propagation has run, its beliefs, and 1 in the slots that needed it.
    beliefs: Option<(Beliefs, Lanes)>,
}

/// The power left in a typical slot, in units of the noise.
pub fn typical_power(problem: &Problem, fit: &Fit) -> f32 {
    median(&fit.cost.0) / problem.entries() as f32
}

impl Slots {
    /// By single moves from `assignment`, which settles nearly all slots unless antennas are scarce.
    pub fn descend(problem: &Problem, mut assignment: Assignment) -> Self {
        let scores = problem.descend(&mut assignment);
        Self {
            fit: problem.fit(&assignment),
            assignment,
            scores,
            alternatives: Vec::new(),
            beliefs: None,
        }
    }

    /// Descends from `start` too, and takes its answer in the slots where that fits better.
    pub fn try_from(&mut self, problem: &Problem, start: Assignment) {
        if start.levels == self.assignment.levels {
            return;
        }
        let rival = Self::descend(problem, start);
        let mut assignment = self.assignment.clone();
        for lane in (0..CARRIERS).filter(|&lane| rival.fit.cost[lane] < self.fit.cost[lane]) {
            assignment.copy_slot(&rival.assignment, lane);
        }
        self.move_to(problem, assignment);
    }

    fn move_to(&mut self, problem: &Problem, assignment: Assignment) {
        if assignment.levels != self.assignment.levels {
            *self = Self {
                beliefs: self.beliefs.take(),
                ..Self::descend(problem, assignment)
            };
        }
    }

    /// Looks for moves of several devices at once, and takes those that fit better.
    pub fn explore(&mut self, problem: &Problem) {
        for jump in 0..=MAX_JUMPS {
            self.alternatives = alternatives(problem, &self.assignment, &self.scores, self.noise(problem));
            self.alternatives.sort_by(|a, b| a.gap.total_cmp(&b.gap));
            let mut assignment = self.assignment.clone();
            let mut has_moved = [false; CARRIERS];
            let is_better = |alternative: &&Alternative| alternative.gap < 0.0 && jump < MAX_JUMPS;
            for Alternative { lane, moves, .. } in self.alternatives.iter().take_while(is_better) {
                if !std::mem::replace(&mut has_moved[*lane], true) {
                    for &(device, level) in moves {
                        problem.set(&mut assignment, device, *lane, level);
                    }
                }
            }
            if !has_moved.contains(&true) {
                break;
            }
            self.move_to(problem, assignment);
        }
    }

    /// Runs expectation propagation until the slots that are `wanted` are sure.
    pub fn propagate(&mut self, problem: &Problem, max_residual: f32, wanted: Lanes) {
        let noise = typical_power(problem, &self.fit).clamp(1.0, max_residual);
        let (start, beliefs) = propagate(problem, noise, wanted);
        self.beliefs = Some((beliefs, wanted));
        self.try_from(problem, start);
    }

    /// The noise at which posteriors are taken, in each slot.
    fn noise(&self, problem: &Problem) -> Lanes {
        (self.fit.cost * (problem.entries() as f32).recip()).at_least(1.0) * super::knob("CAUTION", NOISE_MARGIN)
    }

    /// 1 in the slots that hold clearly more than right answers leave, else 0.
    pub fn unexplained(&self, problem: &Problem, max_residual: f32) -> Lanes {
        let signal = |device: usize| problem.codeword_energies(&problem.channel_energies(device))[0];
        let weakest = (0..problem.devices()).map(signal).fold(Lanes::splat(f32::MAX), Lanes::min);
        let usual = typical_power(problem, &self.fit).clamp(1.0, max_residual) * noise_ceiling(1, problem.entries());
        let allowed = Lanes::splat(usual * problem.entries() as f32) + weakest * HARMLESS_SHARE;
        self.fit.cost.zip(allowed, |cost, allowed| if cost <= allowed { 0.0 } else { 1.0 })
    }

    /// The counts, and the error to expect of them. Where propagation was left in doubt they are its means, which err less.
    pub fn conclude(&self, problem: &Problem, max_residual: f32, loss: &Loss) -> (Vec<Lanes>, ExpectedLoss) {
        let mut counts = self.assignment.counts(problem.codebook.levels());
        let local = self.local_loss(problem, loss);
        let unexplained = self.unexplained(problem, max_residual);
        let floor = loss.of_misplaced(unexplained * (UNEXPLAINED_SHARE * problem.devices() as f32).max(1.0));
        let Some((beliefs, wanted)) = &self.beliefs else {
            return (counts, local + floor);
        };
        let answers = beliefs.iter().zip(&self.assignment.levels);
        let believed = answers.fold(ExpectedLoss::ZERO, |sum, (belief, &level)| sum + loss.expected(belief, level));
        let is_soft = Lanes::from_fn(|lane| {
            let is_open = unexplained[lane] > 0.0 || local.risk[lane] > loss.negligible_risk();
            f32::from(wanted[lane] > 0.0 && is_open && believed.variance[lane] > loss.negligible_risk())
        });
        for (level, count) in counts.iter_mut().enumerate() {
            *count += (Lanes::total(beliefs.iter().map(|belief| belief[level])) - *count) * is_soft;
        }
        let soft = ExpectedLoss {
            risk: believed.risk * is_soft,
            variance: loss.of_means(beliefs) * is_soft,
        };
        (counts, local.max(soft).max(floor))
    }

    /// From each device's other codewords and from the alternatives, given that the rest is right.
    fn local_loss(&self, problem: &Problem, loss: &Loss) -> ExpectedLoss {
        let noise = self.noise(problem);
        let mut expected = ExpectedLoss::ZERO;
        for (scores, &level) in self.scores.iter().zip(&self.assignment.levels) {
            let belief = softmax(scores.clone(), noise);
            let certainty = vectorized! { Lanes::total(belief.iter().map(#[inline(always)] |&chance| chance * chance)).sum() };
            if certainty < CARRIERS as f32 - 1e-4 {
                expected = expected + loss.expected(&belief, level);
            }
        }
        let mut total = Lanes::splat(1.0);
        let mut joint = ExpectedLoss::ZERO;
        for Alternative { lane, moves, gap } in &self.alternatives {
            let odds = (-gap / noise[*lane]).min(10.0).exp();
            let levels = moves.iter().map(|&(device, level)| (self.assignment.level(device, *lane), level));
            let (risk, variance) = loss.of_moves(levels);
            total[*lane] += odds;
            joint.risk[*lane] += odds * risk;
            joint.variance[*lane] += odds * variance;
        }
        joint.risk = joint.risk / total;
        joint.variance = joint.variance / total;
        expected + joint
    }
}
