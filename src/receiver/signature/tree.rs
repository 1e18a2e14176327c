//! List decoding of one slot by K-best search (the M-algorithm): breadth first,
//! through the tree of which MMSE-SIC follows one branch.
//!
//! A path gives codewords to the first k devices. Its metric, Σₖ Σₜ dₖ · |xₖ − sₖ/dₖ|², is its negative log-likelihood
//! with the later devices taken as Gaussian, and in the end differs from the cost by a constant.
//! Devices with like channels hide each other's errors, so that no single move mends them. Here they move together.

use num_complex::Complex32;
use pulp::{Simd, WithSimd};

use super::problem::Problem;
use super::successive::MmseSic;
use crate::dsp::simd::arch;
use crate::dsp::{Lanes, Table};

/// Paths that are kept. In streets, where four devices often share a direction, twice as many gain little.
const MAX_PATHS: usize = 64;
/// The symbols in a vector, and the codewords whose metrics stay in registers together.
const SYMBOLS: usize = 8;
const LEVELS: usize = 32;

/// The answers for a slot, best first.
#[derive(Default)]
pub struct List {
    pub metrics: Vec<f32>,
    /// A level for each device, path after path.
    levels: Vec<u16>,
    /// Whether a path was dropped for want of room, while it was ahead of where the best one ended.
    pub is_cut_short: bool,
}

impl List {
    pub fn paths(&self) -> impl Iterator<Item = (f32, &[u16])> {
        let depth = self.levels.len() / self.metrics.len().max(1);
        let path =
            move |(index, &metric): (usize, &f32)| (metric, &self.levels[index * depth..][..depth]);
        self.metrics.iter().enumerate().map(path)
    }
}

/// A path and the next device's level. Metrics are not negative, so their bits sort as they do.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Branch(u64);

impl Branch {
    fn new(metric: f32, path: usize, level: usize) -> Self {
        Self(u64::from(metric.max(0.0).to_bits()) << 32 | (path << 16 | level) as u64)
    }

    fn metric(self) -> f32 {
        f32::from_bits((self.0 >> 32) as u32)
    }

    fn path(self) -> usize {
        usize::from((self.0 >> 16) as u16)
    }

    fn level(self) -> u16 {
        self.0 as u16
    }
}

/// The real parts of some symbols of a series, and then their imaginary parts. The last piece is padded with zeros.
type Piece = [f32; 2 * SYMBOLS];
/// A factor of a complex product, as two pieces. With a = ([re, re], [−im, im]) and b = ([re, im], [im, re]),
/// the product is a₀b₀ + a₁b₁, element by element.
type Factor = [Piece; 2];

fn set(piece: &mut Piece, symbol: usize, first: f32, second: f32) {
    piece[symbol % SYMBOLS] = first;
    piece[symbol % SYMBOLS + SYMBOLS] = second;
}

fn set_left(series: &mut [Factor], symbol: usize, value: Complex32) {
    set(&mut series[symbol / SYMBOLS][0], symbol, value.re, value.re);
    set(
        &mut series[symbol / SYMBOLS][1],
        symbol,
        -value.im,
        value.im,
    );
}

fn set_right(series: &mut [Factor], symbol: usize, value: Complex32) {
    set(&mut series[symbol / SYMBOLS][0], symbol, value.re, value.im);
    set(&mut series[symbol / SYMBOLS][1], symbol, value.im, value.re);
}

/// `sum += a · b`, element by element.
#[inline(always)]
fn add_product<S: Simd, const N: usize>(simd: S, sum: &mut [f32; N], a: &[f32; N], b: &[f32; N]) {
    let factors = S::as_simd_f32s(a).0.iter().zip(S::as_simd_f32s(b).0);
    for (sum, (&a, &b)) in S::as_mut_simd_f32s(sum).0.iter_mut().zip(factors) {
        *sum = simd.mul_add_e_f32s(a, b, *sum);
    }
}

/// `sum += scale · a`.
#[inline(always)]
fn add_scaled<S: Simd, const N: usize>(simd: S, sum: &mut [f32; N], scale: f32, a: &[f32; N]) {
    let scale = simd.splat_f32s(scale);
    for (sum, &a) in S::as_mut_simd_f32s(sum)
        .0
        .iter_mut()
        .zip(S::as_simd_f32s(a).0)
    {
        *sum = simd.mul_add_e_f32s(scale, a, *sum);
    }
}

/// One device's row of the factorization in one slot, turned back by its carrier's phase.
struct Stage {
    signal: Vec<Piece>,
    /// For each earlier device, what its codeword adds to the signal.
    feedback: Vec<Factor>,
    /// 1/(L · d) in each symbol.
    inverse_pivots: Vec<Piece>,
    /// Σ d · |x|² for each codeword, and infinity past the last.
    energies: Vec<[f32; LEVELS]>,
}

