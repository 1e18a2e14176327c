//! Decodes the slots of one block, spending effort only until they are explained.

use rand::seq::index::sample;

use super::assignment::{Assignment, Fit, Problem};
use super::soft_start::soft_start;
use crate::dsp::random::seeded;
use crate::dsp::{CARRIERS, Lanes, median};

const SOFT_ROUNDS: usize = 6;
const MOST_SHAKES: usize = 16;
/// Channel estimates are imperfect, so posteriors are taken at a slightly higher noise.
const CAUTION: f32 = 1.3;

pub struct Slots {
    pub assignment: Assignment,
    pub fit: Fit,
    /// Per slot, how much worse the best different answer met along the way was.
    rival_gap: Lanes,
}

impl Slots {
    /// `background` is the power, in units of the noise, that right answers are expected to leave.
    pub fn decode(problem: &Problem, background: f32, in_use: usize) -> Self {
        let start = |rounds: usize| {
            let mut assignment = soft_start(problem, background, rounds);
            problem.descend(&mut assignment);
            assignment
        };
        let assignment = start(1);
        let mut slots = Self { fit: problem.fit(&assignment), assignment, rival_gap: Lanes::splat(f32::INFINITY) };
        let is_explained =
            |slots: &Self| slots.unexplained(problem, 1.3 * background).0[..in_use].iter().all(|&bad| bad == 0.0);
        if !is_explained(&slots) {
            slots.consider(problem, &start(SOFT_ROUNDS));
        }
        let mut rng = seeded(&[]);
        for mut pair in problem.alike_pairs().into_iter().take(MOST_SHAKES) {
            slots.consider(problem, &problem.shaken(&slots.assignment, &mut pair, &mut rng));
        }
        for shake in 0..MOST_SHAKES {
            if is_explained(&slots) {
                break;
            }
            let size = (problem.devices() / 3 + 1 + shake % 3).min(problem.devices());
            let mut group = sample(&mut rng, problem.devices(), size).into_vec();
            slots.consider(problem, &problem.shaken(&slots.assignment, &mut group, &mut rng));
        }
        slots
    }

    /// Takes the slots in which `rival` fits better.
    fn consider(&mut self, problem: &Problem, rival: &Assignment) {
        let gap = problem.fit(rival).cost - self.fit.cost;
        let counts = [&self.assignment, rival].map(|assignment| assignment.counts(problem.codebook.levels()));
        let mut changed = false;
        for lane in 0..CARRIERS {
            // Two devices that merely swap codewords leave the counts as they were.
            let differs = counts[0].iter().zip(&counts[1]).any(|(own, rival)| own[lane] != rival[lane]);
            if gap[lane] < 0.0 {
                self.assignment.copy_slot(rival, lane);
                self.rival_gap[lane] -= gap[lane];
                changed = true;
            }
            if differs {
                self.rival_gap[lane] = self.rival_gap[lane].min(gap[lane].abs());
            }
        }
        if changed {
            self.fit = problem.fit(&self.assignment);
        }
    }

    /// The power left in a typical slot, in units of the noise.
    pub fn typical_power(&self, problem: &Problem) -> f32 {
        median(&self.fit.cost.0) / problem.entries() as f32
    }

    /// 1 in the slots that hold clearly more than `background`, else 0. Misplacing even the weakest
    /// device leaves twice its power, so a small fraction of that is let pass.
    pub fn unexplained(&self, problem: &Problem, background: f32) -> Lanes {
        let entries = problem.entries() as f32;
        let weakest = (0..problem.devices())
            .map(|device| problem.channel_energy(device))
            .reduce(Lanes::min)
            .unwrap_or(Lanes::ZERO);
        let usual = background.min(self.typical_power(problem)).max(0.8) * (entries + 4.5 * entries.sqrt());
        let allowed = Lanes::splat(usual) + weakest * (0.2 * problem.codebook.length() as f32);
        self.fit.cost.zip(allowed, |cost, allowed| if cost <= allowed { 0.0 } else { 1.0 })
    }

    /// The misplaced devices to expect in each slot.
    pub fn risk(&self, problem: &Problem) -> Lanes {
        let power = (self.fit.cost * (problem.entries() as f32).recip()).at_least(1.0);
        let chance =
            |gap: Lanes, noise: Lanes| (gap / noise).map(|ratio| (1.0 + (ratio / CAUTION).min(60.0).exp()).recip());
        let singles = self.assignment.margins.iter().zip(&self.fit.disturbances);
        Lanes::total(singles.map(|(&margin, &disturbance)| chance(margin, power.at_least(disturbance))))
            + chance(self.rival_gap, power)
            + self.unexplained(problem, f32::INFINITY) * 2.0
    }
}
