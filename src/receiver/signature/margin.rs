//! How sure an answer is, from its residual alone.
//!
//! A wrong codeword, or a wrong pair, adds to its slot's residual at least an energy that follows from the channels
//! and the codebook. Where that is far more than the slot holds beyond noise, no search could find a better answer.

use super::assignment::Problem;
use super::disturbance::noise_ceiling;
use super::model::Signature;
use super::notch::Notch;
use crate::dsp::kernels::{add_scaled, correlate};
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Row, median};

/// A wrong answer passes if its noise is this many deviations below the mean: once in 30,000.
const DEVIATIONS: f32 = 4.0;
/// Three devices on so few antennas hide each other's errors better than any pair does.
const FEWEST_DIRECTIONS: usize = 4;

/// How far apart the devices are, in some of the array's directions.
pub struct Geometry {
    directions: usize,
    /// The least energy by which the signal changes if one device or two move by a unit distance.
    separation: Lanes,
}

impl Geometry {
    pub fn of(problem: &Problem) -> Self {
        Self::new(problem.grid.antennas(), &problem.overlap, problem.devices())
    }

    pub fn without(problem: &Problem, direction: &[Row]) -> Self {
        let along = |signature: &Signature| correlate(&signature.channel, direction);
        let (along, mut overlap): (Vec<Row>, _) = (
            problem.signatures.iter().map(along).collect(),
            problem.overlap.clone(),
        );
        for (row, own) in overlap.chunks_exact_mut(along.len()).zip(&along) {
            add_scaled(row, &(own.conj() * -1.0), &along);
        }
        Self::new(problem.grid.antennas() - 1, &overlap, problem.devices())
    }

    fn new(directions: usize, overlap: &[Row], devices: usize) -> Self {
        let separation = vectorized! {
            let mut least = Lanes::splat(f32::MAX);
            for a in 0..devices {
                let own = overlap[a * (devices + 1)].re;
                least = least.min(own);
                for b in 0..a {
                    let other = overlap[b * (devices + 1)].re;
                    let likeness = (overlap[a * devices + b].power() / (own * other)).map(f32::sqrt);
                    // In this order, the NaN of a channel that has no energy left is passed over.
                    least = ((Lanes::splat(1.0) - likeness) * (own + other)).min(least);
                }
            }
            least.at_least(0.0)
        };
        Self {
            directions,
            separation,
        }
    }
}

/// How far apart the codewords are, in some of the symbols.
pub struct Spacing {
    symbols: usize,
    /// Between the nearest two, as they are sent.
    squared_distance: f32,
}

impl Spacing {
    /// With a `notch`, for costs that leave out what lies along it.
    pub fn new(problem: &Problem, kept: &[bool], notch: Option<&Notch>) -> Self {
        let waveforms = notch.map_or(Vec::new(), |notch| notch.for_codewords(problem, kept));
        let symbols = kept.iter().filter(|&&is_kept| is_kept).count();
        Self {
            symbols: symbols.saturating_sub(notch.iter().len()),
            squared_distance: problem.codebook.length() as f32
                * problem.codebook.least_squared_distance(kept, &waveforms),
        }
    }
}

/// What tells a right answer from a wrong one.
pub struct Margin {
    /// In a slot: what noise alone costs.
    entries: f32,
    /// The least energy by which a wrong answer differs.
    distance: Lanes,
}

impl Margin {
    pub fn new(geometry: &Geometry, spacing: &Spacing) -> Self {
        let apart = if geometry.directions < FEWEST_DIRECTIONS {
            0.0
        } else {
            spacing.squared_distance
        };
        Self {
            entries: (geometry.directions * spacing.symbols) as f32,
            distance: geometry.separation * apart,
        }
    }

    /// In noise alone; or zero, where noise could cost as much by itself.
    fn least_wrong_cost(&self) -> Lanes {
        let entries = self.entries;
        let most_noise = noise_ceiling(entries as usize) * entries;
        self.distance.map(|distance| {
            let cost = entries + distance - DEVIATIONS * (entries + 2.0 * distance).sqrt();
            if cost > most_noise { cost } else { 0.0 }
        })
    }

    /// Whether noise alone costs less than a wrong answer in every slot.
    pub fn is_wide(&self) -> bool {
        !self.least_wrong_cost().0.contains(&0.0)
    }

    /// 1 in the slots where a wrong answer could cost so little. What is not noise may lie along a wrong answer,
    /// so it has to stay within half the way there.
    pub fn doubts(&self, cost: Lanes) -> Lanes {
        let usual = noise_ceiling(self.entries as usize) * median(&cost.0);
        let halfway = Lanes::splat(self.entries) + self.distance * 0.25;
        let limit = self.least_wrong_cost().min(halfway.at_least(usual));
        cost.zip(
            limit,
            |cost, limit| if cost.abs() < limit { 0.0 } else { 1.0 },
        )
    }
}

#[cfg(test)]
mod tests {
    use num_complex::Complex32;

    use super::*;

    #[test]
    fn a_device_that_has_no_energy_left_is_doubted_however_little_its_slot_costs() {
        for rounded_energy in [-1e-3, 0.0, 1e-3] {
            let mut overlap = [Row::splat(Complex32::new(1.0, 0.0)); 9];
            for (device, energy) in [rounded_energy, 900.0, 900.0].into_iter().enumerate() {
                overlap[4 * device].re = Lanes::splat(energy);
            }
            let distance = Geometry::new(7, &overlap, 3).separation * 25.0;
            let margin = Margin {
                entries: 175.0,
                distance,
            };
            assert_eq!(margin.doubts(Lanes::splat(100.0)), Lanes::splat(1.0));
        }
    }
}