pub struct Tree<'a> {
    problem: &'a Problem,
    sic: &'a MmseSic,
    /// In a series.
    pieces: usize,
    codewords: Vec<Factor>,
    /// For each group of codewords and each symbol, −2 times their real and imaginary parts.
    correlators: Vec<[[f32; LEVELS]; 2]>,
    /// For each device and each earlier one, the second's modulation against the first's, as a left factor.
    turns: Vec<Factor>,
    /// For each device and codeword, −Σ d · |x|² in every slot.
    energies: Table<Lanes>,
}

impl<'a> Tree<'a> {
    pub fn new(problem: &'a Problem, sic: &'a MmseSic) -> Self {
        let length = problem.codebook.length();
        let levels = problem.codebook.levels();
        let devices = problem.devices();
        let pieces = length.div_ceil(SYMBOLS);
        let mut codewords = vec![Factor::default(); levels * pieces];
        let mut correlators = vec![[[0.0; LEVELS]; 2]; levels.div_ceil(LEVELS) * length];
        for (level, series) in codewords.chunks_exact_mut(pieces).enumerate() {
            for (symbol, &entry) in problem.codebook.codeword(level).iter().enumerate() {
                set_right(series, symbol, entry);
                let [re, im] = &mut correlators[level / LEVELS * length + symbol];
                re[level % LEVELS] = -2.0 * entry.re;
                im[level % LEVELS] = -2.0 * entry.im;
            }
        }
        let mut turns = vec![Factor::default(); devices * devices * pieces];
        for (device, own) in problem.modulation.lines().enumerate() {
            let row = turns[device * devices * pieces..].chunks_exact_mut(pieces);
            for (series, other) in row.zip(problem.modulation.lines().take(device)) {
                (0..length).for_each(|symbol| {
                    set_left(series, symbol, own[symbol].conj() * other[symbol])
                });
            }
        }
        let mut energies = Table::zeros(devices, levels);
        for (energies, pivots) in energies.lines_mut().zip(sic.pivots.lines()) {
            problem.energy_scores(pivots, energies);
        }
        Self {
            problem,
            sic,
            pieces,
            codewords,
            correlators,
            turns,
            energies,
        }
    }

    #[inline(always)]
    fn fill<S: Simd>(&self, simd: S, stage: &mut Stage, device: usize, lane: usize) {
        let problem = self.problem;
        let first = device * problem.devices();
        let modulation = &problem.modulation[device];
        for (symbol, row) in self.sic.signals[device].iter().enumerate() {
            let value = row.get(lane) * modulation[symbol].conj();
            set(
                &mut stage.signal[symbol / SYMBOLS],
                symbol,
                value.re,
                value.im,
            );
        }
        let turns = self.turns[first * self.pieces..].chunks_exact(self.pieces);
        for span in &problem.spans {
            let row = &self.sic.factor(span)[device];
            let inverse = (modulation.len() as f32 * row[device].re[lane]).recip();
            for symbol in span.symbols.clone() {
                set(
                    &mut stage.inverse_pivots[symbol / SYMBOLS],
                    symbol,
                    inverse,
                    inverse,
                );
            }
            let series = stage
                .feedback
                .chunks_exact_mut(self.pieces)
                .zip(turns.clone());
            for ((series, turns), entry) in series.zip(&row[..device]) {
                let entry = entry.get(lane);
                if problem.spans.len() == 1 {
                    for (own, turn) in series.iter_mut().zip(turns) {
                        *own = scaled(simd, turn, entry);
                    }
                    continue;
                }
                for symbol in span.symbols.clone() {
                    let [re, im] = &turns[symbol / SYMBOLS];
                    let turn = Complex32::new(re[symbol % SYMBOLS], -im[symbol % SYMBOLS]);
                    set_left(series, symbol, entry * turn);
                }
            }
        }
        for (own, energy) in stage
            .energies
            .as_flattened_mut()
            .iter_mut()
            .zip(&self.energies[device])
        {
            *own = -energy[lane];
        }
    }

    /// The answers for one slot. A path is given up once it is more than `radius` behind the best.
    pub fn search(&self, lane: usize, radius: f32) -> List {
        arch().dispatch(Search(self, lane, radius))
    }

