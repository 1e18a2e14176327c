//! The noise model: white noise, plus a few directions whose power varies over time and frequency.
//!
//! In symbol t, on subcarrier f, with the antennas scaled to equal noise, the inverse covariance is
//!
//! R⁻¹(t, f) = Σ_d w_d(t, f) · a_d a_dᴴ + w₀(t, f) · (I − Σ_d a_d a_dᴴ),
//!
//! for orthonormal beams a_d. A weight w is the noise over the power in that cell, so it is 1 in clear air. A burst,
//! a tone and a steady transmitter differ only in which weights are low. Combining with R⁻¹h is interference
//! rejection combining (IRC).

use std::borrow::Cow;

use super::direction::{MAX_BEAMS, orthonormalize};
use crate::dsp::kernels::{
    add_combination, add_scaled, correlate, correlate_each, energy, scale, scale_antennas,
};
use crate::dsp::simd::vectorized;
use crate::dsp::{Grid, Lanes, Row, Table, median};

/// The rest, and the beams of the frame's steady noise and of a block's prefixes.
pub const MAX_DIRECTIONS: usize = 1 + 2 * MAX_BEAMS;

/// A power scatters by half in noise alone, so a cell counts as clear up to two deviations above the floor.
const MIN_CELL_RISE: f32 = 2.0;

/// The default is white noise.
#[derive(Clone, Default)]
pub struct Interference {
    /// a_d: a line for each beam, with a row for each antenna.
    pub steerings: Table<Row>,
    /// A line for w₀ and then for each w_d, with the weights in each symbol. There are none in white noise.
    pub weights: Table<Lanes>,
    /// For each symbol, whether it has the frame's steady noise and no other. Empty if that is not known.
    pub is_steady: Vec<bool>,
}

/// The weight of a cell whose power is so many times the noise.
#[inline(always)]
pub fn weight_of(rise: Lanes) -> Lanes {
    rise.map(
        #[inline(always)]
        |rise| {
            if rise > MIN_CELL_RISE {
                rise.recip()
            } else {
                1.0
            }
        },
    )
}

impl Interference {
    pub fn is_white(&self) -> bool {
        self.weights.is_empty()
    }

    /// For antennas that are multiplied by these `factors`, which have to be near 1, since the weights stay.
    pub fn rescale(&mut self, factors: &[f32]) {
        scale_antennas(self.steerings.cells_mut(), factors);
        for beam in 0..self.steerings.len() {
            let [earlier, steering, _] = self.steerings.around_mut(beam);
            orthonormalize(steering, earlier);
        }
    }

    /// Each beam's steering and weights.
    pub fn beams(&self) -> impl Iterator<Item = (&[Row], &[Lanes])> {
        self.steerings.lines().zip(self.weights.lines().skip(1))
    }

    /// How many of an array's dimensions each line of [`Self::weights`] stands for.
    pub fn dimensions(&self, antennas: usize) -> impl Iterator<Item = usize> + Clone + use<> {
        std::iter::once(antennas.saturating_sub(self.steerings.len())).chain(std::iter::repeat(1))
    }

    /// a_dᴴy, with a line for each beam and a row for each symbol of `rows`.
    pub fn project(&self, rows: &[Row], antennas: usize, along: &mut Table<Row>) {
        let symbols = rows.len() / antennas;
        let along = along.reshape(self.steerings.len(), symbols);
        correlate_each(rows, self.steerings.cells(), antennas, along, symbols);
    }

    /// Multiplies one symbol's `rows` by the first of the `gains` outside the beams, and by one more along each.
    pub fn filter(&self, mut gains: impl Iterator<Item = Lanes>, rows: &mut [Row]) {
        let Some(rest) = gains.next() else {
            return;
        };
        // Most symbols are clear along most beams.
        for (steering, gain) in self
            .steerings
            .lines()
            .zip(gains)
            .filter(|&(_, gain)| gain != rest)
        {
            let part = correlate(rows, steering);
            add_scaled(
                rows,
                &vectorized! { part * ((gain - rest) / rest) },
                steering,
            );
        }
        if rest != Lanes::splat(1.0) {
            scale(rows, &rest);
        }
    }

