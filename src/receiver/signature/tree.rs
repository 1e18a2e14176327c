//! List decoding of one slot by K-best search (the M-algorithm): breadth first,
//! through the tree of which MMSE-SIC follows one branch.
//!
//! A path gives codewords to the first k devices. Its metric, Σₖ Σₜ dₖ · |xₖ − sₖ/dₖ|², is its negative log-likelihood
//! with the later devices taken as Gaussian, and in the end differs from the cost by a constant.
//! Devices with like channels hide each other's errors, so that no single move mends them. Here they move together.

use num_complex::Complex32;

use super::assignment::Problem;
use super::successive::MmseSic;
use crate::dsp::Lanes;
use crate::dsp::simd::vectorized;

/// Paths that are kept. In streets, where four devices often share a direction, twice as many gain little.
const MAX_PATHS: usize = 64;

/// An answer for a slot: a level for each device.
pub struct Path {
    pub levels: Vec<usize>,
    pub metric: f32,
}

/// Complex values along time, with the parts apart so that their products vectorize.
#[derive(Clone, Default)]
struct Series {
    re: Vec<f32>,
    im: Vec<f32>,
}

impl FromIterator<Complex32> for Series {
    fn from_iter<I: IntoIterator<Item = Complex32>>(values: I) -> Self {
        let (re, im) = values.into_iter().map(|value| (value.re, value.im)).unzip();
        Self { re, im }
    }
}

impl Series {
    #[inline(always)]
    fn add_product(&mut self, a: &Self, b: &Self) {
        let sums = self.re.iter_mut().zip(&mut self.im);
        let factors = a.re.iter().zip(&a.im).zip(b.re.iter().zip(&b.im));
        for ((re, im), ((a_re, a_im), (b_re, b_im))) in sums.zip(factors) {
            *re += a_re * b_re - a_im * b_im;
            *im += a_re * b_im + a_im * b_re;
        }
    }
}

/// One device's row of the factorization in one slot, turned back by its carrier's phase.
struct Stage {
    signal: Series,
    /// For each earlier device, what its codeword adds to the signal.
    feedback: Vec<Series>,
    /// 1/(L · d) in each symbol.
    inverse_pivots: Vec<f32>,
    /// Σ d · |x|² for each codeword.
    energies: Vec<f32>,
}

pub struct Tree<'a> {
    problem: &'a Problem<'a>,
    sic: &'a MmseSic,
    codewords: Vec<Series>,
    /// For each device and codeword, Σ d · |x|² in every slot.
    energies: Vec<Vec<Lanes>>,
}

impl<'a> Tree<'a> {
    pub fn new(problem: &'a Problem<'a>, sic: &'a MmseSic) -> Self {
        let codeword = |level: usize| problem.codebook.codeword(level).iter().copied().collect();
        let energies = |device: usize| problem.codeword_energies(&sic.pivots(device));
        Self {
            problem,
            sic,
            codewords: (0..problem.codebook.levels()).map(codeword).collect(),
            energies: (0..problem.devices()).map(energies).collect(),
        }
    }

    fn stage(&self, device: usize, lane: usize) -> Stage {
        let problem = self.problem;
        let modulation = &problem.modulation[device];
        // Every span but the last is as long as the first.
        let step = problem.spans[0].symbols.len();
        let factor = |symbol: usize, other: usize| {
            self.sic.factors[symbol / step][device * problem.devices() + other].get(lane)
        };
        let symbols = || 0..modulation.len();
        let feedback = |other: usize| {
            let entry = |symbol: usize| {
                modulation[symbol].conj()
                    * factor(symbol, other)
                    * problem.modulation[other][symbol]
            };
            symbols().map(entry).collect()
        };
        let signal = self.sic.signals[device].iter().zip(modulation);
        Stage {
            signal: signal
                .map(|(row, modulation)| row.get(lane) * modulation.conj())
                .collect(),
            feedback: (0..device).map(feedback).collect(),
            inverse_pivots: symbols()
                .map(|symbol| (modulation.len() as f32 * factor(symbol, device).re).recip())
                .collect(),
            energies: self.energies[device]
                .iter()
                .map(|energy| energy[lane])
                .collect(),
        }
    }

    /// The answers for one slot, best first. A path is given up once it is more than `radius` behind the best.
    pub fn search(&self, lane: usize, radius: f32) -> Vec<Path> {
        let mut paths = vec![Path {
            levels: Vec::new(),
            metric: 0.0,
        }];
        let mut signal = Series::default();
        let mut metrics = vec![0.0; self.codewords.len()];
        for device in 0..self.problem.devices() {
            let stage = self.stage(device, lane);
            // Each with its metric, its path and its level.
            let mut branches: Vec<(f32, u16, u16)> = Vec::new();
            let mut threshold = f32::INFINITY;
            for (index, path) in paths.iter().enumerate() {
                self.extend(&stage, path, &mut signal, &mut metrics);
                let best =
                    metrics.iter().fold(
                        f32::INFINITY,
                        |best, &metric| if metric < best { metric } else { best },
                    );
                threshold = threshold.min(best + radius);
                let near = (0..)
                    .zip(&metrics)
                    .filter(|&(_, &metric)| metric <= threshold);
                branches.extend(near.map(|(level, &metric)| (metric, index as u16, level)));
                if branches.len() >= 2 * MAX_PATHS {
                    threshold = threshold.min(keep_best(&mut branches));
                }
            }
            branches.retain(|branch| branch.0 <= threshold);
            branches.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
            let grown = |&(metric, index, level): &(f32, u16, u16)| Path {
                levels: [&paths[usize::from(index)].levels[..], &[level.into()]].concat(),
                metric,
            };
            paths = branches.iter().take(MAX_PATHS).map(grown).collect();
        }
        paths
    }