    #[inline(always)]
    fn search_with<S: Simd>(&self, simd: S, lane: usize, radius: f32) -> List {
        let devices = self.problem.devices();
        let groups = self.problem.codebook.levels().div_ceil(LEVELS);
        let mut stage = Stage {
            signal: vec![Piece::default(); self.pieces],
            feedback: vec![Factor::default(); devices * self.pieces],
            inverse_pivots: vec![Piece::default(); self.pieces],
            energies: vec![[f32::INFINITY; LEVELS]; groups],
        };
        let mut signal = stage.signal.clone();
        let mut list = List {
            metrics: vec![0.0],
            ..List::default()
        };
        let mut grown = List::default();
        let mut branches = Vec::with_capacity(2 * MAX_PATHS + LEVELS);
        let mut least_dropped = f32::MAX;
        for device in 0..devices {
            self.fill(simd, &mut stage, device, lane);
            branches.clear();
            let mut threshold = f32::MAX;
            for (path, (metric, levels)) in list.paths().enumerate() {
                // A metric only grows, and the later paths are further behind.
                if metric > threshold {
                    break;
                }
                let base = metric + self.cancel(simd, &stage, levels, &mut signal);
                for group in 0..groups {
                    let metrics = self.metrics(simd, &stage, group, &signal);
                    let best = base + least(simd, &metrics);
                    if best > threshold {
                        continue;
                    }
                    threshold = threshold.min(best + radius);
                    let mut near = within(simd, &metrics, threshold - base);
                    while near != 0 {
                        let level = near.trailing_zeros() as usize;
                        branches.push(Branch::new(
                            base + metrics[level % LEVELS],
                            path,
                            group * LEVELS + level,
                        ));
                        near &= near - 1;
                    }
                    if branches.len() >= 2 * MAX_PATHS {
                        let worst = keep_best(&mut branches);
                        threshold = threshold.min(worst);
                        least_dropped = least_dropped.min(worst);
                    }
                }
            }
            branches.retain(|branch| branch.metric() <= threshold.max(0.0));
            if branches.len() > MAX_PATHS {
                least_dropped = least_dropped.min(keep_best(&mut branches));
            }
            branches.sort_unstable();
            grown.metrics.clear();
            grown.levels.clear();
            for branch in &branches {
                grown.metrics.push(branch.metric());
                grown
                    .levels
                    .extend_from_slice(&list.levels[branch.path() * device..][..device]);
                grown.levels.push(branch.level());
            }
            std::mem::swap(&mut list, &mut grown);
        }
        list.is_cut_short = list
            .metrics
            .first()
            .is_some_and(|&best| least_dropped < best);
        list
    }

    /// Gives the `signal` s that is left after a path's codewords, and the part of the metric that all its branches share.
    #[inline(always)]
    fn cancel<S: Simd>(&self, simd: S, stage: &Stage, levels: &[u16], signal: &mut [Piece]) -> f32 {
        let mut shared = simd.splat_f32s(0.0);
        for (piece, signal) in signal.iter_mut().enumerate() {
            // Two sums, so that neither waits for the other.
            let mut sums = [stage.signal[piece], Piece::default()];
            for (other, &level) in levels.iter().enumerate() {
                let codeword = &self.codewords[usize::from(level) * self.pieces + piece];
                let feedback = &stage.feedback[other * self.pieces + piece];
                add_product(simd, &mut sums[0], &feedback[0], &codeword[0]);
                add_product(simd, &mut sums[1], &feedback[1], &codeword[1]);
            }
            let [mut sum, other] = sums;
            add_scaled(simd, &mut sum, 1.0, &other);
            let inverse_pivots = S::as_simd_f32s(&stage.inverse_pivots[piece]).0;
            for (&part, &inverse) in S::as_simd_f32s(&sum).0.iter().zip(inverse_pivots) {
                shared = simd.mul_add_e_f32s(simd.mul_f32s(part, part), inverse, shared);
            }
            *signal = sum;
        }
        simd.reduce_sum_f32s(shared)
    }

    /// The rest of the metric, for each codeword of a `group`.
    #[inline(always)]
    fn metrics<S: Simd>(
        &self,
        simd: S,
        stage: &Stage,
        group: usize,
        signal: &[Piece],
    ) -> [f32; LEVELS] {
        let length = self.problem.codebook.length();
        let mut metrics = stage.energies[group];
        let mut of_im = [0.0; LEVELS];
        for (symbol, [by_re, by_im]) in self.correlators[group * length..][..length]
            .iter()
            .enumerate()
        {
            let piece = &signal[symbol / SYMBOLS];
            add_scaled(simd, &mut metrics, piece[symbol % SYMBOLS], by_re);
            add_scaled(simd, &mut of_im, piece[symbol % SYMBOLS + SYMBOLS], by_im);
        }
        add_scaled(simd, &mut metrics, 1.0, &of_im);
        metrics
    }
}

/// A tree, a lane and a radius.
struct Search<'a>(&'a Tree<'a>, usize, f32);

