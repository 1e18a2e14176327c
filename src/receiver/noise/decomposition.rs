//! Estimates the noise from a residual: it splits that into its strong directions and the rest, and turns their
//! powers into the weights of [`Interference`].

use std::borrow::Cow;

use super::direction::{Direction, MAX_BEAMS, Sharing};
use super::interference::{Interference, weight_of};
use super::levels::NOISE_MARGIN;
use super::prefix::PrefixNoise;
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::kernels::energy;
use crate::dsp::simd::vectorized;
use crate::dsp::{
    CARRIERS, Grid, Lanes, Row, Table, lower_quartile, max_power, mean_square, median,
};

/// A cell's power is a mean over so many neighbours to each side, in time and in frequency.
const SMOOTHING_CELLS: usize = 3;
/// The share of an interferer that its echoes put into other directions. With [`EVIDENCE_MARGIN`],
/// up to −25 dB is allowed, as in an office.
const ECHO_SHARE: f32 = 0.001;
/// A smoothed cell stays below this times the mean power in all but one of a thousand.
const EVIDENCE_MARGIN: f32 = 3.5;

/// The model of a grid that holds no device: its principal components, while they pass the Marchenko–Pastur edge.
/// The weights are against the grid's own floor, so noise that is only louder than was thought stays white.
pub fn estimate(residual: &Grid) -> Interference {
    Decomposition::new(residual, &Table::default()).weights(0, &[])
}

/// The decision-directed estimate, from the `residual` of a block whose antennas have been multiplied by `gains`.
///
/// A wrong codeword or channel leaves power too, and whitening that would hide it. So only the directions that
/// the `prefix` has shown are weighted freely. The others may hold what is `expected` on each subcarrier, the
/// echoes of those, and what else the prefix holds.
pub fn estimate_in_block(
    residual: &Grid,
    prefix: &PrefixNoise,
    gains: &[f32],
    expected: Lanes,
) -> Interference {
    let known = Interference::from_prefix(prefix, gains, residual.symbol_count()).steerings;
    let parts = Decomposition::new(residual, &known);
    let (shown, others) = parts.powers.split_at(known.len());
    let total = |beams: &[Vec<Lanes>], symbol: usize| {
        Lanes::total(beams.iter().map(|powers| powers[symbol]))
    };
    let power_gain = mean_square(gains);
    // Wrong codewords leave as much in every symbol, so a rise over time is not theirs. A moving channel's prediction gives one.
    let unshown = |symbol: usize| {
        median(&(total(others, symbol) + parts.rest[symbol] * parts.dimensions as f32).0)
    };
    let totals = Vec::from_iter((0..residual.symbol_count()).map(unshown));
    let quiet = lower_quartile(&totals);
    let limit = |symbol: usize| {
        let rise = (totals[symbol] - NOISE_MARGIN * quiet).max(0.0);
        let remainder = prefix.remainders.get(symbol).copied().unwrap_or(0.0);
        let unseen = (remainder * power_gain - NOISE_MARGIN).max(0.0) * gains.len() as f32;

        let echoes = total(shown, symbol) * ECHO_SHARE;
        (expected + echoes + Lanes::splat(unseen)) * EVIDENCE_MARGIN
            + Lanes::splat(rise + parts.floor)
    };
    let limits = Vec::from_iter((0..residual.symbol_count()).map(limit));
    parts.weights(known.len(), &limits)
}

/// A residual, split into beams and the rest.
struct Decomposition {
    steerings: Table<Row>,
    /// |aᴴy|² in each cell, for each beam.
    powers: Vec<Vec<Lanes>>,
    /// Each cell's mean power in the directions that are left, and their number.
    rest: Vec<Lanes>,
    dimensions: usize,
    /// The power of a clear cell.
    floor: f32,
}

impl Decomposition {
    /// The first beams are the `known` ones.
    fn new(residual: &Grid, known: &Table<Row>) -> Self {
        let mut rest = Cow::Borrowed(residual);
        let mut parts = Self {
            steerings: Table::default(),
            powers: Vec::new(),
            rest: Vec::new(),
            dimensions: residual.antennas(),
            floor: 1.0,
        };
        loop {
            let dimensions = parts.dimensions;
            let beams = parts.powers.len();
            let per_dimension =
                |symbol: &[Row]| energy(symbol) * (dimensions.max(1) as f32).recip();
            parts.rest = rest.symbols().map(per_dimension).collect();
            if dimensions > 0 {
                parts.floor = floor_of(&parts.rest, dimensions);
            }
            let direction = match known.lines().nth(beams) {
                Some(steering) => Direction::along(&rest, steering.to_vec(), &[]),
                None if dimensions > 1 && beams < MAX_BEAMS => parts.principal_component(&rest),
                None => return parts,
            };
            let powers = direction.powers();
            if beams >= known.len()
                && !stands_out(&powers, parts.floor, |cells| {
                    noise_ceiling(dimensions, cells)
                })
            {
                return parts;
            }
            direction.remove_from(rest.to_mut());
            parts.dimensions = dimensions.saturating_sub(1);
            parts.steerings.push(&direction.steering);
            parts.powers.push(powers);
        }
    }

