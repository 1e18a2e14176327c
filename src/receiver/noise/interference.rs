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
use std::ops::Range;

use super::decomposition::{Decomposition, orthonormalize, weight_of};
use super::levels::NOISE_MARGIN;
use super::prefix::PrefixNoise;
use crate::dsp::kernels::{add_combination, add_scaled, correlate, correlate_each, energy, scale};
use crate::dsp::simd::vectorized;
use crate::dsp::{Grid, Lanes, Row, lower_quartile, mean_square, median};

/// The share of an interferer that its echoes put into other directions. With [`EVIDENCE_MARGIN`],
/// up to −25 dB is allowed, as in an office.
const ECHO_SHARE: f32 = 0.001;
/// A smoothed cell stays below this times the mean power in all but one of a thousand.
const EVIDENCE_MARGIN: f32 = 3.5;

/// One direction of the array, and how far it can be trusted.
#[derive(Clone)]
pub struct Beam {
    /// a_d: a row for each antenna.
    pub steering: Vec<Row>,
    /// w_d, for each symbol.
    pub weights: Vec<Lanes>,
}

/// The default is white noise.
#[derive(Clone, Default)]
pub struct Interference {
    pub beams: Vec<Beam>,
    /// w₀, for each symbol. Empty in white noise.
    pub rest: Vec<Lanes>,
}

/// R⁻¹ or R^(−1/2), in one symbol or a few.
pub struct Filter<'a> {
    beams: &'a [Beam],
    /// The gain outside the beams, and then along each. Empty in white noise.
    gains: Vec<Lanes>,
}

impl Filter<'_> {
    /// `rows` has one for each antenna.
    pub fn apply(&self, rows: &mut [Row]) {
        let Some((rest, gains)) = self.gains.split_first() else {
            return;
        };
        // Most symbols are clear along most beams.
        let hit = self
            .beams
            .iter()
            .zip(gains)
            .filter(|(_, gain)| *gain != rest);
        let parts =
            Vec::from_iter(hit.map(|(beam, gain)| (beam, gain, correlate(rows, &beam.steering))));
        if *rest != Lanes::splat(1.0) {
            scale(rows, rest);
        }
        for (beam, &gain, part) in parts {
            add_scaled(rows, &vectorized! { part * (gain - *rest) }, &beam.steering);
        }
    }
}

/// hᴴR⁻¹, for one channel h. It takes h apart along the beams once, and so serves symbols of any weights.
pub struct MatchedFilter<'a> {
    noise: &'a Interference,
    channel: Cow<'a, [Row]>,
    /// ‖h‖², and hᴴa_d for each beam.
    energy: Lanes,
    overlaps: Vec<Row>,
}

impl<'a> MatchedFilter<'a> {
    pub fn new(noise: &'a Interference, channel: Cow<'a, [Row]>) -> Self {
        let overlap = |beam: &Beam| correlate(&beam.steering, &channel);
        Self {
            noise,
            energy: energy(&channel),
            overlaps: noise.beams.iter().map(overlap).collect(),
            channel,
        }
    }

    /// hᴴR⁻¹y for the `rows` y of a symbol, and hᴴR⁻¹h.
    pub fn apply(&self, symbol: usize, rows: &[Row]) -> (Row, Lanes) {
        let mut matched = correlate(rows, &self.channel);
        let Some(&rest) = self.noise.rest.get(symbol) else {
            return (matched, self.energy);
        };
        vectorized! {
            matched = matched * rest;
            let mut energy = self.energy * rest;
            for (beam, &overlap) in self.noise.beams.iter().zip(&self.overlaps) {
                if beam.weights[symbol] != rest {
                    let change = beam.weights[symbol] - rest;
                    matched += overlap * correlate(rows, &beam.steering) * change;
                    energy += overlap.power() * change;
                }
            }
            (matched, energy)
        }
    }
}

impl Interference {
    pub fn is_white(&self) -> bool {
        self.rest.is_empty()
    }