impl WithSimd for Search<'_> {
    type Output = List;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> List {
        self.0.search_with(simd, self.1, self.2)
    }
}

/// A left factor times a number.
#[inline(always)]
fn scaled<S: Simd>(simd: S, [re, im]: &Factor, by: Complex32) -> Factor {
    let signs: Piece = std::array::from_fn(|at| if at < SYMBOLS { -1.0 } else { 1.0 });
    let [mut signed_re, mut plain_im] = Factor::default();
    add_product(simd, &mut signed_re, re, &signs);
    add_product(simd, &mut plain_im, im, &signs);
    let mut product = Factor::default();
    add_scaled(simd, &mut product[0], by.re, re);
    add_scaled(simd, &mut product[0], -by.im, &plain_im);
    add_scaled(simd, &mut product[1], by.re, im);
    add_scaled(simd, &mut product[1], by.im, &signed_re);
    product
}

#[inline(always)]
fn least<S: Simd>(simd: S, metrics: &[f32; LEVELS]) -> f32 {
    let mut least = simd.splat_f32s(f32::INFINITY);
    for &metric in S::as_simd_f32s(metrics).0 {
        least = simd.min_f32s(least, metric);
    }
    simd.reduce_min_f32s(least)
}

/// A bit for each metric that is at most `threshold`. A float holds the bits of half of them exactly.
#[inline(always)]
fn within<S: Simd>(simd: S, metrics: &[f32; LEVELS], threshold: f32) -> u32 {
    const HALF: usize = LEVELS / 2;
    let weights: [f32; HALF] = std::array::from_fn(|at| (1 << at) as f32);
    let zero = simd.splat_f32s(0.0);
    let mut bits = 0;
    for half in metrics.as_chunks::<HALF>().0.iter().rev() {
        let mut sum = zero;
        for (&metric, &weight) in S::as_simd_f32s(half)
            .0
            .iter()
            .zip(S::as_simd_f32s(&weights).0)
        {
            let is_near = simd.less_than_or_equal_f32s(metric, simd.splat_f32s(threshold));
            sum = simd.add_f32s(sum, simd.select_f32s(is_near, weight, zero));
        }
        bits = bits << HALF | simd.reduce_sum_f32s(sum) as u32;
    }
    bits
}

/// Keeps the best `MAX_PATHS`, and gives the metric of the worst.
fn keep_best(branches: &mut Vec<Branch>) -> f32 {
    let worst = branches.select_nth_unstable(MAX_PATHS - 1).1.metric();
    branches.truncate(MAX_PATHS);
    worst
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::CARRIERS;
    use crate::receiver::signature::answer::Answer;
    use crate::receiver::signature::problem::tests::Scene;

    #[test]
    fn three_devices_on_two_antennas_get_the_list_that_trying_every_answer_gives() {
        for hit_symbols in [0, 2] {
            let problem = Scene::new(Scene::gaussian(5, 4), &[1.5; 3], 2, hit_symbols).problem();
            assert_eq!(problem.spans.len() > 1, hit_symbols > 0);
            let mut sic = MmseSic::default();
            sic.filter(&problem);
            for lane in (0..CARRIERS).step_by(11) {
                let cost = |levels: &[u16]| {
                    let mut answer = Answer::default();
                    answer.assignment.adopt(
                        &problem,
                        levels.iter().map(|&level| Lanes::splat(level.into())),
                    );
                    answer.measure(&problem);
                    answer.fit.cost[lane]
                };
                let list = Tree::new(&problem, &sic).search(lane, f32::MAX);
                let offsets =
                    Vec::from_iter(list.paths().map(|(metric, levels)| cost(levels) - metric));
                assert_eq!(offsets.len(), 4 * 4 * 4);
                assert!(
                    offsets
                        .iter()
                        .all(|offset| (offset - offsets[0]).abs() < 0.1)
                );
                assert!(list.metrics.is_sorted() && !list.is_cut_short);
            }
        }
    }

    #[test]
    fn a_list_that_lacks_the_right_path_says_that_it_was_cut_short() {
        let scene = Scene::new(Scene::gaussian(10, 32), &[5.0; 10], 1, 0);
        let problem = scene.problem();
        let mut sic = MmseSic::default();
        sic.filter(&problem);
        let tree = Tree::new(&problem, &sic);
        let mut failures = 0;
        for lane in 0..CARRIERS {
            let list = tree.search(lane, f32::MAX);
            let truth = Vec::from_iter(scene.levels.iter().map(|own| own[lane] as u16));
            if list.paths().all(|(_, levels)| levels != truth) {
                assert!(list.is_cut_short, "{lane}");
                failures += 1;
            }
        }
        assert!(failures > 0);
    }
}