    /// The strongest direction of `grid`, which the earlier beams have been taken out of.
    ///
    /// One direction for the whole band is known best. A subcarrier takes its own only where that holds more than
    /// fitting to noise would gain: for a tone from another place, or an interferer with long echoes.
    fn principal_component(&self, grid: &Grid) -> Direction {
        let earlier = self.steerings.cells();
        let mut shared = Direction::strongest(grid, &self.rest, earlier);
        let all = Lanes::total(self.rest.iter().copied()) * self.dimensions as f32;
        let entries = self.rest.len() * self.dimensions;
        if max_power(&all.0)
            < NOISE_MARGIN * self.floor * noise_ceiling(1, entries) * entries as f32
        {
            return shared;
        }
        let own = shared
            .clone()
            .refined(grid, earlier, Sharing::EachLane, |_| {});

        let left = (all - energy(&own.series)) * ((self.dimensions - 1) as f32).recip();
        let chance = left * (noise_ceiling(self.dimensions, own.series.len()) - 1.0);
        let is_own = (energy(&own.series) - energy(&shared.series))
            .zip(chance, |gain, chance| f32::from(gain > chance));
        let is_shared = Lanes::splat(1.0) - is_own;
        let rows = shared.steering.iter_mut().chain(&mut shared.series);
        vectorized! {
            for (shared, &own) in rows.zip(own.steering.iter().chain(&own.series)) {
                *shared = *shared * is_shared + own * is_own;
            }
        }
        shared
    }

    /// w = floor / smoothed power. Except along the first `known` beams, the power is capped by `limits`, if there are any.
    fn weights(&self, known: usize, limits: &[Lanes]) -> Interference {
        let mut noise = Interference::default();
        let is_uneven = || {
            stands_out(&self.rest, self.floor, |cells| {
                noise_ceiling(1, cells * self.dimensions)
            })
        };
        if !self.floor.is_normal() || (self.powers.is_empty() && !is_uneven()) {
            return noise;
        }
        let weights = |powers: &[Lanes], limits: &[Lanes]| {
            let mut smooth = smoothed(powers);
            vectorized! {
                for (symbol, power) in smooth.iter_mut().enumerate() {
                    let capped = if limits.is_empty() { *power } else { power.min(limits[symbol]) };
                    *power = weight_of(capped * self.floor.recip());
                }
            }
            smooth
        };
        let is_clear =
            |weights: &[Lanes]| weights.iter().all(|weight| *weight == Lanes::splat(1.0));
        let rest = weights(&self.rest, limits);
        noise.weights.push(&rest);
        for (beam, (steering, powers)) in self.steerings.lines().zip(&self.powers).enumerate() {
            let own = weights(powers, if beam < known { &[] } else { limits });
            if own != rest {
                noise.steerings.push(steering);
                noise.weights.push(&own);
            }
        }
        if noise.steerings.is_empty() && is_clear(&rest) {
            noise.weights.clear();
        }
        noise
    }
}

/// The power of a clear cell, if a quarter of the symbols are clear on half of their subcarriers. Each of `powers`
/// is a mean over n `dimensions`, so its median lies at (1 − 1/9n)³ of its mean (Wilson and Hilferty).
fn floor_of(powers: &[Lanes], dimensions: usize) -> f32 {
    let medians: Vec<f32> = powers.iter().map(|symbol| median(&symbol.0)).collect();
    lower_quartile(&medians) / (1.0 - 1.0 / (9 * dimensions) as f32).powi(3)
}

/// Whether the mean of `powers` over all cells, over one symbol or over one subcarrier is more than noise would
/// give. `ceiling` is that limit for a mean over so many cells, against the `floor`.
fn stands_out(powers: &[Lanes], floor: f32, ceiling: impl Fn(usize) -> f32) -> bool {
    let exceeds = |mean: f32, cells: usize| mean > NOISE_MARGIN * floor * ceiling(cells);
    let symbols = powers.len();
    let lanes = Lanes::total(powers.iter().copied()) * (symbols as f32).recip();
    let loudest_symbol = powers
        .iter()
        .map(|symbol| symbol.mean())
        .fold(0.0, f32::max);
    exceeds(lanes.mean(), symbols * CARRIERS)
        || exceeds(loudest_symbol, CARRIERS)
        || exceeds(max_power(&lanes.0), symbols)
}