    /// w₀, and then each beam's weights. There are none in white noise.
    pub fn weights(&self) -> impl Iterator<Item = &[Lanes]> {
        let beams = self.beams.iter().map(|beam| &beam.weights[..]);
        let rest = Some(&self.rest[..]).filter(|rest| !rest.is_empty());
        rest.into_iter().chain(beams)
    }

    /// Whether a symbol has the weights of the one before it.
    pub fn repeats_in(&self, symbol: usize) -> bool {
        self.weights()
            .all(|weights| weights[symbol] == weights[symbol - 1])
    }

    /// How many of an array's dimensions each of [`Self::weights`] stands for.
    pub fn dimensions(&self, antennas: usize) -> impl Iterator<Item = usize> + Clone {
        std::iter::once(antennas - self.beams.len()).chain(std::iter::repeat(1))
    }

    /// R^(−1/2), for the mean power over `symbols`.
    pub fn whitener(&self, symbols: Range<usize>) -> Filter<'_> {
        let gain = |weights: &[Lanes]| {
            vectorized! {
                let powers = weights[symbols.clone()].iter().map(#[inline(always)] |weight| weight.recip());
                (Lanes::total(powers).recip() * symbols.len() as f32).map(f32::sqrt)
            }
        };
        Filter {
            beams: &self.beams,
            gains: self.weights().map(gain).collect(),
        }
    }