    /// R^(−1/2) · y for one symbol's `rows`, where R has these `weights`.
    pub fn whiten_with(&self, weights: impl Iterator<Item = Lanes>, rows: &mut [Row]) {
        self.filter(
            weights.map(|weight| vectorized! { weight.map(f32::sqrt) }),
            rows,
        );
    }

    /// R^(−1/2) · y in every cell.
    pub fn whiten<'a>(&self, grid: &'a Grid) -> Cow<'a, Grid> {
        self.filtered(grid, |symbol, rows| {
            self.whiten_with(self.weights_in(symbol), rows)
        })
    }

    /// R⁻¹ · y in every cell.
    pub fn weigh<'a>(&self, grid: &'a Grid) -> Cow<'a, Grid> {
        self.filtered(grid, |symbol, rows| {
            self.filter(self.weights_in(symbol), rows)
        })
    }

    fn weights_in(&self, symbol: usize) -> impl Iterator<Item = Lanes> {
        self.weights.lines().map(move |weights| weights[symbol])
    }

    fn filtered<'a>(&self, grid: &'a Grid, filter: impl Fn(usize, &mut [Row])) -> Cow<'a, Grid> {
        let mut grid = Cow::Borrowed(grid);
        if !self.is_white() {
            for (symbol, rows) in grid.to_mut().symbols_mut().enumerate() {
                filter(symbol, rows);
            }
        }
        grid
    }

    /// uᴴR⁻¹v in one symbol, from the `plain` uᴴv and the parts of u and of v along each beam.
    #[inline(always)]
    pub fn product(&self, symbol: usize, plain: Row, along: impl Fn(usize) -> [Row; 2]) -> Row {
        if self.is_white() {
            return plain;
        }
        let rest = self.weights[0][symbol];
        let mut product = plain * rest;
        for beam in 0..self.steerings.len() {
            let [u, v] = along(beam);
            product += u.conj() * v * (self.weights[1 + beam][symbol] - rest);
        }
        product
    }

    /// yᴴR⁻¹y in one symbol, from the `plain` ‖y‖² and |a_dᴴy|² for each beam.
    #[inline(always)]
    pub fn energy(&self, symbol: usize, plain: Lanes, along: impl Fn(usize) -> Lanes) -> Lanes {
        if self.is_white() {
            return plain;
        }
        let rest = self.weights[0][symbol];
        let changes = (0..self.steerings.len()).map(
            #[inline(always)]
            |beam| along(beam) * (self.weights[1 + beam][symbol] - rest),
        );
        (plain * rest + Lanes::total(changes)).at_least(0.0)
    }

    /// The mean power of the whitened `grid`, whose parts `along` the beams are given.
    pub fn level(&self, grid: &Grid, along: &Table<Row>) -> f32 {
        let of_symbol = |(symbol, rows): (usize, &[Row])| {
            let plain = energy(rows);
            vectorized! { self.energy(symbol, plain, #[inline(always)] |beam| along[beam][symbol].power()).mean() }
        };
        grid.symbols().enumerate().map(of_symbol).sum::<f32>() / grid.rows().len() as f32
    }

    /// Σₜ g(t) · R⁻¹(t) · y(t), for the `series` g and a `grid` whose parts `along` the beams are given.
    pub fn weighted_sum(&self, grid: &Grid, along: &Table<Row>, mut series: Vec<Row>) -> Vec<Row> {
        let mut sum = vec![Row::ZERO; grid.antennas()];
        if let Some(rest) = self.weights.lines().next() {
            for ((steering, weights), along) in self.beams().zip(along.lines()) {
                let part = vectorized! {
                    let mut part = Row::ZERO;
                    for ((&gain, &value), (&own, &rest)) in series.iter().zip(along).zip(weights.iter().zip(rest)) {
                        part += gain * value * (own - rest);
                    }
                    part
                };
                add_scaled(&mut sum, &part, steering);
            }
            vectorized! { series.iter_mut().zip(rest).for_each(#[inline(always)] |(gain, &weight)| *gain = *gain * weight) };
        }
        add_combination(&mut sum, &series, grid.rows(), grid.antennas());
        sum
    }

    /// For each symbol, the power above the noise on an antenna, on its typical subcarrier.
    pub fn wideband_powers(&self, antennas: usize) -> impl Iterator<Item = f32> {
        let symbols = self.weights.lines().next().map_or(0, <[Lanes]>::len);
        (0..symbols).map(move |symbol| {
            if self.is_steady.get(symbol) == Some(&true) {
                return 0.0;
            }
            let excess = vectorized! {
                let directions = self.weights.lines().zip(self.dimensions(antennas));
                Lanes::total(directions.map(#[inline(always)] |(weights, count)| {
                    (weights[symbol].recip() - Lanes::splat(1.0)) * count as f32
                }))
            };
            median(&excess.0) / antennas as f32
        })
    }
}

#[cfg(test)]
pub mod tests {
    use num_complex::Complex32;

    use super::*;
    use crate::dsp::random::{Random, complex_normal, seeded};
    use crate::receiver::noise::decomposition::estimate;

    pub const SYMBOLS: usize = 26;

    pub fn noise(antennas: usize, rng: &mut Random) -> Grid {
        let row = |_| Row::from_fn(|_| complex_normal(rng));
        Grid::new(antennas, (0..antennas * SYMBOLS).map(row).collect())
    }

    /// Adds a source from a random direction, 30 dB above the noise in the cells that it hits.
    pub fn add_source(grid: &mut Grid, rng: &mut Random, is_hit: impl Fn(usize, usize) -> bool) {
        let gain = |_| Row::splat(Complex32::from_polar(30.0, complex_normal(rng).arg()));
        let gains: Vec<Row> = (0..grid.antennas()).map(gain).collect();
        for (index, symbol) in grid.symbols_mut().enumerate() {
            let values = Row::from_fn(|lane| complex_normal(rng) * f32::from(is_hit(index, lane)));
            add_scaled(symbol, &values, &gains);
        }
    }

    #[test]
    fn the_shortcuts_equal_weighing_the_grid() {
        let mut rng = seeded(&[73]);
        let mut grid = noise(4, &mut rng);
        add_source(&mut grid, &mut rng, |symbol, _| symbol < 9);
        add_source(&mut grid, &mut rng, |_, lane| lane == 7);
        let [channel, series] =
            [4, SYMBOLS].map(|count| noise(1, &mut rng).rows()[..count].to_vec());
        let estimated = estimate(&grid);
        assert!(estimated.steerings.len() >= 2);
        for model in [estimated, Interference::default()] {
            let is_near = |a: Row, b: Row| (a - b).power().sum() < 1e-6 * b.power().sum();
            let [mut along, mut overlaps] = Default::default();
            model.project(grid.rows(), 4, &mut along);
            model.project(&channel, 4, &mut overlaps);
            let mut sum = vec![Row::ZERO; 4];
            for (index, weighted) in model.weigh(&grid).symbols().enumerate() {
                add_scaled(&mut sum, &series[index], weighted);
                let plain = correlate(grid.symbol(index), &channel);
                let matched =
                    model.product(index, plain, |beam| [overlaps[beam][0], along[beam][index]]);
                assert!(is_near(matched, correlate(weighted, &channel)));
            }
            let found = model.weighted_sum(&grid, &along, series.clone());
            assert!((0..4).all(|antenna| is_near(found[antenna], sum[antenna])));
            assert!(
                (model.level(&grid, &along) / model.whiten(&grid).mean_power() - 1.0).abs() < 1e-3
            );
        }
    }
}
