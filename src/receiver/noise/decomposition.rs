//! Splits a residual into its strong directions and the rest, and turns their powers into the weights of [`Interference`].

use std::borrow::Cow;

use super::interference::{Beam, Interference};
use super::levels::NOISE_MARGIN;
use super::prefix::MAX_BEAMS;
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::kernels::{add_scaled, correlate, correlate_each, energy, scale};
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Grid, Lanes, POWER_ITERATIONS, Row, lower_quartile, max_power, median};

/// A cell's power is a mean over so many neighbours to each side, in time and in frequency.
const SMOOTHING_CELLS: usize = 3;
/// That mean scatters by half in noise alone, so a cell counts as clear up to two deviations above the floor.
const MIN_CELL_RISE: f32 = 2.0;

/// What a residual holds in one direction.
pub struct Component {
    steering: Vec<Row>,
    /// |aᴴy|² in each cell.
    pub powers: Vec<Lanes>,
}

/// A residual, split into beams and the rest.
pub struct Decomposition {
    pub beams: Vec<Component>,
    /// Each cell's mean power in the directions that are left, and their number.
    pub rest: Vec<Lanes>,
    pub dimensions: usize,
    /// The power of a clear cell.
    pub floor: f32,
}

impl Decomposition {
    /// The first beams are the `known` ones.
    pub fn new(residual: &Grid, known: &[Beam]) -> Self {
        let mut rest = Cow::Borrowed(residual);
        let mut parts = Self {
            beams: Vec::new(),
            rest: Vec::new(),
            dimensions: residual.antennas(),
            floor: 1.0,
        };
        loop {
            let dimensions = parts.dimensions;
            let per_dimension =
                |symbol: &[Row]| energy(symbol) * (dimensions.max(1) as f32).recip();
            parts.rest = rest.symbols().map(per_dimension).collect();
            if dimensions > 0 {
                parts.floor = floor_of(&parts.rest, dimensions);
            }
            let (steering, series) = match known.get(parts.beams.len()) {
                Some(Beam { steering, .. }) => (
                    steering.clone(),
                    correlate_each(rest.rows(), &[steering]).remove(0),
                ),
                None if dimensions > 1 && parts.beams.len() < MAX_BEAMS => {
                    parts.principal_component(&rest)
                }
                None => return parts,
            };
            let powers = series_powers(&series);
            if parts.beams.len() >= known.len()
                && !stands_out(&powers, parts.floor, |cells| {
                    noise_ceiling(dimensions, cells)
                })
            {
                return parts;
            }
            for (symbol, &value) in rest.to_mut().symbols_mut().zip(&series) {
                add_scaled(symbol, &(value * -1.0), &steering);
            }
            parts.dimensions -= 1;
            parts.beams.push(Component { steering, powers });
        }
    }

    /// w = floor / smoothed power. Except along the first `known` beams, the power is capped by `limits`, if there are any.
    pub fn weights(&self, known: usize, limits: &[Lanes]) -> Interference {
        let is_uneven = || {
            stands_out(&self.rest, self.floor, |cells| {
                noise_ceiling(1, cells * self.dimensions)
            })
        };
        if !self.floor.is_normal() || (self.beams.is_empty() && !is_uneven()) {
            return Interference::default();
        }
        let weights = |powers: &[Lanes], limits: &[Lanes]| {
            let mut smooth = smoothed(powers);
            for (power, &limit) in smooth.iter_mut().zip(limits) {
                *power = power.min(limit);
            }
            Vec::from_iter(
                smooth
                    .iter()
                    .map(|&power| vectorized! { weight_of(power * self.floor.recip()) }),
            )
        };
        let beam = |(index, beam): (usize, &Component)| Beam {
            steering: beam.steering.clone(),
            weights: weights(&beam.powers, if index < known { &[] } else { limits }),
        };
        let is_clear =
            |weights: &[Lanes]| weights.iter().all(|weight| *weight == Lanes::splat(1.0));
        let mut beams: Vec<Beam> = self.beams.iter().enumerate().map(beam).collect();
        let rest = weights(&self.rest, limits);
        if is_clear(&rest) {
            beams.retain(|beam| !is_clear(&beam.weights));
            if beams.is_empty() {
                return Interference::default();
            }
        }
        Interference { beams, rest }
    }
}

