//! Searches for the codewords of one block, and works out how wrong each slot may be.

use super::answer::{Answer, Fit};
use super::problem::Problem;
use super::propagation::{Propagation, QUICK, SLOW, Schedule};
use super::successive::MmseSic;
use super::tree::{List, Tree};
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::kernels::{highest, softmax, sum_of_squares};
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Lanes, median, median_over_time};
use crate::receiver::noise::levels::NOISE_MARGIN;
use crate::receiver::trust::loss::Loss;
use crate::receiver::trust::verdict::ExpectedLoss;

/// A path whose cost is this many times the noise above the best has odds of e⁻¹⁴, about 10⁻⁶.
pub const NEGLIGIBLE_GAP: f32 = 14.0;
/// The tree search takes K² steps a path. With more devices than this, propagation is quicker and goes first.
pub const MAX_QUICK_DEVICES: usize = 24;
/// Two devices are twins in a slot where the squared cosine between their channels is above this.
/// Among 100 devices on 8 antennas the closest pair has about 0.7 in rich scattering. In streets it is above 0.99.
const TWIN_COHERENCE: f32 = 0.9;
/// The share of the sum capacity past which twins are not told apart. In streets, no round of 27 or 40 devices is `ok` there.
const MAX_TWIN_LOAD: f32 = 0.4;
/// A tree search of so many slots takes about as long as a quick propagation.
const MAX_RARE_SLOTS: f32 = 4.0;
/// A wrong codeword leaves twice its device's energy in the residual, so this share of a device's energy is no sign of one.
const HARMLESS_SHARE: f32 = 0.2;
/// The share of the devices that are misplaced in a slot that is not explained, as measured with 64 and 100 on 8 antennas.
const UNEXPLAINED_SHARE: f32 = 0.07;

/// It keeps its memory through a frame.
#[derive(Default)]
pub struct Slots {
    pub answer: Answer,
    rival: Answer,
    sic: MmseSic,
    propagation: Propagation,
    /// For some slots, the best answers that the tree search found, each with its cost as its metric.
    lists: Vec<(usize, List)>,
    /// 1 in the slots for which the beliefs of the propagation stand.
    believed: Option<Lanes>,
    /// For each device, the noise at which its posteriors are taken.
    noises: Vec<Lanes>,
    posterior: Vec<Lanes>,
    /// Whether no further search would make the block `ok`, since twins overload the array.
    pub is_inseparable: bool,
}

/// The power left in a typical slot, in units of the noise.
pub fn typical_power(problem: &Problem, fit: &Fit) -> f32 {
    median(&fit.cost.0) / problem.entries() as f32
}

impl Slots {
    /// By MMSE-SIC. Slots in which that had a close call, or which it leaves unexplained, get a tree search or,
    /// with many devices, a quick propagation.
    pub fn detect(&mut self, problem: &Problem, max_residual: f32) {
        self.lists.clear();
        self.believed = None;
        self.is_inseparable = false;
        let is_many = problem.devices() > MAX_QUICK_DEVICES;
        let mut in_doubt = Lanes::splat(1.0);
        // Where many far outnumber the antennas, MMSE-SIC would leave every slot in doubt.
        if !(is_many && problem.is_far_overloaded()) {
            self.sic.filter(problem);
            let margin = self.sic.decide(problem, &mut self.answer.assignment);
            self.answer.measure(problem);
            let is_close = margin.zip(self.radius(problem), |margin, radius| {
                f32::from(margin < radius)
            });
            in_doubt = is_close.max(self.unexplained(problem, max_residual));
        }
        if in_doubt.sum() == 0.0 {
            return;
        }
        if !is_many {
            self.search_tree(problem, in_doubt);
            std::mem::swap(&mut self.answer, &mut self.rival);
            return;
        }
        self.propagate(problem, 1.0, in_doubt, QUICK);
        self.rival.descend(problem);
        std::mem::swap(&mut self.answer, &mut self.rival);
        // Propagation takes the devices one by one, so it can be sure of wrong codewords that hide each other.
        let has_twins = problem
            .coherence()
            .map(|coherence| f32::from(coherence > TWIN_COHERENCE));
        let unexplained = self.unexplained(problem, max_residual);
        // So can devices on one level. If that is in a few slots, the model holds, and a search of those is quickest.
        let is_rare = unexplained.sum() <= MAX_RARE_SLOTS;
        let wanted = has_twins.max(unexplained * f32::from(is_rare));
        if wanted.sum() == 0.0 {
            return;
        }
        self.sic.filter(problem);
        let is_overloaded = self
            .sic
            .load(problem)
            .map(|load| f32::from(load > MAX_TWIN_LOAD));
        let beyond_reach = has_twins * is_overloaded * unexplained;
        self.is_inseparable = beyond_reach.sum() > CARRIERS as f32 / 4.0;
        if self.is_inseparable {
            self.believed = Some(in_doubt);
        } else {
            self.search_tree(problem, wanted);
            self.take_the_better(problem);
        }
    }

