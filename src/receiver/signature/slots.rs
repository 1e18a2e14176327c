//! Searches for the codewords of one block, and works out how wrong each slot may be.

use super::assignment::{Assignment, Fit, Problem, Scores};
use super::propagation::{Beliefs, QUICK, SLOW, propagate, softmax};
use super::successive::MmseSic;
use super::tree::{List, Tree};
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Lanes, median};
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
/// A wrong codeword leaves twice its device's energy in the residual, so this share of a device's energy is no sign of one.
const HARMLESS_SHARE: f32 = 0.2;
/// The share of the devices that are misplaced in a slot that is not explained, as measured with 64 and 100 on 8 antennas.
const UNEXPLAINED_SHARE: f32 = 0.07;

pub struct Slots {
    pub assignment: Assignment,
    pub fit: Fit,
    /// Empty where the first answer was beyond doubt.
    scores: Scores,
    /// For some slots, the best answers that the tree search found, each with its cost as its metric.
    lists: Vec<(usize, List)>,
    /// Once propagation has run, its beliefs, and 1 in the slots that needed it.
    beliefs: Option<(Beliefs, Lanes)>,
    /// Whether no further search would make the block `ok`, since twins overload the array.
    pub is_inseparable: bool,
}

/// The power left in a typical slot, in units of the noise.
pub fn typical_power(problem: &Problem, fit: &Fit) -> f32 {
    median(&fit.cost.0) / problem.entries() as f32
}

/// Past two devices an antenna the tree search may drop the right path early, and its list then understates the loss.
/// With many devices, propagation has gone first.
pub fn needs_second_opinion(problem: &Problem) -> bool {
    problem.is_far_overloaded() && problem.devices() <= MAX_QUICK_DEVICES
}

impl Slots {
    /// By MMSE-SIC. Slots in which that had a close call, or which it leaves unexplained, get a tree search or,
    /// with many devices, a quick propagation.
    pub fn detect(problem: &Problem, max_residual: f32) -> Self {
        let sic = MmseSic::new(problem);
        let (assignment, margin) = sic.decide(problem);
        let mut slots = Self {
            fit: problem.fit(&assignment),
            assignment,
            scores: Scores::new(),
            lists: Vec::new(),
            beliefs: None,
            is_inseparable: false,
        };
        let is_close = margin.zip(slots.radius(problem), |margin, radius| {
            f32::from(margin < radius)
        });
        let in_doubt = is_close.max(slots.unexplained(problem, max_residual));
        if in_doubt.sum() == 0.0 {
            return slots;
        }
        if problem.devices() <= MAX_QUICK_DEVICES {
            slots.search_tree(problem, &sic, in_doubt);
            return Self {
                lists: slots.lists,
                ..Self::descend(problem, slots.assignment)
            };
        }
        let (start, beliefs) = propagate(problem, 1.0, in_doubt, QUICK);
        let mut slots = Self::descend(problem, start);
        // Propagation takes the devices one by one, so it can be sure of wrong codewords that hide each other.
        let has_twins = problem
            .coherence()
            .map(|coherence| f32::from(coherence > TWIN_COHERENCE));
        let is_overloaded = sic
            .load(problem)
            .map(|load| f32::from(load > MAX_TWIN_LOAD));
        let beyond_reach = has_twins * is_overloaded * slots.unexplained(problem, max_residual);
        slots.is_inseparable = beyond_reach.sum() > CARRIERS as f32 / 4.0;
        if slots.is_inseparable {
            slots.beliefs = Some((beliefs, in_doubt));
        } else {
            slots.try_tree(problem, &sic, has_twins);
        }
        slots
    }

