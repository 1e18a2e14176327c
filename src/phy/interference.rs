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

use super::noise::NOISE_MARGIN;
use super::prefix::{MAX_BEAMS, PrefixNoise};
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::kernels::{add_scaled, correlate, correlate_each, energy, scale};
use crate::dsp::simd::vectorized;
use crate::dsp::{
    CARRIERS, Grid, Lanes, POWER_ITERATIONS, Row, lower_quartile, max_power, mean_square, median,
};

/// A cell's power is a mean over so many neighbours to each side, in time and in frequency.
const SMOOTHING_CELLS: usize = 3;
/// That mean scatters by half in noise alone, so a cell counts as clear up to two deviations above the floor.
const MIN_CELL_RISE: f32 = 2.0;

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
    pub fn inverse(&self, symbol: usize) -> Filter<'_> {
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

/// What a residual holds in one direction.
struct Component {
    steering: Vec<Row>,
    /// |aᴴy|² in each cell.
    powers: Vec<Lanes>,
}

/// A residual, split into beams and the rest.
struct Decomposition {
    beams: Vec<Component>,
    /// Each cell's mean power in the directions that are left, and their number.
    rest: Vec<Lanes>,
    dimensions: usize,
    /// The power of a clear cell.
    floor: f32,
}

impl Decomposition {
    /// The first beams are the `known` ones.
    fn new(residual: &Grid, known: &[Beam]) -> Self {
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
    fn weights(&self, known: usize, limits: &[Lanes]) -> Interference {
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
fn orthonormalize(steering: &mut [Row], earlier: &[&[Row]]) {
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
fn weight_of(rise: Lanes) -> Lanes {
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

#[cfg(test)]
mod tests {
    use num_complex::Complex32;

    use super::*;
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
