//! Measures interference in what the devices leave unexplained, and rejects it.
//!
//! | It is confined in | It is | What is done |
//! |---|---|---|
//! | Time | a burst | Its symbols are weighted down |
//! | Frequency | a tone too weak to have been cancelled in the samples | It is fitted along time, and subtracted |
//! | Direction | a long or steady transmitter | That direction is weighted down, at the cost of an antenna |

use std::f32::consts::TAU;

use num_complex::Complex32;

use crate::dsp::hermitian::{covariance, to_single};
use crate::dsp::kernels::{add_scaled, correlate, correlate_each, energy, highest, multiply_flat};
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Grid, Lanes, Row, as_lanes, as_lanes_mut, carrier_number, median};
use crate::phy::ofdm::{FFT_SIZE, SYMBOL};
use crate::phy::tones::Tone;
use crate::receiver::counts::Hit;

/// A symbol or a subcarrier is disturbed if its power is this many deviations of noise above the
/// usual, and for a symbol this share more again, since a fit's own errors vary from symbol to symbol.
const DEVIATIONS: f32 = 4.5;
const SYMBOL_MARGIN: f32 = 0.3;
/// Interference comes from one direction, so a device near it suffers more than the mean power says.
const DIRECTIONAL_PENALTY: f32 = 2.0;
/// Weights are kept above zero so that they can be undone.
const LEAST_WEIGHT: f32 = 1e-3;
/// Tones that are taken from one subcarrier, one after another.
const MOST_TONES_A_LANE: usize = 4;
/// The chance that a wrong codeword's residual passes for a tone.
const FALSE_TONE_CHANCE: f32 = 1e-3;
/// A direction is an interferer's if it has this many times the power of the median one.
const LEAST_DIRECTION_POWER: f64 = 3.0;
/// On a larger array an interferer is nearly orthogonal to every device anyway.
const MOST_WHITENED_ANTENNAS: usize = 64;

/// Each symbol's mean power.
pub fn symbol_powers(grid: &Grid) -> Vec<f32> {
    grid.symbols()
        .map(|symbol| energy(symbol).mean() / grid.antennas() as f32)
        .collect()
}

/// The power of an undisturbed symbol, if at least a quarter are.
pub fn quiet_power(powers: &[f32]) -> f32 {
    *powers
        .to_vec()
        .select_nth_unstable_by(powers.len() / 4, f32::total_cmp)
        .1
}

/// The factor for each symbol that leaves it with no more than the `quiet` power.
pub fn symbol_weights(powers: &[f32], quiet: f32, antennas: usize) -> Vec<f32> {
    let limit = quiet * (1.0 + SYMBOL_MARGIN + DEVIATIONS / ((antennas * CARRIERS) as f32).sqrt());
    let weight = |power: f32| {
        (quiet / (quiet + DIRECTIONAL_PENALTY * (power - quiet)))
            .sqrt()
            .max(LEAST_WEIGHT)
    };
    powers
        .iter()
        .map(|&power| if power > limit { weight(power) } else { 1.0 })
        .collect()
}

/// The symbols that were weighted down, the first of all being number `first_symbol`, in noise of this power.
pub fn hits(first_symbol: usize, weights: &[f32], noise: f32) -> impl Iterator<Item = Hit> {
    let hit = move |(symbol, weight): (usize, &f32)| Hit {
        symbol,
        power: noise * (weight.powi(-2) - 1.0) / DIRECTIONAL_PENALTY,
    };
    (first_symbol..)
        .zip(weights)
        .filter(|(_, weight)| **weight < 1.0)
        .map(hit)
}

pub fn scale_symbols(grid: &mut Grid, factors: impl IntoIterator<Item = f32>) {
    for (symbol, factor) in grid
        .symbols_mut()
        .zip(factors)
        .filter(|(_, factor)| *factor != 1.0)
    {
        symbol.iter_mut().for_each(|row| *row = *row * factor);
    }
}

/// Each subcarrier's mean power.
pub fn lane_powers(grid: &Grid) -> Lanes {
    energy(grid.rows()) * (grid.rows().len() as f32).recip()
}

/// How far above the usual noise alone takes a mean power over so many entries.
pub fn noise_ceiling(entries: usize) -> f32 {
    1.0 + DEVIATIONS / (entries as f32).sqrt()
}