    /// For the slots that are `wanted`: expectation propagation, and then the tree search if the devices were too many for it before.
    pub fn search_further(
        &mut self,
        problem: &Problem,
        max_residual: f32,
        wanted: impl Fn(&Self) -> Lanes,
    ) {
        let lanes = wanted(self);
        if lanes.sum() == 0.0 {
            return;
        }
        let noise = typical_power(problem, &self.fit).clamp(1.0, max_residual);
        // Slow cooling pays only where the tree search cannot be relied on.
        let is_hard = problem.is_far_overloaded() || problem.devices() > MAX_QUICK_DEVICES;
        let schedule = if is_hard { SLOW } else { QUICK };
        let (start, beliefs) = propagate(problem, noise, lanes, schedule);
        self.beliefs = Some((beliefs, lanes));
        self.try_from(problem, start);
        // Twins have been searched already.
        let mut lanes = wanted(self);
        self.lists.iter().for_each(|&(lane, _)| lanes[lane] = 0.0);
        // Where half of the slots are in doubt, it would take long and mend too few.
        if problem.devices() > MAX_QUICK_DEVICES
            && (1.0..CARRIERS as f32 / 2.0).contains(&lanes.sum())
        {
            self.try_tree(problem, &MmseSic::new(problem), lanes);
        }
    }

    /// Takes the tree search's answer in those of the `wanted` slots where it fits better.
    fn try_tree(&mut self, problem: &Problem, sic: &MmseSic, wanted: Lanes) {
        if wanted.sum() > 0.0 {
            let before = self.assignment.clone();
            self.search_tree(problem, sic, wanted);
            let found = std::mem::replace(&mut self.assignment, before);
            self.try_from(problem, found);
        }
    }

    /// The search radius in each slot: a path further behind the best than this has no chance.
    fn radius(&self, problem: &Problem) -> Lanes {
        self.noises(problem)
            .into_iter()
            .fold(Lanes::ZERO, Lanes::max)
            * NEGLIGIBLE_GAP
    }

    /// Lists the answers for the slots that are `wanted`, and takes the best. The fit is left as it was.
    fn search_tree(&mut self, problem: &Problem, sic: &MmseSic, wanted: Lanes) {
        let tree = Tree::new(problem, sic);
        let radius = self.radius(problem);
        let lanes = (0..CARRIERS).filter(|&lane| wanted[lane] > 0.0);
        let mut lists = Vec::from_iter(lanes.map(|lane| (lane, tree.search(lane, radius[lane]))));
        lists.retain(|(_, list)| !list.metrics.is_empty());
        for (lane, list) in &lists {
            let best = list.paths().take(1).flat_map(|(_, levels)| levels);
            for (device, &level) in best.enumerate() {
                if self.assignment.level(device, *lane) != usize::from(level) {
                    problem.set(&mut self.assignment, device, *lane, level.into());
                }
            }
        }
        let cost = problem.fit(&self.assignment).cost;
        for (lane, list) in &mut lists {
            let offset = cost[*lane] - list.metrics[0];
            list.metrics.iter_mut().for_each(|metric| *metric += offset);
        }
        self.lists.append(&mut lists);
    }