    /// Gives the `metrics` of `path` with each codeword of the next device.
    fn extend(&self, stage: &Stage, path: &Path, signal: &mut Series, metrics: &mut [f32]) {
        signal.re.clone_from(&stage.signal.re);
        signal.im.clone_from(&stage.signal.im);
        vectorized! {
            for (feedback, &level) in stage.feedback.iter().zip(&path.levels) {
                signal.add_product(feedback, &self.codewords[level]);
            }
            let mut base = path.metric;
            let mut rows = self.problem.codebook.real_rows();
            metrics.copy_from_slice(&stage.energies);
            for ((&re, &im), inverse_pivot) in signal.re.iter().zip(&signal.im).zip(&stage.inverse_pivots) {
                base += (re * re + im * im) * inverse_pivot;
                let (Some(re_row), Some(im_row)) = (rows.next(), rows.next()) else { break };
                for ((metric, entry_re), entry_im) in metrics.iter_mut().zip(re_row).zip(im_row) {
                    *metric -= 2.0 * re * entry_re + 2.0 * im * entry_im;
                }
            }
            metrics.iter_mut().for_each(#[inline(always)] |metric| *metric += base);
        }
    }
}

/// Keeps the best `MAX_PATHS`, and gives the metric of the worst.
fn keep_best(branches: &mut Vec<(f32, u16, u16)>) -> f32 {
    let worst = branches
        .select_nth_unstable_by(MAX_PATHS - 1, |a, b| a.0.total_cmp(&b.0))
        .1
        .0;
    branches.truncate(MAX_PATHS);
    worst
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::dsp::kernels::add_scaled;
    use crate::dsp::random::{complex_normal, seeded};
    use crate::dsp::{CARRIERS, Row};
    use crate::phy::interference::Interference;
    use crate::receiver::signature::model::Signature;
    use crate::receiver::signature::model::tests::{flat, unit_noise};
    use crate::scheme::codebook::{Codebook, Codewords};

    #[test]
    fn three_devices_on_two_antennas_get_the_list_that_trying_every_answer_gives() {
        let codebook = Codebook::new(Codewords::Gaussian, 5, 4).unwrap();
        for has_burst in [false, true] {
            let mut rng = seeded(&[67]);
            let signatures =
                [0.1, -0.2, 0.0].map(|cfo| Signature::new(flat(2, 1.5, &mut rng), cfo, 6));
            let mut grid = unit_noise(2, 6, &mut rng);
            let interferer = flat(2, 30.0 * f32::from(has_burst), &mut rng);
            for symbol in grid.symbols_mut().skip(4) {
                add_scaled(
                    symbol,
                    &Row::from_fn(|_| complex_normal(&mut rng)),
                    &interferer,
                );
            }
            let noise = Interference::estimate(&grid);
            for signature in &signatures {
                let word = codebook
                    .codeword(rng.random_range(0..4))
                    .iter()
                    .map(|entry| entry * 5f32.sqrt());
                let sent = std::iter::once(Complex32::ONE)
                    .chain(word)
                    .zip(signature.phasors());
                let sent = Vec::from_iter(sent.map(|(value, turn)| Row::splat(value * turn)));
                signature.channel.add_to(&mut grid, 1.0, &sent);
            }
            let problem = Problem::new(&codebook, &grid, &signatures, &noise);
            assert_eq!(problem.spans.len(), if has_burst { 5 } else { 1 });
            let sic = MmseSic::new(&problem);
            for lane in (0..CARRIERS).step_by(11) {
                let cost = |path: &Path| {
                    let (mut assignment, _) = sic.decide(&problem);
                    for (device, &level) in path.levels.iter().enumerate() {
                        problem.set(&mut assignment, device, lane, level);
                    }
                    problem.fit(&assignment).cost[lane]
                };
                let paths = Tree::new(&problem, &sic).search(lane, f32::MAX);
                assert_eq!(paths.len(), 4 * 4 * 4);
                let offset = cost(&paths[0]) - paths[0].metric;
                assert!(
                    paths
                        .iter()
                        .all(|path| (cost(path) - path.metric - offset).abs() < 0.1)
                );
                assert!(paths.is_sorted_by_key(|path| path.metric));
            }
        }
    }
}