/// Takes the tones out of `residual`, and gives the strongest of each neighbourhood. `factors` are
/// what each symbol has been multiplied by since the air: its sign and its weight.
pub fn remove_tones(residual: &mut Grid, factors: &[f32]) -> Vec<Tone> {
    let mut tones = Vec::new();
    for _ in 0..MOST_TONES_A_LANE {
        let powers = lane_powers(residual);
        let usual = median(&powers.0);
        if powers
            .0
            .iter()
            .all(|&power| power <= usual * noise_ceiling(residual.rows().len()))
        {
            break;
        }
        let fit = ToneFit::new(residual, factors, usual);
        if fit.powers.sum() == 0.0 {
            break;
        }
        for (symbol, &waveform) in residual.symbols_mut().zip(&fit.waveform) {
            add_scaled(symbol, &(waveform * -1.0), &fit.gains);
        }
        tones.extend(fit.peaks());
    }
    tones
}

/// One tone on each subcarrier: a phasor that turns evenly from symbol to symbol, with a gain on each antenna.
struct ToneFit {
    radians_per_symbol: Lanes,
    waveform: Vec<Row>,
    /// Zero where there is no tone.
    gains: Vec<Row>,
    powers: Lanes,
}

impl ToneFit {
    fn new(residual: &Grid, factors: &[f32], noise: f32) -> Self {
        let (count, antennas) = (residual.symbol_count(), residual.antennas() as f32);
        let (_, series) = strongest_direction(residual);
        let radians_per_symbol = strongest_frequency(
            &series
                .iter()
                .zip(factors)
                .map(|(&row, &factor)| row * factor)
                .collect::<Vec<_>>(),
        );
        let step = Row::from_fn(|lane| Complex32::cis(radians_per_symbol[lane]));
        let phasors = std::iter::successors(Some(Row::splat(Complex32::ONE)), |&phasor| {
            Some(phasor * step)
        });
        let waveform: Vec<Row> = phasors
            .zip(factors)
            .map(|(phasor, &factor)| phasor * factor)
            .collect();
        let (length, mut gains) = (
            factors.iter().map(|factor| factor * factor).sum::<f32>(),
            vec![Row::ZERO; residual.antennas()],
        );
        for (symbol, phasor) in residual.symbols().zip(&waveform) {
            add_scaled(&mut gains, &(phasor.conj() * length.recip()), symbol);
        }
        // The highest of `count` shares that add up to 1 exceeds s with the chance count · (1 − s)^(count − 1).
        let least_share =
            1.0 - (FALSE_TONE_CHANCE / (2 * count) as f32).powf(1.0 / (count - 1) as f32);
        let least_energy = noise * (antennas + DEVIATIONS * (antennas.sqrt() + 2.0));
        let is_tone = (energy(&gains) * length).zip(energy(&series), |own, all| {
            f32::from(own > least_energy && own > least_share * all)
        });
        gains.iter_mut().for_each(|gain| *gain = *gain * is_tone);
        Self {
            radians_per_symbol,
            waveform,
            powers: energy(&gains) * antennas.recip(),
            gains,
        }
    }

    /// The turn from symbol to symbol gives a frequency only up to 0.8 subcarriers. The stronger neighbour settles that.
    fn peaks(&self) -> impl Iterator<Item = Tone> {
        (0..CARRIERS).filter_map(|lane| {
            let [below, above] = [lane.wrapping_sub(1), lane + 1]
                .map(|other| self.powers.0.get(other).copied().unwrap_or(0.0));
            let side = if above == below {
                0.0
            } else {
                0.25f32.copysign(above - below)
            };
            let (near, turn) = (
                (carrier_number(lane) as f32 + side) / FFT_SIZE as f32 * SYMBOL as f32,
                self.radians_per_symbol[lane] / TAU,
            );
            let (cycles, power) = (
                ((near - turn).round() + turn) / SYMBOL as f32,
                (below + self.powers[lane] + above) / CARRIERS as f32,
            );
            (self.powers[lane] > below && self.powers[lane] >= above).then_some(Tone {
                cycles: cycles.into(),
                power,
            })
        })
    }
}

