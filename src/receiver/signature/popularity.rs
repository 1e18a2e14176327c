//! A prior for each device's level, from what the other devices in its slot seem to send (empirical Bayes).
//!
//! Real values agree, and a flat prior would pull the mean of uncertain devices to the middle of the range.
//! With a symmetric Dirichlet prior on a slot's histogram, the chance of level q is in proportion to α + n_q.

use crate::dsp::kernels::sum_of_squares;
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Table};

/// Even where all others agree, a level that none of them sends keeps this weight.
const MIN_CONCENTRATION: f32 = 0.05;

#[derive(Default)]
pub struct Popularity {
    /// n_q, over all devices.
    counts: Vec<Lanes>,
    /// α.
    concentration: f32,
}

impl Popularity {
    /// `beliefs` are per device and level.
    pub fn learn(&mut self, beliefs: &Table<Lanes>) {
        let levels = beliefs[0].len() as f32;
        let devices = beliefs.len() as f32;
        let counts = &mut self.counts;
        counts.clear();
        counts.resize(beliefs[0].len(), Lanes::ZERO);

        vectorized! {
            for belief in beliefs.lines() {
                counts.iter_mut().zip(belief).for_each(#[inline(always)] |(count, &chance)| *count += chance);
            }
        }
        let [own, all] = [beliefs.cells(), counts].map(sum_of_squares);
        // Two devices share a level with the chance c = (α + 1)/(Qα + 1), so α = (1 − c)/(Qc − 1). Beliefs that are
        // still flat show only a part of Qc − 1, about as much as they are sure.
        let excess = levels * (all - own).mean() / (devices * (devices - 1.0)).max(1.0) - 1.0;
        let sureness = (levels * own.mean() / devices - 1.0) / (levels - 1.0);
        let excess = (excess / sureness).max(f32::EPSILON);
        self.concentration = ((1.0 - (1.0 + excess) / levels) / excess).max(MIN_CONCENTRATION);
    }

    /// Multiplies a device's `likelihood` by the prior, which leaves out its own `last` belief, and makes it add up to 1.
    pub fn weigh(&self, likelihood: &mut [Lanes], last: &[Lanes]) {
        vectorized! {
            for ((chance, &count), &own) in likelihood.iter_mut().zip(&self.counts).zip(last) {
                *chance = *chance * ((count - own).at_least(0.0) + Lanes::splat(self.concentration));
            }
            let scale = Lanes::total(likelihood.iter().copied()).recip();
            likelihood.iter_mut().for_each(#[inline(always)] |chance| *chance = *chance * scale);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a device that has heard nothing comes to believe, among others that are sure of these levels of eight.
    fn believed(others: &[usize]) -> Vec<f32> {
        let sure = |&sent: &usize| {
            Vec::from_iter((0..8).map(|level| Lanes::splat(f32::from(level == sent))))
        };
        let flat = vec![Lanes::splat(0.125); 8];
        let mut beliefs = Table::default();
        others
            .iter()
            .map(sure)
            .chain([flat.clone()])
            .for_each(|own| beliefs.push(&own));
        let mut belief = flat.clone();
        let mut popularity = Popularity::default();
        popularity.learn(&beliefs);
        popularity.weigh(&mut belief, &flat);
        belief.iter().map(|chance| chance[0]).collect()
    }

    #[test]
    fn devices_that_agree_sway_another_and_devices_that_scatter_do_not() {
        let swayed = believed(&[3; 20]);
        assert!((swayed[3] - 20.05 / 20.4).abs() < 1e-4, "{swayed:?}");
        let unmoved = believed(&[0, 1, 2, 3, 4, 5, 6, 6]);
        assert!(
            unmoved.iter().all(|chance| (chance - 0.125).abs() < 1e-4),
            "{unmoved:?}"
        );
    }
}