/// Estimates each cell's mean power from its one sample |y|² and those of its neighbours.
///
/// Nearby, the power is taken to be a profile in time times one in frequency: p = F · T/B, with F its mean
/// along frequency, T along time, and B along both. So a burst stays in its symbols, and a tone on its subcarriers.
fn smoothed(powers: &[Lanes]) -> Vec<Lanes> {
    let around = |index: usize, count: usize| {
        index.saturating_sub(SMOOTHING_CELLS)..count.min(index + SMOOTHING_CELLS + 1)
    };
    let shares = Lanes::from_fn(|lane| (around(lane, CARRIERS).len() as f32).recip());
    vectorized! {
        let mut along_frequency = Vec::with_capacity(powers.len());
        for symbol in powers {
            let mut padded = [0.0; CARRIERS + 2 * SMOOTHING_CELLS];
            padded[SMOOTHING_CELLS..][..CARRIERS].copy_from_slice(&symbol.0);
            let shifted = padded.array_windows::<CARRIERS>().map(#[inline(always)] |lanes| Lanes(*lanes));
            along_frequency.push(Lanes::total(shifted) * shares);
        }
        let mut smooth = Vec::with_capacity(powers.len());
        for (symbol, &frequency) in along_frequency.iter().enumerate() {
            let near = around(symbol, powers.len());
            let time = Lanes::total(powers[near.clone()].iter().copied());
            let both = Lanes::total(along_frequency[near.clone()].iter().copied());
            let separable = frequency * time / both.at_least(f32::MIN_POSITIVE);
            // In a burst of one symbol that is the cell's own sample, which may be small by chance.
            smooth.push(separable.max(frequency.min(time * (near.len() as f32).recip())));
        }
        smooth
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::dsp::random::seeded;
    use crate::receiver::noise::interference::tests::{SYMBOLS, add_source, noise};

    /// Of a symbol and a subcarrier.
    type IsHit<'a> = &'a dyn Fn(usize, usize) -> bool;

    #[test]
    fn noise_is_white_at_any_level_on_any_array() {
        let mut rng = seeded(&[60]);
        for antennas in [1, 2, 8, 64] {
            for gain in [0.1, 1.0, 3.0] {
                let grid = noise(antennas, &mut rng).scaled(&vec![gain; antennas]);
                assert!(estimate(&grid).is_white(), "{antennas}");
            }
        }
    }

    #[test]
    fn a_burst_a_tone_and_a_steady_source_are_whitened_and_clear_cells_keep_their_weight() {
        let mut rng = seeded(&[61]);
        let burst = |symbol: usize, _| (9..13).contains(&symbol);
        let tone = |_, lane: usize| lane == 30;
        let cases: [(usize, IsHit); 5] = [
            (1, &burst),
            (2, &burst),
            (2, &tone),
            (8, &tone),
            (4, &|_, _| true),
        ];
        for (antennas, is_hit) in cases {
            let mut grid = noise(antennas, &mut rng);
            add_source(&mut grid, &mut rng, is_hit);
            let model = estimate(&grid);
            let power = model.whiten(&grid).mean_power();
            // It is a little under 1, since noise that is loud by chance is weighted down too.
            assert!((0.7..1.2).contains(&power), "{antennas}: {power}");
            assert_eq!(model.steerings.len(), usize::from(antennas > 1));
            let weights = model.weights.lines().last().unwrap();
            let cells =
                (0..SYMBOLS).flat_map(|symbol| (0..CARRIERS).map(move |lane| (symbol, lane)));
            let agree = cells
                .filter(|&(symbol, lane)| (weights[symbol][lane] < 0.1) == is_hit(symbol, lane));
            assert!(agree.count() > SYMBOLS * CARRIERS * 98 / 100, "{antennas}");
        }
    }

    #[test]
    fn what_only_the_decisions_leave_is_not_whitened_unless_it_was_expected() {
        let mut rng = seeded(&[62]);
        let mut grid = noise(8, &mut rng);
        add_source(&mut grid, &mut rng, |symbol, lane| symbol > 0 && lane == 5);
        let left = |expected: f32| {
            let model = estimate_in_block(
                &grid,
                &PrefixNoise::default(),
                &[1.0; 8],
                Lanes::splat(expected),
            );
            energy(model.whiten(&grid).rows())[5] / grid.rows().len() as f32
        };
        assert!(left(0.0) > 300.0 && left(1e4) < 1.3);
    }
}
