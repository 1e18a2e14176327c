//! From values to levels on a device, and from counts of levels to means on the server.

use std::sync::Arc;

use super::centroids::Centroids;
use super::format::{Alphabet, Format};
use super::range::Range;
use crate::dsp::random::Random;
use crate::{Error, Result};

#[derive(Clone)]
pub enum Quantizer {
    Scalar { range: Range, levels: usize },
    Weighted { range: Range, levels: usize },
    Vector(Arc<Centroids>),
}

impl Quantizer {
    pub fn new(format: &Format, centroids: Option<&Arc<Centroids>>) -> Result<Self> {
        let levels = format.codebook.levels;
        match (format.alphabet, centroids) {
            (Alphabet::Scalar(range), _) => Ok(Self::Scalar { range, levels }),
            (Alphabet::Weighted(range), _) => Ok(Self::Weighted { range, levels }),
            // Its means are never given out.
            (Alphabet::Model(_), _) => Ok(Self::Scalar {
                range: Range::default(),
                levels,
            }),
            (alphabet, Some(centroids))
                if alphabet == centroids.alphabet() && levels == centroids.len() =>
            {
                Ok(Self::Vector(centroids.clone()))
            }
            _ => Err(Error::setting(
                "the round uses vector quantization, and needs the server's centroids",
            )),
        }
    }

    /// One level per slot.
    pub fn levels(&self, row: &[f64], rng: &mut Random) -> Vec<usize> {
        match *self {
            Self::Scalar { range, levels } => row
                .iter()
                .map(|&value| range.quantize(value, levels, rng))
                .collect(),
            Self::Weighted { range, levels } => {
                // Scaling by the weight as quantized keeps the result a true weighted mean.
                let weight_level = Range::default().quantize(row[0], levels, rng);
                let weight = Range::default().level_value(weight_level, levels);
                let weighted = |value: &f64| {
                    range.low() + weight * (value.clamp(range.low(), range.high()) - range.low())
                };
                std::iter::once(weight_level)
                    .chain(
                        row[1..]
                            .iter()
                            .map(|value| range.quantize(weighted(value), levels, rng)),
                    )
                    .collect()
            }
            Self::Vector(ref centroids) => row
                .chunks(centroids.width())
                .map(|vector| centroids.nearest(vector))
                .collect(),
        }
    }

    /// The MSE that quantization is expected to leave in a mean over `devices` of equal weight.
    pub fn floor_mse(&self, devices: usize) -> f64 {
        match *self {
            Self::Scalar { range, levels } | Self::Weighted { range, levels } => {
                range.floor_mse(levels, devices)
            }
            Self::Vector(ref centroids) => centroids.distortion() / devices as f64,
        }
    }

    /// Adds to each slot's `sums` what its count of devices on `level` contributes.
    pub fn accumulate(
        &self,
        level: usize,
        counts: impl IntoIterator<Item = f64>,
        sums: &mut [f64],
    ) {
        match self {
            Self::Scalar { .. } | Self::Weighted { .. } => sums
                .iter_mut()
                .zip(counts)
                .for_each(|(sum, count)| *sum += count * level as f64),
            Self::Vector(centroids) => {
                for (sums, count) in sums
                    .chunks_mut(centroids.width())
                    .zip(counts)
                    .filter(|&(_, count)| count != 0.0)
                {
                    sums.iter_mut()
                        .zip(&centroids.points()[level])
                        .for_each(|(sum, value)| *sum += count * value);
                }
            }
        }
    }

    /// The same for the devices that have marked their values as `below` and `above` the range. `weight_level` is
    /// that of an average device: whose weight goes with a mark is not known.
    pub fn accumulate_marks(&self, [below, above]: [f64; 2], weight_level: f64, sums: &mut [f64]) {
        match self {
            Self::Scalar { levels, .. } => sums[0] += above * (levels - 1) as f64,
            Self::Weighted { .. } => sums[0] += above * weight_level,
            Self::Vector(centroids) => {
                let share = (below + above) / centroids.len() as f64;
                (0..centroids.len()).for_each(|level| self.accumulate(level, [share], sums));
            }
        }
    }