    /// For the slots that are `wanted`: expectation propagation, and then the tree search if the devices were too many for it before.
    pub fn search_further(
        &mut self,
        problem: &Problem,
        max_residual: f32,
        mut wanted: impl FnMut(&mut Self) -> Lanes,
    ) {
        let lanes = wanted(self);
        if lanes.sum() == 0.0 {
            return;
        }
        let noise = typical_power(problem, &self.answer.fit).clamp(1.0, max_residual);

        // Slow cooling pays only where the tree search cannot be relied on. Elsewhere its prior would herd devices that are lost.
        let is_hard = problem.is_far_overloaded() || problem.devices() > MAX_QUICK_DEVICES;
        self.propagate(problem, noise, lanes, if is_hard { SLOW } else { QUICK });
        self.believed = Some(lanes);
        self.try_the_rival(problem);
        // Twins have been searched already.
        let mut lanes = wanted(self);
        self.lists.iter().for_each(|&(lane, _)| lanes[lane] = 0.0);
        // Where half of the slots are in doubt, it would take long and mend too few.
        if problem.devices() > MAX_QUICK_DEVICES
            && (1.0..CARRIERS as f32 / 2.0).contains(&lanes.sum())
        {
            self.sic.filter(problem);
            self.search_tree(problem, lanes);
            self.take_the_better(problem);
        }
    }

    /// 1 in the slots where the tree search had no room for a path that might have won.
    ///
    /// The posterior over such a list understates the loss. It is common with many devices for each antenna: the
    /// first of them are judged with all others as noise, so the right path may rank low until late.
    pub fn cut_short(&self) -> Lanes {
        let mut lanes = Lanes::ZERO;
        for (lane, _) in self.lists.iter().filter(|(_, list)| list.is_cut_short) {
            lanes[*lane] = 1.0;
        }
        lanes
    }

    /// Makes the likeliest codewords the rival's.
    fn propagate(&mut self, problem: &Problem, noise: f32, wanted: Lanes, schedule: Schedule) {
        self.propagation.run(problem, noise, wanted, schedule);
        self.rival
            .assignment
            .adopt(problem, self.propagation.beliefs.lines().map(highest));
    }

    /// The search radius in each slot: a path further behind the best than this has no chance.
    fn radius(&mut self, problem: &Problem) -> Lanes {
        self.estimate_noises(problem);
        self.noises.iter().copied().fold(Lanes::ZERO, Lanes::max) * NEGLIGIBLE_GAP
    }

    /// Lists the answers for the slots that are `wanted`. The rival descends from the best of them.
    fn search_tree(&mut self, problem: &Problem, wanted: Lanes) {
        let radius = self.radius(problem);
        let tree = Tree::new(problem, &self.sic);
        let lanes = (0..CARRIERS).filter(|&lane| wanted[lane] > 0.0);
        let mut lists = Vec::from_iter(lanes.map(|lane| (lane, tree.search(lane, radius[lane]))));
        lists.retain(|(_, list)| !list.metrics.is_empty());
        let rival = &mut self.rival.assignment;
        rival.levels.clone_from(&self.answer.assignment.levels);
        rival.sent.clone_from(&self.answer.assignment.sent);
        for (lane, list) in &lists {
            let best = list.paths().take(1).flat_map(|(_, levels)| levels);
            for (device, &level) in best.enumerate() {
                if rival.level(device, *lane) != usize::from(level) {
                    rival.set(problem, device, *lane, level.into());
                }
            }
        }
        let mut cost = self.answer.fit.cost;
        if rival.levels != self.answer.assignment.levels {
            self.rival.measure(problem);
            cost = self.rival.fit.cost;
        }
        for (lane, list) in &mut lists {
            let offset = cost[*lane] - list.metrics[0];
            list.metrics.iter_mut().for_each(|metric| *metric += offset);
        }
        self.lists.append(&mut lists);
        self.rival.descend(problem);
    }

    /// Descends from these `levels` too, and takes what it finds in the slots where that fits better.
    pub fn try_from(&mut self, problem: &Problem, levels: &[Lanes]) {
        if levels != self.answer.assignment.levels {
            self.rival.assignment.adopt(problem, levels.iter().copied());
            self.try_the_rival(problem);
        }
    }

