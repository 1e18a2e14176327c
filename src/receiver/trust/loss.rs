//! What a wrong codeword costs.
//!
//! The unit is one device on a random level, which adds range²/6K² to a value's squared error. A move
//! by d of Q − 1 levels costs 6(d/(Q − 1))² of them. Under vector quantization every move costs one.

use super::verdict::ExpectedLoss;
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Table};
use crate::waveform::format::Format;
use crate::waveform::mark;

/// A round is wrong at ten times the floor, which is this many times what `ok` tolerates on average.
const RUINOUS_MULTIPLE: f32 = 4.0;
/// This chance of such an error is enough to make a round suspect.
const TOLERABLE_RUIN_CHANCE: f32 = 0.005;
/// A slot's risk is not worth more work below this share of what is tolerable.
const NEGLIGIBLE_SHARE: f32 = 0.25;
/// Devices whose channels cancel can stray together to a level that nobody sent. This share covers equal values, 40 on 8 antennas.
const STRAY_GUESS_SHARE: f32 = 0.005;
/// Past this, undoing the shrinkage would divide by next to nothing.
const MAX_UNKNOWN_SHARE: f32 = 0.9;

pub struct Loss {
    /// Per squared level, where levels have an order.
    scale: Option<f32>,
    levels: usize,
    tolerable_risk: f32,
    /// Over the whole round.
    budget: f32,
}

impl Loss {
    pub fn new(format: &Format, devices: usize) -> Self {
        let is_ordered = format.alphabet.is_ordered();
        let tolerable_risk = format.tolerable_risk(devices);
        let scale = is_ordered.then(|| 6.0 / ((format.codebook.levels - 1) as f32).powi(2));
        Self {
            scale,
            levels: format.codebook.levels,
            tolerable_risk,
            budget: tolerable_risk * format.slots() as f32,
        }
    }

    pub fn negligible_risk(&self) -> f32 {
        NEGLIGIBLE_SHARE * self.tolerable_risk
    }

    /// The loss plus a penalty for ruining the round, which grows as its cube up to the ruinous loss,
    /// so that small errors pay next to none.
    #[inline(always)]
    fn risk_of(&self, loss: f32) -> f32 {
        let ruin = loss / (RUINOUS_MULTIPLE * self.budget);
        loss + if ruin < 1.0 { ruin * ruin * ruin } else { 1.0 } * self.budget
            / TOLERABLE_RUIN_CHANCE
    }

    /// Where levels have no order, this only tells codewords apart.
    #[inline(always)]
    fn position(&self, codeword: usize) -> f32 {
        match self.scale {
            Some(_) => mark::position(codeword, self.levels),
            None => codeword as f32,
        }
    }

    /// Σ p(q) · loss(`answer`, q) over a device's posterior `belief` p.
    pub fn expected(&self, belief: &[Lanes], answer: Lanes) -> ExpectedLoss {
        self.expected_at(belief, answer.map(|own| self.position(own as usize)))
    }

    fn expected_at(&self, belief: &[Lanes], position: Lanes) -> ExpectedLoss {
        vectorized! {
            let mut expected = ExpectedLoss::ZERO;
            for (other, &chance) in belief.iter().enumerate() {
                let shift = position - Lanes::splat(self.position(other));
                let loss = match self.scale {
                    Some(scale) => shift * shift * scale,
                    None => (shift * shift).min(Lanes::splat(1.0)),
                };
                expected.variance += chance * loss;
                expected.risk += chance * loss.map(#[inline(always)] |loss| self.risk_of(loss));
            }
            expected
        }
    }

    /// The risk and the variance of moving devices from one level to another. A swap changes no count, and costs nothing.
    pub fn of_moves(&self, moves: impl Iterator<Item = (usize, usize)>) -> (f32, f32) {
        let (mut from, mut to): (Vec<usize>, Vec<usize>) = moves.unzip();
        [&mut from, &mut to]
            .into_iter()
            .for_each(|levels| levels.sort_unstable());
        let total =
            |codewords: &[usize]| codewords.iter().map(|&own| self.position(own)).sum::<f32>();
        let shift = total(&from) - total(&to);
        let loss = self.scale.map_or(
            from.iter().zip(&to).filter(|(from, to)| from != to).count() as f32,
            |scale| scale * shift * shift,
        );
        // The histogram is wrong even where the mean is not.
        (self.risk_of(loss).max(f32::from(from != to)), loss)
    }

    /// The variance of answering with the mean of each device's belief.
    pub fn of_means(&self, beliefs: &Table<Lanes>) -> Lanes {
        let mut variance = Lanes::ZERO;
        let mut sum = Lanes::ZERO;
        for belief in beliefs.lines() {
            let levels = belief.iter().enumerate();
            let mean = Lanes::total(levels.map(|(level, &chance)| chance * self.position(level)));
            variance += self.expected_at(belief, mean).variance;
            sum += mean;
        }
        variance + self.of_shrinkage(sum, variance, beliefs.len())
    }

    /// The squared bias: posterior means all shrink towards the middle level, so their errors add coherently.
    /// `sum` is of the means, and `variance` of their losses.
    fn of_shrinkage(&self, sum: Lanes, variance: Lanes, devices: usize) -> Lanes {
        let Some(scale) = self.scale else {
            return Lanes::ZERO;
        };
        let middle = devices as f32 * (6.0 / scale).sqrt() / 2.0;
        // Knowing nothing of a device loses half a unit.
        let unknown_share =
            variance.map(|variance| (2.0 * variance / devices as f32).min(MAX_UNKNOWN_SHARE));
        sum.zip(unknown_share, |sum, unknown| {
            scale * ((sum - middle) * unknown / (1.0 - unknown)).powi(2)
        })
    }

    /// The loss of so many `devices` on levels that are drawn from their slot's `counts`.
    pub fn of_guesses(&self, devices: Lanes, counts: &[Lanes]) -> ExpectedLoss {
        let scale = Lanes::total(counts.iter().copied()).recip();
        let shares = Vec::from_iter(counts.iter().map(|&count| count * scale));
        let levels = shares.iter().enumerate();
        let of_one = if self.scale.is_some() {
            let mean = Lanes::total(levels.map(|(level, &share)| share * self.position(level)));
            self.expected_at(&shares, mean).variance * 2.0
        } else {
            Lanes::splat(1.0) - Lanes::total(shares.iter().map(|&share| share * share))
        };
        let variance = devices * (of_one + Lanes::splat(STRAY_GUESS_SHARE));
        ExpectedLoss {
            risk: variance.map(|loss| self.risk_of(loss)),
            variance,
        }
    }

    /// The loss of so many devices on random levels.
    pub fn of_misplaced(&self, devices: Lanes) -> ExpectedLoss {
        ExpectedLoss {
            risk: devices.map(|count| self.risk_of(2.0 * count).max(count)),
            variance: devices,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::waveform::format::tests::header;

    #[test]
    fn a_swap_costs_nothing_and_other_counts_with_the_same_sum_still_carry_risk() {
        let loss = Loss::new(&header(0, 0).format, 10);
        assert_eq!(loss.of_moves([(0, 3), (3, 0)].into_iter()), (0.0, 0.0));
        assert_eq!(loss.of_moves([(0, 2), (3, 1)].into_iter()), (1.0, 0.0));
        let (risk, variance) = loss.of_moves([(0, 2), (3, 2)].into_iter());
        assert!(risk == 1.0 && (variance - 6.0 / 961.0).abs() < 1e-7);
        let (risk, variance) = loss.of_moves([(0, 31)].into_iter());
        assert!((variance - 6.0).abs() < 1e-5 && risk > 5.0 * variance);
    }
}
