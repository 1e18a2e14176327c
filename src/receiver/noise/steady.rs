//! The frame's noise state: what the training shows to be steady, and what a block's prefixes add to it.
//!
//! R(t, f) = R_steady(f) + Σ b(t) · a aᴴ. The first is the devices' own carriers and what is left of tones, which
//! lie on a few subcarriers. Whatever fills the band is left to the prefixes, which show when it ends.

use std::ops::Range;

use super::direction::orthonormalize;
use super::interference::{Interference, MAX_DIRECTIONS, weight_of};
use super::levels::NOISE_MARGIN;
use super::prefix::{Interferer, PrefixNoise};
use super::tones::Tone;
use crate::dsp::kernels::{correlate, energy, scale};
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Row, Table, median, median_over_time};

/// A mean over the two dozen symbols of a stretch holds one part in 24 of their power, and seldom twice that.
const NOTCH_SHARE: f32 = 2.0 / 24.0;
/// A power from eight samples, as a prefix has, is within this factor of its mean in 99 symbols of 100.
const POWER_SCATTER: f32 = 3.0;

const CLEAR: Lanes = Lanes::splat(1.0);

/// The default is white noise.
#[derive(Default)]
pub struct Steady {
    /// A line for each beam. It is zero on the subcarriers where the beam holds nothing, and so takes no dimension there.
    steerings: Table<Row>,
    /// w₀ and then each w_d. There are none in white noise.
    weights: Vec<Lanes>,
    /// On each subcarrier, the most that any direction holds above the noise.
    power: Lanes,
}

impl Steady {
    /// From the noise of the `training`, whose antennas have been multiplied by `gains`: on each subcarrier, the
    /// median over time of what lies outside the strong interferers of its `prefix`.
    pub fn learn(training: &Interference, prefix: &PrefixNoise, gains: &[f32]) -> Self {
        let Some(rest) = training.weights.lines().next() else {
            return Self::default();
        };
        let mut shown = Interference::default();
        Self::default().predict(prefix, gains, rest.len(), &mut shown);
        let excess = |weights: &[Lanes]| median_over_time(weights).recip() - CLEAR;
        let narrow = |power: Lanes| {
            let wide = POWER_SCATTER * median(&power.0);
            power.map(|own| if own > wide { own } else { 0.0 })
        };
        // A weight does not show what is less than the noise.
        let mut most = excess(rest).at_least(NOISE_MARGIN - 1.0);
        let mut steady = Self {
            weights: vec![weight_of(CLEAR + narrow(most))],
            ..Self::default()
        };
        for (steering, weights) in training.beams() {
            let strong = shown
                .steerings
                .lines()
                .zip(&prefix.interferers)
                .filter(|(_, own)| own.is_strong());
            let share = Lanes::total(strong.map(|(other, _)| correlate(steering, other).power()));
            let power = excess(weights) * (CLEAR - share).at_least(0.0);
            // With no interferer on the air, what fills the band is the devices' distortion.
            most = most.max(if prefix.interferers.is_empty() {
                power
            } else {
                narrow(power)
            });
            let rest = steady.weights[0];
            let weight = weight_of(CLEAR + narrow(power)).min(rest);
            if weight != rest {
                let mut steering = steering.to_vec();
                scale(
                    &mut steering,
                    &weight.zip(rest, |own, rest| f32::from(own < rest)),
                );
                steady.steerings.push(&steering);
                steady.weights.push(weight);
            }
        }
        if steady.weights == [CLEAR] {
            steady.weights.clear();
        }
        steady.power = most;
        steady
    }

    /// The fit of a tone takes the devices' mean over a stretch along, in each block anew and on every antenna.
    /// That is noise on the subcarriers around it. `signal` is the devices' power over the noise.
    pub fn add_notches(&mut self, tones: &[Tone], signal: f32) {
        let notches = Lanes::total(tones.iter().map(Tone::notch));
        let weight = weight_of(CLEAR + notches * (signal * NOTCH_SHARE));
        if weight != CLEAR {
            self.weights.resize(self.weights.len().max(1), CLEAR);
            self.weights
                .iter_mut()
                .for_each(|own| *own = own.min(weight));
        }
    }

    /// On each subcarrier, the most that any direction holds above the noise.
    pub fn power(&self) -> Lanes {
        self.power
    }

    /// The `noise` in the last `symbols` of a `prefix`, for antennas that are multiplied by `gains`.
    /// A prefix is too short to resolve frequency, so what it adds is flat across the band.
    pub fn predict(
        &self,
        prefix: &PrefixNoise,
        gains: &[f32],
        symbols: usize,
        noise: &mut Interference,
    ) {
        noise.steerings.clone_from(&self.steerings);
        noise.is_steady.clear();
        noise.is_steady.resize(symbols, true);
        if self.weights.is_empty() && prefix.interferers.is_empty() {
            return noise.weights.clear();
        }
        noise
            .weights
            .reshape(1 + self.steerings.len() + prefix.interferers.len(), symbols);
        let rest = self.weights.first().unwrap_or(&CLEAR);
        let steady = self.weights.iter().chain(std::iter::repeat(rest));
        for (weights, &steady) in noise.weights.lines_mut().zip(steady) {
            weights.fill(steady);
        }
        for interferer in &prefix.interferers {
            self.add(interferer, gains, noise);
        }
    }