    /// R⁻¹ in one symbol.
    fn inverse(&self, symbol: usize) -> Filter<'_> {
        Filter {
            beams: &self.beams,
            gains: self.weights().map(|weights| weights[symbol]).collect(),
        }
    }

    /// R^(−1/2) · y in every cell.
    pub fn whiten<'a>(&self, grid: &'a Grid) -> Cow<'a, Grid> {
        self.filtered(grid, |symbol| self.whitener(symbol..symbol + 1))
    }

    /// R⁻¹ · y in every cell.
    pub fn weigh<'a>(&self, grid: &'a Grid) -> Cow<'a, Grid> {
        self.filtered(grid, |symbol| self.inverse(symbol))
    }

    /// Σₜ g(t) · R⁻¹(t) · y(t), for each series g. It takes half the work of weighing the `grid` first.
    pub fn weighted_sums(
        &self,
        grid: &Grid,
        series: impl Iterator<Item = Vec<Row>>,
    ) -> Vec<Vec<Row>> {
        let symbols = Vec::from_iter(grid.symbols());
        let steerings = Vec::from_iter(self.beams.iter().map(|beam| &beam.steering));
        let along = correlate_each(grid.rows(), &steerings);
        let sum = |mut series: Vec<Row>| {
            let mut sum = vec![Row::ZERO; grid.antennas()];
            for (beam, along) in self.beams.iter().zip(&along) {
                let part = vectorized! {
                    let mut part = Row::ZERO;
                    for (symbol, (&gain, &value)) in series.iter().zip(along).enumerate() {
                        part += gain * value * (beam.weights[symbol] - self.rest[symbol]);
                    }
                    part
                };
                add_scaled(&mut sum, &part, &beam.steering);
            }
            for (gain, weight) in series.iter_mut().zip(&self.rest) {
                scale(std::slice::from_mut(gain), weight);
            }
            add_combination(&mut sum, &series, &symbols, 0);
            sum
        };
        series.map(sum).collect()
    }

    fn filtered<'a, 'b>(
        &self,
        grid: &'a Grid,
        filter: impl Fn(usize) -> Filter<'b>,
    ) -> Cow<'a, Grid> {
        if self.is_white() {
            return Cow::Borrowed(grid);
        }
        let mut grid = grid.clone();
        for (index, symbol) in grid.symbols_mut().enumerate() {
            filter(index).apply(symbol);
        }
        Cow::Owned(grid)
    }

    /// For each symbol, the power above the noise on an antenna, on its typical subcarrier.
    pub fn wideband_powers(&self, antennas: usize) -> Vec<f32> {
        let excess = |weights: &Lanes| weights.recip() - Lanes::splat(1.0);
        let power = |(symbol, rest): (usize, &Lanes)| {
            let beams = self.beams.iter().map(|beam| excess(&beam.weights[symbol]));
            let rest = excess(rest) * antennas.saturating_sub(self.beams.len()) as f32;
            median(&(Lanes::total(beams) + rest).0) / antennas as f32
        };
        self.rest.iter().enumerate().map(power).collect()
    }

    /// What `prefix` shows of its last `symbols`, for antennas that are multiplied by `gains` to have unit noise.
    /// A prefix is too short to resolve frequency, so the weights are flat across the band.
    pub fn from_prefix(prefix: &PrefixNoise, gains: &[f32], symbols: usize) -> Self {
        let mut beams: Vec<Beam> = Vec::new();
        for interferer in &prefix.interferers {
            let scaled = interferer.direction.iter().zip(gains);
            let mut steering: Vec<Row> =
                scaled.map(|(part, gain)| Row::splat(part * gain)).collect();
            let power_gain = energy(&steering)[0];
            let earlier = Vec::from_iter(beams.iter().map(|beam| &beam.steering[..]));
            orthonormalize(&mut steering, &earlier);
            let powers = &interferer.powers[interferer.powers.len() - symbols..];
            let weights = powers
                .iter()
                .map(|power| weight_of(Lanes::splat(power * power_gain)));
            beams.push(Beam {
                steering,
                weights: weights.collect(),
            });
        }
        let rest = vec![Lanes::splat(1.0); if beams.is_empty() { 0 } else { symbols }];
        Self { beams, rest }
    }

    /// The model of a grid that holds no device: its principal components, while they pass the Marchenko–Pastur edge.
    /// The weights are against the grid's own floor, so noise that is only louder than was thought stays white.
    pub fn estimate(residual: &Grid) -> Self {
        Decomposition::new(residual, &[]).weights(0, &[])
    }

    /// On each subcarrier, the median over time of `residual`'s power, outside the directions that its `prefix` shows.
    /// That is the devices' distortion and leakage, and weak tones. A weak tone shows in only some prefixes, so
    /// it counts along the prefix's weak directions too.
    pub fn steady_power(residual: &Grid, prefix: &PrefixNoise, gains: &[f32]) -> Lanes {
        let known = Self::from_prefix(prefix, gains, residual.symbol_count()).beams;
        let parts = Decomposition::new(residual, &known);
        let beams = parts.beams[known.len()..].iter().map(|beam| &beam.powers);
        let steady = |powers: &Vec<Lanes>| {
            Lanes::from_fn(|lane| {
                median(&Vec::from_iter(powers.iter().map(|symbol| symbol[lane]))) - parts.floor
            })
        };
        let shown = parts.beams.iter().zip(&prefix.interferers);
        let tones = shown.filter(|(_, own)| !own.is_strong()).map(|(beam, _)| {
            let power = steady(&beam.powers);
            power - Lanes::splat(median(&power.0))
        });
        beams
            .chain([&parts.rest])
            .map(steady)
            .chain(tones)
            .fold(Lanes::ZERO, Lanes::max)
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
    ) -> Self {
        let known = Self::from_prefix(prefix, gains, residual.symbol_count()).beams;
        let parts = Decomposition::new(residual, &known);
        let power_gain = mean_square(gains);
        // Wrong codewords leave as much in every symbol, so a rise over time is not theirs.
        let totals: Vec<f32> = (0..residual.symbol_count())
            .map(|symbol| {
                let beams = parts.beams[known.len()..]
                    .iter()
                    .map(|beam| beam.powers[symbol]);
                median(&(Lanes::total(beams) + parts.rest[symbol] * parts.dimensions as f32).0)
            })
            .collect();
        let quiet = lower_quartile(&totals);
        let limit = |symbol: usize| {
            let remainder = prefix.remainders.get(symbol).copied().unwrap_or(0.0);
            let unseen = (remainder * power_gain - NOISE_MARGIN).max(0.0) * gains.len() as f32;
            let rise = (totals[symbol] - NOISE_MARGIN * quiet).max(0.0);
            let beams = parts.beams[..known.len()].iter();
            let echoes = Lanes::total(beams.map(|beam| beam.powers[symbol])) * ECHO_SHARE;
            (expected + echoes + Lanes::splat(unseen)) * EVIDENCE_MARGIN
                + Lanes::splat(rise + parts.floor)
        };
        let limits: Vec<Lanes> = (0..residual.symbol_count()).map(limit).collect();
        parts.weights(known.len(), &limits)
    }
}