    /// By coordinate descent from `assignment`.
    fn descend(problem: &Problem, mut assignment: Assignment) -> Self {
        let scores = problem.descend(&mut assignment);
        Self {
            fit: problem.fit(&assignment),
            assignment,
            scores,
            lists: Vec::new(),
            beliefs: None,
            is_inseparable: false,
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
                lists: std::mem::take(&mut self.lists),
                ..Self::descend(problem, assignment)
            };
        }
    }

    /// For each device, the noise at which its posteriors are taken: the slot's own, or what lies along its channel.
    fn noises(&self, problem: &Problem) -> Vec<Lanes> {
        let of_slot = (self.fit.cost * (problem.entries() as f32).recip()).at_least(1.0);
        let ceiling = noise_ceiling(1, problem.codebook.length());
        let of_device = |disturbance: &Lanes| {
            // One slot's own figure is believed only where it stands out.
            let usual = median(&disturbance.0);
            let own = disturbance.map(|own| if own > ceiling * usual { own } else { usual });
            own.max(of_slot) * NOISE_MARGIN
        };
        self.fit.disturbances.iter().map(of_device).collect()
    }

    /// 1 in the slots that hold clearly more than right answers leave, else 0.
    ///
    /// A device's own flaws, such as its carrier leakage, lie along its channel. They are harmless as far as the
    /// others cannot stand in for it there: K − 1 channels leave 1 − (K − 1)/M of another's energy outside their span.
    pub fn unexplained(&self, problem: &Problem, max_residual: f32) -> Lanes {
        let length = problem.codebook.length() as f32;
        let separable = 1.0 - (problem.devices() - 1) as f32 / problem.antennas as f32;
        let mut weakest = Lanes::splat(f32::MAX);
        let mut flaws = Lanes::ZERO;
        for (device, &disturbance) in self.fit.disturbances.iter().enumerate() {
            let spans = problem.spans.iter().zip(problem.overlaps(device, device));
            let energies = spans.map(|(span, own)| own.re * span.symbols.len() as f32);
            let harmless = Lanes::total(energies) * HARMLESS_SHARE;
            let along = (disturbance - Lanes::splat(1.0)) * length;
            weakest = weakest.min(harmless);
            flaws += along.min(harmless * separable).at_least(0.0);
        }
        let usual = typical_power(problem, &self.fit).clamp(1.0, max_residual)
            * noise_ceiling(1, problem.entries());
        let allowed = Lanes::splat(usual * problem.entries() as f32) + weakest.max(flaws);
        self.fit.cost.zip(
            allowed,
            |cost, allowed| if cost <= allowed { 0.0 } else { 1.0 },
        )
    }

    /// The counts, and the error to expect of them.
    /// Where propagation was left in doubt they are its posterior means, which err less.
    pub fn conclude(
        &self,
        problem: &Problem,
        max_residual: f32,
        loss: &Loss,
    ) -> (Vec<Lanes>, ExpectedLoss) {
        let mut counts = self.assignment.counts(problem.codebook.levels());
        let local = self.local_loss(problem, loss);
        let unexplained = self.unexplained(problem, max_residual);
        let floor = loss
            .of_misplaced(unexplained * (UNEXPLAINED_SHARE * problem.devices() as f32).max(1.0));
        let Some((beliefs, wanted)) = &self.beliefs else {
            return (counts, local + floor);
        };
        let answers = beliefs.iter().zip(&self.assignment.levels);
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
            *count += (Lanes::total(beliefs.iter().map(|belief| belief[level])) - *count) * is_soft;
        }
        let soft = ExpectedLoss {
            risk: believed.risk * is_soft,
            variance: loss.of_means(beliefs) * is_soft,
        };
        (counts, local.max(soft).max(floor))
    }

    /// The posterior expected loss over the answer's neighbours: each device's other codewords, and the tree search's lists.
    fn local_loss(&self, problem: &Problem, loss: &Loss) -> ExpectedLoss {
        let noises = self.noises(problem);
        let mut expected = ExpectedLoss::ZERO;
        for ((scores, &level), &noise) in
            self.scores.iter().zip(&self.assignment.levels).zip(&noises)
        {
            let belief = softmax(scores.clone(), noise);
            let certainty = vectorized! { Lanes::total(belief.iter().map(#[inline(always)] |&chance| chance * chance)).sum() };
            // Σp² is 1 in a slot that is certain. Where all are, to within rounding, there is no loss to add.
            if certainty < CARRIERS as f32 - 1e-4 {
                expected = expected + loss.expected(&belief, level);
            }
        }
        let mut total = Lanes::splat(1.0);
        let mut joint = ExpectedLoss::ZERO;
        for (lane, list) in &self.lists {
            for (metric, levels) in list.paths() {
                let to = |device: usize| usize::from(levels[device]);
                let from = |device: usize| self.assignment.level(device, *lane);
                let moved = (0..levels.len()).filter(|&device| from(device) != to(device));
                // Single moves have been counted.
                if moved.clone().count() > 1 {
                    let noise = moved
                        .clone()
                        .map(|device| noises[device][*lane])
                        .fold(0.0, f32::max);
                    // The likelihood ratio against the answer, capped so that a path that fits better cannot overflow it.
                    let odds = ((self.fit.cost[*lane] - metric) / noise).min(10.0).exp();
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