fn series_powers(series: &[Row]) -> Vec<Lanes> {
    vectorized! { series.iter().map(#[inline(always)] |value| value.power()).collect() }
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

impl Decomposition {
    /// The strongest direction a of `grid`, which the earlier beams have been taken out of, and aᴴy in each cell.
    ///
    /// One direction for the whole band is known best. A subcarrier takes its own only where that holds more than
    /// fitting to noise would gain: for a tone from another place, or an interferer with long echoes.
    fn principal_component(&self, grid: &Grid) -> (Vec<Row>, Vec<Row>) {
        let Self {
            beams,
            rest: powers,
            dimensions,
            floor,
        } = self;
        let all = Lanes::total(powers.iter().copied()) * *dimensions as f32;
        let lane = (0..CARRIERS)
            .max_by(|&a, &b| all[a].total_cmp(&all[b]))
            .unwrap_or(0);
        let symbol = (0..powers.len())
            .max_by(|&a, &b| powers[a][lane].total_cmp(&powers[b][lane]))
            .unwrap_or(0);
        let loudest = grid
            .symbol(symbol)
            .iter()
            .map(|row| Row::splat(row.get(lane)));
        let earlier = &Vec::from_iter(beams.iter().map(|beam| &beam.steering[..]));
        let (mut steering, mut series) = power_iteration(grid, loudest.collect(), earlier, |row| {
            Row::splat(row.sum())
        });
        let entries = powers.len() * dimensions;
        if all[lane] < NOISE_MARGIN * floor * noise_ceiling(1, entries) * entries as f32 {
            return (steering, series);
        }
        let (own_steering, own_series) =
            power_iteration(grid, steering.clone(), earlier, |row| row);

        let left = (all - energy(&own_series)) * ((dimensions - 1) as f32).recip();
        let chance = left * (noise_ceiling(*dimensions, series.len()) - 1.0);
        let is_own = (energy(&own_series) - energy(&series))
            .zip(chance, |gain, chance| f32::from(gain > chance));
        let is_shared = Lanes::splat(1.0) - is_own;
        for (shared, &own) in steering
            .iter_mut()
            .zip(&own_steering)
            .chain(series.iter_mut().zip(&own_series))
        {
            *shared = vectorized! { *shared * is_shared + own * is_own };
        }
        (steering, series)
    }
}

/// a ← Σ y · (aᴴy)*, normalized; it gives a and aᴴy. `pool` may add up the subcarriers, for one a across the band.
fn power_iteration(
    grid: &Grid,
    mut steering: Vec<Row>,
    earlier: &[&[Row]],
    pool: impl Fn(Row) -> Row,
) -> (Vec<Row>, Vec<Row>) {
    let seen_from = |steering: &mut [Row]| {
        orthonormalize(steering, earlier);
        correlate_each(grid.rows(), &[steering]).remove(0)
    };
    for _ in 0..POWER_ITERATIONS {
        let series = seen_from(&mut steering);
        steering.fill(Row::ZERO);
        for (symbol, value) in grid.symbols().zip(&series) {
            add_scaled(&mut steering, &vectorized! { value.conj() }, symbol);
        }
        steering.iter_mut().for_each(|row| *row = pool(*row));
    }
    let series = seen_from(&mut steering);
    (steering, series)
}

/// Gram–Schmidt, on every subcarrier. Twice, so that what rounding leaves along a beam is not scaled up.
pub fn orthonormalize(steering: &mut [Row], earlier: &[&[Row]]) {
    for _ in 0..=earlier.len().min(1) {
        for other in earlier {
            let overlap = correlate(steering, other);
            add_scaled(steering, &(overlap * -1.0), other);
        }
        let energy = energy(steering);
        scale(
            steering,
            &vectorized! { energy.at_least(f32::MIN_POSITIVE).map(f32::sqrt).recip() },
        );
    }
}

#[inline(always)]
pub fn weight_of(rise: Lanes) -> Lanes {
    rise.map(|rise| {
        if rise > MIN_CELL_RISE {
            rise.recip()
        } else {
            1.0
        }
    })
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