    fn try_the_rival(&mut self, problem: &Problem) {
        if self.rival.assignment.levels != self.answer.assignment.levels {
            self.rival.descend(problem);
            self.take_the_better(problem);
        }
    }

    /// Of the answer and the rival, in each slot.
    fn take_the_better(&mut self, problem: &Problem) {
        let Self { answer, rival, .. } = self;
        let mut has_moved = false;
        for lane in (0..CARRIERS).filter(|&lane| rival.fit.cost[lane] < answer.fit.cost[lane]) {
            for device in 0..problem.devices() {
                let level = rival.assignment.level(device, lane);
                if level != answer.assignment.level(device, lane) {
                    answer.assignment.set(problem, device, lane, level);
                    has_moved = true;
                }
            }
        }
        if has_moved {
            answer.descend(problem);
        }
    }

    /// For each device, the slot's own noise, or what lies along its channel.
    fn estimate_noises(&mut self, problem: &Problem) {
        let fit = &self.answer.fit;
        let of_slot = (fit.cost * (problem.entries() as f32).recip()).at_least(1.0);
        let ceiling = noise_ceiling(1, problem.codebook.length());
        let of_device = |disturbance: &Lanes| {
            // One slot's own figure is believed only where it stands out.
            let usual = median(&disturbance.0);
            vectorized! {
                let own = disturbance.map(#[inline(always)] |own| if own > ceiling * usual { own } else { usual });
                own.max(of_slot) * NOISE_MARGIN
            }
        };
        self.noises.clear();
        self.noises.extend(fit.disturbances.iter().map(of_device));
    }

    /// 1 in the slots that hold clearly more than right answers leave, else 0.
    ///
    /// A device's own flaws, such as its carrier leakage, lie along its channel. They are harmless as far as the
    /// others cannot stand in for it there: K − 1 channels leave 1 − (K − 1)/M of another's energy outside their span.
    fn unexplained(&self, problem: &Problem, max_residual: f32) -> Lanes {
        let fit = &self.answer.fit;
        let length = problem.codebook.length() as f32;
        let separable = 1.0 - (problem.devices() - 1) as f32 / problem.antennas as f32;
        let mut weakest = Lanes::splat(f32::MAX);
        let mut flaws = Lanes::ZERO;
        for (device, &disturbance) in fit.disturbances.iter().enumerate() {
            let spans = problem.spans.iter().zip(&problem.channel_energies[device]);
            let energies = spans.map(|(span, &own)| own * span.symbols.len() as f32);
            let harmless = Lanes::total(energies) * HARMLESS_SHARE;
            let along = (disturbance - Lanes::splat(1.0)) * length;
            weakest = weakest.min(harmless);
            flaws += along.min(harmless * separable).at_least(0.0);
        }
        let usual = typical_power(problem, fit).clamp(1.0, max_residual) * problem.entries() as f32;
        let harmless = weakest.max(flaws);
        let exceeds = |cost: Lanes, noise: f32| {
            cost.zip(
                harmless,
                |cost, harmless| if cost - noise <= harmless { 0.0 } else { 1.0 },
            )
        };
        let unexplained = exceeds(fit.cost, usual * noise_ceiling(1, problem.entries()));
        if unexplained.sum() == 0.0 {
            return unexplained;
        }
        // A wrong codeword leaves something in every symbol, and its median is over half its mean. A burst does not.
        unexplained
            * exceeds(
                median_over_time(&fit.cell_costs) * (2.0 * length),
                2.0 * usual,
            )
    }

    /// Writes the counts, and gives the error to expect of them.
    /// Where propagation was left in doubt they are its posterior means, which err less.
    pub fn conclude(
        &mut self,
        problem: &Problem,
        max_residual: f32,
        loss: &Loss,
        counts: &mut Vec<Lanes>,
    ) -> ExpectedLoss {
        self.answer
            .assignment
            .count(problem.codebook.levels(), counts);
        let local = self.local_loss(problem, loss);
        let unexplained = self.unexplained(problem, max_residual);
        let floor = loss
            .of_misplaced(unexplained * (UNEXPLAINED_SHARE * problem.devices() as f32).max(1.0));
        let Some(wanted) = self.believed else {
            return local + floor;
        };
        let beliefs = &self.propagation.beliefs;
        let answers = beliefs.lines().zip(&self.answer.assignment.levels);
        let believed = answers.fold(ExpectedLoss::ZERO, |sum, (belief, &level)| {
            sum + loss.expected(belief, level)
        });
        let is_soft = Lanes::from_fn(|lane| {
            let is_open = unexplained[lane] > 0.0 || local.risk[lane] > loss.negligible_risk();
            f32::from(
                wanted[lane] > 0.0 && is_open && believed.variance[lane] > loss.negligible_risk(),
            )
        });
        for (level, count) in counts.iter_mut().enumerate() {
            *count +=
                (Lanes::total(beliefs.lines().map(|belief| belief[level])) - *count) * is_soft;
        }
        let soft = ExpectedLoss {
            risk: believed.risk * is_soft,
            variance: loss.of_means(beliefs) * is_soft,
        };
        local.max(soft).max(floor)
    }

    /// The posterior expected loss over the answer's neighbours: each device's other codewords, and the tree search's lists.
    fn local_loss(&mut self, problem: &Problem, loss: &Loss) -> ExpectedLoss {
        if self.answer.scores.is_empty() {
            return ExpectedLoss::ZERO;
        }
        self.estimate_noises(problem);
        let Self {
            answer,
            noises,
            posterior: belief,
            ..
        } = self;
        let mut expected = ExpectedLoss::ZERO;
        for ((scores, &level), &noise) in answer
            .scores
            .lines()
            .zip(&answer.assignment.levels)
            .zip(&*noises)
        {
            scores.clone_into(belief);
            softmax(belief, &noise);
            let certainty = sum_of_squares(belief).sum();
            // Σp² is 1 in a slot that is certain. Where all are, to within rounding, there is no loss to add.
            if certainty < CARRIERS as f32 - 1e-4 {
                expected = expected + loss.expected(belief, level);
            }
        }
        let mut total = Lanes::splat(1.0);
        let mut joint = ExpectedLoss::ZERO;
        for (lane, list) in &self.lists {
            for (metric, levels) in list.paths() {
                let to = |device: usize| usize::from(levels[device]);
                let from = |device: usize| answer.assignment.level(device, *lane);
                let moved = (0..levels.len()).filter(|&device| from(device) != to(device));
                // Single moves have been counted.
                if moved.clone().count() > 1 {
                    let noise = moved
                        .clone()
                        .map(|device| noises[device][*lane])
                        .fold(0.0, f32::max);
                    // The likelihood ratio against the answer, capped so that a path that fits better cannot overflow it.
                    let odds = ((answer.fit.cost[*lane] - metric) / noise).min(10.0).exp();
                    let (risk, variance) =
                        loss.of_moves(moved.map(|device| (from(device), to(device))));
                    total[*lane] += odds;
                    joint.risk[*lane] += odds * risk;
                    joint.variance[*lane] += odds * variance;
                }
            }
        }
        joint.risk = joint.risk / total;
        joint.variance = joint.variance / total;
        expected + joint
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::receiver::signature::problem::tests::Scene;
    use crate::waveform::codebook::{Codebook, Codewords};
    use crate::waveform::format::tests::header;

    #[test]
    fn two_orthogonal_codewords_err_as_often_as_theory_says_and_the_loss_covers_that() {
        // Coherent orthogonal signals err with Q(√(E/N₀)), which is Q(1) = 0.159 for E = L · M · SNR = 1.
        let scene = Scene::new(Codebook::new(Codewords::Dft, 4, 2).unwrap(), &[0.25], 4, 0);
        let problem = scene.problem();
        let mut format = header(0, 0).format;
        format.codebook.levels = 2;
        let mut slots = Slots::default();
        slots.detect(&problem, NOISE_MARGIN);
        let loss = slots.conclude(
            &problem,
            NOISE_MARGIN,
            &Loss::new(&format, 1),
            &mut Vec::new(),
        );
        let errors = scene.error_rate(&slots.answer.assignment.levels);
        assert!((errors - 0.159).abs() < 0.11, "{errors}");
        // A move over the whole range costs 6.
        assert!(
            (0.12..0.3).contains(&(loss.variance.mean() / 6.0)),
            "{loss:?}"
        );
    }

    #[test]
    fn a_wrong_codeword_leaves_its_slot_unexplained_and_a_stronger_burst_in_one_symbol_does_not() {
        let mut scene = Scene::new(Scene::gaussian(25, 8), &[3.0, 2.0], 4, 0);
        scene.grid.symbols_mut().nth(9).unwrap()[1].re[30] += 100.0;
        let problem = scene.problem();
        let mut slots = Slots::default();
        slots
            .answer
            .assignment
            .adopt(&problem, scene.levels.iter().copied());
        slots
            .answer
            .assignment
            .set(&problem, 1, 5, (scene.levels[1][5] as usize + 1) % 8);
        slots.answer.measure(&problem);
        assert_eq!(
            slots.unexplained(&problem, NOISE_MARGIN),
            Lanes::from_fn(|lane| f32::from(lane == 5))
        );
    }
}
