//! Least squares over counts that are real, non-negative and add up to the number of senders.

use ndarray::Array2;

use super::detector::{Detector, Observation};
use super::gram::Gram;
use crate::Result;
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Lanes, Row, as_lanes};
use crate::waveform::codebook::{Codebook, PerCodebook};

/// The quick number serves where 2L ≥ 1.5Q.
/// With fewer real equations only the constraints fix the answer, which converges slowly.
const QUICK_ITERATIONS: usize = 40;
const SLOW_ITERATIONS: usize = 200;

/// ẑ = argmin ‖y − Pz‖² over real z ≥ 0 with Σz = K, rounded to whole counts that still add up to K.
#[derive(Default)]
pub struct Constrained(PerCodebook<Solver>);

impl Detector for Constrained {
    fn detect(&mut self, observation: &Observation) -> Result<Array2<f32>> {
        let codebook = observation.codebook;
        let devices = observation.devices;
        let solver = self.0.get(codebook.id(), || Solver::new(codebook));
        Ok(observation.solve_in_lanes(|signal, _| {
            solver.counts(
                &signal
                    .iter()
                    .map(|&row| row * (devices as f32).recip())
                    .collect::<Vec<_>>(),
                devices,
            )
        }))
    }
}

pub struct Solver {
    gram: Gram,
    iterations: usize,
}

impl Solver {
    pub fn new(codebook: &Codebook) -> Self {
        let iterations = if 3 * codebook.levels() <= 4 * codebook.length() {
            QUICK_ITERATIONS
        } else {
            SLOW_ITERATIONS
        };
        Self {
            gram: Gram::new(codebook.real_matrix().clone()),
            iterations,
        }
    }

    /// The share of the devices on each codeword, by accelerated projected gradient (FISTA).
    pub fn shares(&self, signal: &[Row]) -> Vec<Lanes> {
        let target = self.gram.target(as_lanes(signal));
        let mut shares = vec![Lanes::ZERO; target.len()];
        let mut ahead = shares.clone();
        let mut pull = shares.clone();
        let mut scratch = Vec::new();
        for iteration in 0..self.iterations {
            self.gram.apply(&ahead, &mut pull, &mut scratch);
            // Nesterov's momentum, k/(k + 3).
            let momentum = iteration as f32 / (iteration as f32 + 3.0);
            vectorized! {
                for ((ahead, &pull), &target) in ahead.iter_mut().zip(&pull).zip(&target) {
                    *ahead = *ahead - pull + target;
                }
                let level = water_level(&ahead);
                for (ahead, share) in ahead.iter_mut().zip(&mut shares) {
                    let projected = (*ahead - level).at_least(0.0);
                    *ahead = projected + (projected - *share) * momentum;
                    *share = projected;
                }
            }
        }
        shares
    }

    pub fn counts(&self, signal: &[Row], senders: usize) -> Vec<Lanes> {
        round_to_total(&self.shares(signal), senders)
    }
}

/// The θ with Σ max(value − θ, 0) = 1, by Michelot's projection onto the simplex.
#[inline(always)]
fn water_level(values: &[Lanes]) -> Lanes {
    let mut level = Lanes::splat(f32::MIN);
    for _ in 0..6 {
        let mut sum = Lanes::splat(-1.0);
        let mut count = Lanes::ZERO;
        for &value in values {
            let above = value.zip(level, |value, level| if value > level { 1.0 } else { 0.0 });
            sum += value * above;
            count += above;
        }
        level = sum / count.at_least(1.0);
    }
    level
}

/// Whole counts that add up to `total`, by largest remainder.
pub fn round_to_total(shares: &[Lanes], total: usize) -> Vec<Lanes> {
    let scale = Lanes::total(shares.iter().copied()).at_least(1e-9).recip() * total as f32;
    let mut counts = vec![Lanes::ZERO; shares.len()];
    let mut remainders: Vec<(f32, usize)> = Vec::with_capacity(shares.len());
    for lane in 0..CARRIERS {
        remainders.clear();
        let mut missing = total;
        for (level, (share, count)) in shares.iter().zip(&mut counts).enumerate() {
            let exact = share[lane] * scale[lane];
            let whole = (exact as usize).min(missing);
            count[lane] = whole as f32;
            missing -= whole;
            remainders.push((exact - whole as f32, level));
        }
        let is_some = |&(remainder, _): &(f32, usize)| remainder > 0.0;
        // Most levels are empty, and need no sorting.
        if remainders.iter().copied().filter(is_some).count() >= missing {
            remainders.retain(is_some);
        }
        remainders.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        for &(_, level) in remainders.iter().cycle().take(missing) {
            counts[level][lane] += 1.0;
        }
    }
    counts
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::receiver::paper::detect::detector::tests::assert_recovers;
    use crate::waveform::codebook::Codewords;

    #[test]
    fn the_constraints_recover_counts_from_half_as_many_symbols_as_ista_needs() {
        assert_recovers(Constrained::default(), Codewords::Gaussian, 12);
    }

    proptest! {
        #![proptest_config(crate::seeded_cases(64))]

        #[test]
        fn rounding_keeps_the_total_and_moves_no_count_by_one(shares in prop::collection::vec(0.001f32..1.0, 2..40), total in 1usize..200) {
            let counts = round_to_total(&shares.iter().map(|&share| Lanes::splat(share)).collect::<Vec<_>>(), total);
            prop_assert_eq!(counts.iter().map(|count| count[7]).sum::<f32>(), total as f32);
            let scale = total as f32 / shares.iter().sum::<f32>();
            for (count, share) in counts.iter().zip(&shares) {
                prop_assert!((count[7] - share * scale).abs() < 1.001);
            }
        }
    }
}