    /// Its power goes to the steady beams as far as it lies along them, and what is left to a beam of its own.
    fn add(&self, interferer: &Interferer, gains: &[f32], noise: &mut Interference) {
        let beam = noise.steerings.len();
        noise.steerings.reshape(beam + 1, gains.len());
        let [earlier, steering, _] = noise.steerings.around_mut(beam);
        for ((row, part), gain) in steering.iter_mut().zip(&interferer.direction).zip(gains) {
            *row = Row::splat(part * gain);
        }
        let power_gain = energy(steering)[0];
        let mut shares = [Lanes::ZERO; MAX_DIRECTIONS];
        for (share, steady) in shares.iter_mut().zip(self.steerings.lines()) {
            *share = correlate(steering, steady).power();
        }
        let outside = orthonormalize(steering, earlier);

        let powers = &interferer.powers[interferer.powers.len() - noise.is_steady.len()..];
        for (symbols, power) in levels(powers) {
            if weight_of(Lanes::splat(power * power_gain)) == CLEAR {
                continue;
            }
            noise.is_steady[symbols.clone()].fill(false);
            vectorized! {
                for (steady, &share) in shares[..self.steerings.len()].iter().enumerate() {
                    for weight in &mut noise.weights[1 + steady][symbols.clone()] {
                        *weight = (weight.recip() + share * power).recip();
                    }
                }
                let weights = &mut noise.weights[1 + beam][symbols];
                weights.fill(weights[0].min(weight_of(outside * power)));
            }
        }
    }
}

/// The runs of `powers` that differ only as their estimates do, each with its mean.
fn levels(powers: &[f32]) -> impl Iterator<Item = (Range<usize>, f32)> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = end;
        let mut level = *powers.get(start)?;
        end += 1;
        while let Some(power) = powers
            .get(end)
            .filter(|&power| (power / level).max(level / power) < POWER_SCATTER)
        {
            end += 1;
            level += (power - level) / (end - start) as f32;
        }
        Some((start..end, level))
    })
}

impl Interference {
    /// What `prefix` alone shows of its last `symbols`.
    pub fn from_prefix(prefix: &PrefixNoise, gains: &[f32], symbols: usize) -> Self {
        let mut noise = Self::default();
        Steady::default().predict(prefix, gains, symbols, &mut noise);
        noise
    }
}

#[cfg(test)]
mod tests {
    use num_complex::Complex32;

    use super::*;
    use crate::dsp::kernels::add_scaled;
    use crate::dsp::random::{complex_normal, seeded};
    use crate::dsp::{Grid, mean};
    use crate::receiver::noise::decomposition::estimate;
    use crate::receiver::noise::interference::tests::{SYMBOLS, add_source, noise};

    #[test]
    fn a_carrier_is_carried_on_a_burst_is_not_and_a_new_burst_comes_from_the_prefix() {
        let mut rng = seeded(&[93]);
        let mut both = Grid::new(
            4,
            [noise(4, &mut rng), noise(4, &mut rng)]
                .map(|grid| grid.rows().to_vec())
                .concat(),
        );
        add_source(&mut both, &mut rng, |_, lane| lane == 20);
        add_source(&mut both, &mut rng, |symbol, _| symbol < 11);
        let (training, block) = both.rows().split_at(4 * SYMBOLS);
        let steady = Steady::learn(
            &estimate(&Grid::new(4, training.to_vec())),
            &PrefixNoise::default(),
            &[1.0; 4],
        );

        let mut block = Grid::new(4, block.to_vec());
        let direction = [0.5, -0.5, 0.5, 0.5].map(Complex32::from);
        let powers =
            Vec::from_iter((0..SYMBOLS).map(|symbol| if symbol % 5 == 2 { 900.0 } else { 1.0 }));
        for (rows, power) in block.symbols_mut().zip(&powers) {
            let burst = Row::from_fn(|_| complex_normal(&mut rng) * (power - 1.0f32).sqrt());
            add_scaled(rows, &burst, &direction.map(Row::splat));
        }
        let prefix = PrefixNoise {
            interferers: vec![Interferer {
                direction: direction.to_vec(),
                powers,
            }],
            ..PrefixNoise::default()
        };
        let mut predicted = Interference::default();
        steady.predict(&prefix, &[1.0; 4], SYMBOLS, &mut predicted);
        assert!((0..SYMBOLS).all(|symbol| predicted.is_steady[symbol] == (symbol % 5 != 2)));
        // Whitened noise has unit power. More would be a source that was missed, and less a null on one that has gone.
        let left = energy(predicted.whiten(&block).rows()) * (4.0 * SYMBOLS as f32).recip();
        // The smoothing lets the carrier's null reach a few subcarriers further.
        let others = mean(&[&left.0[..16], &left.0[25..]].concat());
        assert!((others - 1.0).abs() < 0.06 && left[20] < 1.5, "{left:?}");
    }
}