/// On each subcarrier, the unit direction that has most power there, by power iteration; and the symbols as seen from it.
pub fn strongest_direction(grid: &Grid) -> (Vec<Row>, Vec<Row>) {
    let mut direction = vec![Row::splat(Complex32::ONE); grid.antennas()];
    let seen_from = |direction: &[Row]| correlate_each(grid.rows(), &[direction]).remove(0);
    for _ in 0..3 {
        let mut series = seen_from(&direction);
        vectorized! { series.iter_mut().for_each(#[inline(always)] |value| *value = value.conj()) };
        direction.fill(Row::ZERO);
        for (symbol, value) in grid.symbols().zip(&series) {
            add_scaled(&mut direction, value, symbol);
        }
        let length = energy(&direction).at_least(f32::MIN_POSITIVE);
        vectorized! {
            let scale = length.map(f32::sqrt).recip();
            direction.iter_mut().for_each(#[inline(always)] |row| *row = *row * scale);
        }
    }
    let series = seen_from(&direction);
    (direction, series)
}

/// On each subcarrier, where the periodogram of `series` peaks, in radians a symbol.
fn strongest_frequency(series: &[Row]) -> Lanes {
    let bins = 3 * series.len();
    let turns: Vec<Complex32> = (0..bins)
        .map(|bin| Complex32::cis(-TAU * bin as f32 / bins as f32))
        .collect();
    let (mut weights, mut sums) = (vec![0.0; 4 * series.len()], [Row::ZERO]);
    let mut spectrum = vec![Lanes::ZERO; bins];
    for (bin, power) in spectrum.iter_mut().enumerate() {
        let ((for_re, for_im), mut turn) = (weights.split_at_mut(2 * series.len()), 0);
        for (re, im) in for_re
            .as_chunks_mut()
            .0
            .iter_mut()
            .zip(for_im.as_chunks_mut().0)
        {
            (*re, *im) = (
                [turns[turn].re, -turns[turn].im],
                [turns[turn].im, turns[turn].re],
            );
            turn = if turn + bin < bins {
                turn + bin
            } else {
                turn + bin - bins
            };
        }
        multiply_flat(&weights, as_lanes(series), as_lanes_mut(&mut sums));
        *power = energy(&sums);
    }
    let peaks = highest(&spectrum);
    Lanes::from_fn(|lane| {
        let best = peaks[lane] as usize;
        let [before, peak, after] =
            [bins - 1, 0, 1].map(|step| spectrum[(best + step) % bins][lane].sqrt());
        TAU * (best as f32
            + 0.5 * (after - before) / (2.0 * peak - before - after).max(f32::MIN_POSITIVE))
            / bins as f32
    })
}

/// Scales one direction down to the level of the others, alike on all subcarriers.
#[derive(Clone)]
pub struct Null {
    direction: Vec<Row>,
    /// The share of the amplitude there that goes.
    depth: f32,
}

impl Null {
    /// For the strongest direction of `grid`, if it stands out.
    pub fn strongest(grid: &Grid) -> Option<Self> {
        let antennas = Some(grid.antennas())
            .filter(|antennas| (2..=MOST_WHITENED_ANTENNAS).contains(antennas))?;
        let by_antenna: Vec<Vec<Row>> = (0..antennas)
            .map(|antenna| grid.symbols().map(|symbol| symbol[antenna]).collect())
            .collect();
        let matrix = covariance(&by_antenna.iter().map(Vec::as_slice).collect::<Vec<_>>());
        let eigen = matrix
            .trace()
            .is_finite()
            .then(|| matrix.try_symmetric_eigen(1e-9, 100 * antennas))??;
        let mut powers: Vec<f64> = eigen.eigenvalues.iter().copied().collect();
        powers.sort_by(f64::total_cmp);
        let ((strongest, power), usual) = (
            eigen.eigenvalues.argmax(),
            powers[(antennas - 1) / 2].max(0.0),
        );
        (power > LEAST_DIRECTION_POWER * usual).then(|| Self {
            direction: eigen
                .eigenvectors
                .column(strongest)
                .iter()
                .map(|&gain| Row::splat(to_single(gain)))
                .collect(),
            depth: 1.0 - (usual / power).sqrt() as f32,
        })
    }

    /// `rows` has one for each antenna.
    pub fn apply(&self, rows: &mut [Row]) {
        add_scaled(
            rows,
            &(correlate(rows, &self.direction) * -self.depth),
            &self.direction,
        );
    }
}

/// Takes a burst's antennas to ones with unit noise and no steady interferer.
#[derive(Clone)]
pub struct Whitener {
    /// In order: a null if there is one, and then a gain for each antenna.
    steps: Vec<(Option<Null>, Vec<f32>)>,
}

impl Whitener {
    pub fn new(noise: &[f32]) -> Self {
        Self {
            steps: vec![(
                None,
                noise.iter().map(|noise| noise.sqrt().recip()).collect(),
            )],
        }
    }

    pub fn then_null(&mut self, null: Null) {
        self.steps
            .push((Some(null.clone()), vec![1.0; null.direction.len()]));
    }

    pub fn then_scale(&mut self, factors: &[f32]) {
        let gains = self
            .steps
            .last_mut()
            .into_iter()
            .flat_map(|step| &mut step.1);
        gains
            .zip(factors)
            .for_each(|(gain, factor)| *gain *= factor);
    }

    pub fn has_null(&self) -> bool {
        self.steps.len() > 1
    }

    /// What it multiplies a power by, on average.
    pub fn power_gain(&self) -> f32 {
        let antennas = self.steps[0].1.len();
        let noise = |antenna: usize| {
            self.steps
                .iter()
                .map(|step| step.1[antenna].powi(-2))
                .product::<f32>()
        };
        antennas as f32 / (0..antennas).map(noise).sum::<f32>()
    }

    pub fn apply(&self, grid: &Grid) -> Grid {
        let mut rows = Vec::with_capacity(grid.rows().len());
        for received in grid.symbols() {
            // A symbol at a time, so that it is scaled while it is in the cache.
            let start = rows.len();
            rows.extend_from_slice(received);
            let symbol = &mut rows[start..];
            for (null, gains) in &self.steps {
                null.iter().for_each(|null| null.apply(symbol));
                scale_antennas(symbol, gains);
            }
        }
        Grid::new(grid.antennas(), rows)
    }
}

pub fn scale_antennas(rows: &mut [Row], gains: &[f32]) {
    vectorized! {
        for (row, &gain) in rows.iter_mut().zip(gains) {
            *row = *row * gain;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{Random, complex_normal, seeded};

    fn noise(rng: &mut Random) -> Grid {
        Grid::new(
            4,
            (0..4 * 26)
                .map(|_| Row::from_fn(|_| complex_normal(rng)))
                .collect(),
        )
    }

    #[test]
    fn noise_is_left_alone() {
        let (mut grid, factors) = (noise(&mut seeded(&[42])), [1.0; 26]);
        let powers = symbol_powers(&grid);
        assert!(remove_tones(&mut grid, &factors).is_empty() && Null::strongest(&grid).is_none());
        assert_eq!(symbol_weights(&powers, quiet_power(&powers), 4), factors);
    }

    #[test]
    fn a_tone_is_removed_and_a_wrong_codewords_residual_is_not() {
        let (mut rng, cycles) = (seeded(&[43]), 7.1 / 64.0);
        let (mut grid, signs) = (
            noise(&mut rng),
            (0..26)
                .map(|symbol| [1.0, -1.0, -1.0][symbol % 3])
                .collect::<Vec<f32>>(),
        );
        for (index, symbol) in grid.symbols_mut().enumerate() {
            let (tone, error) = (
                Complex32::from_polar(8.0 * signs[index], TAU * cycles * (80 * index) as f32),
                complex_normal(&mut rng) * 8.0,
            );
            for row in symbol {
                row.set(30, row.get(30) + tone);
                row.set(5, row.get(5) + error);
            }
        }
        let tones = remove_tones(&mut grid, &signs);
        assert!(
            tones.len() == 1 && (tones[0].cycles - f64::from(cycles)).abs() < 1e-4,
            "{tones:?}"
        );
        assert!(lane_powers(&grid)[30] < 1.3 && lane_powers(&grid)[5] > 30.0);
    }

    #[test]
    fn a_null_takes_an_interferer_down_to_the_noise() {
        let mut rng = seeded(&[44]);
        let (mut grid, gains) = (
            noise(&mut rng),
            [(); 4].map(|()| Row::splat(complex_normal(&mut rng) * 20.0)),
        );
        grid.symbols_mut().for_each(|symbol| {
            add_scaled(symbol, &Row::from_fn(|_| complex_normal(&mut rng)), &gains)
        });
        let null = Null::strongest(&grid).unwrap();
        grid.symbols_mut().for_each(|symbol| null.apply(symbol));
        assert!((lane_powers(&grid).mean() - 1.0).abs() < 0.1);
    }
}