    /// The share of the quantization's variance that the devices in a slot have in common, from their `counts`.
    ///
    /// Rounding at random leaves none. Vectors whose centroids scatter less than a cell is wide miss them alike. And every
    /// centroid falls short of its vectors by the share D/σ², so that much of what correlated vectors have in common is lost.
    pub fn shared_error(&self, counts: impl Iterator<Item = f64> + Clone) -> f64 {
        let Self::Vector(centroids) = self else {
            return 0.0;
        };
        let devices: f64 = counts.clone().sum();
        let mut centre = vec![0.0; centroids.width()];
        let mut energy = 0.0;
        for (level, count) in counts.enumerate().filter(|(_, count)| *count != 0.0) {
            self.accumulate(level, [count / devices], &mut centre);
            energy += count
                * centroids.points()[level]
                    .iter()
                    .map(|own| own * own)
                    .sum::<f64>();
        }
        let centre_energy: f64 = centre.iter().map(|own| own * own).sum();
        let scatter =
            (energy - devices * centre_energy) / (devices - 1.0).max(1.0) / centre.len() as f64;
        let (distortion, spread) = (centroids.distortion(), centroids.spread());
        let of_one_cell = 1.0 - scatter / distortion.min(spread);
        let shrinkage = distortion / (distortion + spread);
        let of_one_direction = ((1.0 - scatter / spread) * distortion / spread).min(shrinkage);
        of_one_cell.max(of_one_direction).clamp(0.0, 1.0)
    }

    /// Values that one slot carries.
    pub fn width(&self) -> usize {
        match self {
            Self::Vector(centroids) => centroids.width(),
            _ => 1,
        }
    }

    /// What the level in a row's first slot stands for, where rows have weights.
    pub fn weight(&self, level: usize) -> Option<f64> {
        if let Self::Weighted { levels, .. } = *self {
            Some(Range::default().level_value(level, levels))
        } else {
            None
        }
    }

    /// Each mean's standard error, from the same averages as [`Self::means`]. `misplaced` is what wrong
    /// codewords add to each slot, in units of one device on a random level, and `shared` its [`Self::shared_error`].
    pub fn std_errors(
        &self,
        averages: &[f64],
        misplaced: &[f32],
        shared: &[f64],
        devices: usize,
    ) -> Vec<f64> {
        let devices = devices as f64;
        // As shares of the range. Stochastic rounding leaves Δ²/6 on average, and a random level 1/6.
        let variance = |slot: usize, levels: usize| {
            (((levels - 1) as f64).powi(-2) + f64::from(misplaced[slot]) / devices)
                / (6.0 * devices)
        };
        match *self {
            Self::Scalar { range, levels } => (0..misplaced.len())
                .map(|slot| range.span() * variance(slot, levels).sqrt())
                .collect(),
            Self::Weighted { range, levels } => {
                let weight = averages[0] / (levels - 1) as f64;
                // A rounded weight scales its own device's value too, so only the values' spread, at most a quarter, carries it over.
                let rounded = ((levels - 1) as f64).powi(-2) / (6.0 * devices);
                let decoded = variance(0, levels);
                let of_weight = |slot: usize| {
                    rounded / 12.0 + (decoded - rounded) * (averages[slot] / averages[0]).powi(2)
                };
                (1..misplaced.len())
                    .map(|slot| {
                        range.span() * (variance(slot, levels) + of_weight(slot)).sqrt() / weight
                    })
                    .collect()
            }
            Self::Vector(ref centroids) => {
                let error = |(&misplaced, shared): (&f32, &f64)| {
                    let rounded = centroids.distortion() * (1.0 + shared * (devices - 1.0));
                    let decoded = 2.0 * centroids.spread() * f64::from(misplaced) / devices;
                    ((rounded + decoded) / devices).sqrt()
                };
                let errors = misplaced.iter().zip(shared).map(error);
                errors
                    .flat_map(|error| std::iter::repeat_n(error, centroids.width()))
                    .collect()
            }
        }
    }

    /// The means, from every slot's sums divided by the number of senders.
    /// `None` for a weighted mean whose weights are all zero.
    pub fn means(&self, averages: Vec<f64>) -> Option<Vec<f64>> {
        let spread = |range: Range, shares: &[f64], weight: f64| {
            shares
                .iter()
                .map(|share| range.low() + range.span() * share / weight)
                .collect()
        };
        match *self {
            Self::Scalar { range, levels } => Some(spread(range, &averages, (levels - 1) as f64)),
            Self::Weighted { range, .. } => {
                (averages[0] > 0.0).then(|| spread(range, &averages[1..], averages[0]))
            }
            Self::Vector(_) => Some(averages),
        }
    }
}