#[cfg(test)]
mod tests {
    use num_complex::Complex32;

    use super::*;
    use crate::dsp::CARRIERS;
    use crate::dsp::random::{Random, complex_normal, seeded};

    const SYMBOLS: usize = 26;

    /// Of a symbol and a subcarrier.
    type IsHit<'a> = &'a dyn Fn(usize, usize) -> bool;

    fn noise(antennas: usize, rng: &mut Random) -> Grid {
        let row = |_| Row::from_fn(|_| complex_normal(rng));
        Grid::new(antennas, (0..antennas * SYMBOLS).map(row).collect())
    }

    /// Adds a source from a random direction, 30 dB above the noise in the cells that it hits.
    fn add_source(grid: &mut Grid, rng: &mut Random, is_hit: impl Fn(usize, usize) -> bool) {
        let gain = |_| Row::splat(Complex32::from_polar(30.0, complex_normal(rng).arg()));
        let gains: Vec<Row> = (0..grid.antennas()).map(gain).collect();
        for (index, symbol) in grid.symbols_mut().enumerate() {
            let values = Row::from_fn(|lane| complex_normal(rng) * f32::from(is_hit(index, lane)));
            add_scaled(symbol, &values, &gains);
        }
    }

    #[test]
    fn noise_is_white_at_any_level_on_any_array() {
        let mut rng = seeded(&[60]);
        for antennas in [1, 2, 8, 64] {
            for gain in [0.1, 1.0, 3.0] {
                let grid = noise(antennas, &mut rng).scaled(&vec![gain; antennas]);
                assert!(Interference::estimate(&grid).is_white(), "{antennas}");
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
            let model = Interference::estimate(&grid);
            let power = model.whiten(&grid).mean_power();
            // It is a little under 1, since noise that is loud by chance is weighted down too.
            assert!((0.7..1.2).contains(&power), "{antennas}: {power}");
            assert_eq!(model.beams.len(), usize::from(antennas > 1));
            let weights = model.weights().last().unwrap();
            let cells =
                (0..SYMBOLS).flat_map(|symbol| (0..CARRIERS).map(move |lane| (symbol, lane)));
            let agree = cells
                .filter(|&(symbol, lane)| (weights[symbol][lane] < 0.1) == is_hit(symbol, lane));
            assert!(agree.count() > SYMBOLS * CARRIERS * 98 / 100, "{antennas}");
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
        let estimated = Interference::estimate(&grid);
        assert!(estimated.beams.len() >= 2);
        for model in [estimated, Interference::default()] {
            let is_near = |a: Row, b: Row| (a - b).power().sum() < 1e-6 * b.power().sum();
            let filter = MatchedFilter::new(&model, channel.as_slice().into());
            let mut sum = vec![Row::ZERO; 4];
            for (index, weighted) in model.weigh(&grid).symbols().enumerate() {
                add_scaled(&mut sum, &series[index], weighted);
                let mut own = channel.clone();
                model.inverse(index).apply(&mut own);
                let (matched, energy) = filter.apply(index, grid.symbol(index));
                assert!(is_near(matched, correlate(weighted, &channel)));
                assert!(is_near(
                    Row::splat(Complex32::ONE) * energy,
                    correlate(&own, &channel)
                ));
            }
            let sums = model.weighted_sums(&grid, std::iter::once(series.clone()));
            assert!((0..4).all(|antenna| is_near(sums[0][antenna], sum[antenna])));
        }
    }

    #[test]
    fn what_only_the_decisions_leave_is_not_whitened_unless_it_was_expected() {
        let mut rng = seeded(&[62]);
        let mut grid = noise(8, &mut rng);
        add_source(&mut grid, &mut rng, |symbol, lane| symbol > 0 && lane == 5);
        let left = |expected: f32| {
            let model = Interference::estimate_in_block(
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
