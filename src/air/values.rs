//! The values that simulated devices send.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use rand::RngExt;
use rand_distr::StandardNormal;

use super::purpose::Purpose;
use crate::Result;
use crate::choices::choices;
use crate::dsp::random::Random;
use crate::waveform::centroids::simplex_point;
use crate::waveform::format::{Alphabet, Format};
use crate::waveform::range::Range;

choices! {
    /// How simulated devices' values are drawn.
    pub enum Distribution = Uniform {
        /// Uniform over the range.
        Uniform = "uniform",
        /// The paper's truncated Gaussian: centred in the range, with 0.15 of it as deviation.
        Gaussian = "gaussian",
        /// All devices send one value, in every position.
        Equal = "equal",
        /// Each device sends a constant of its own.
        Constant = "constant",
        /// Each value is one end of the range or the other.
        Votes = "votes",
        /// Probability vectors, uniform on the simplex.
        Simplex = "simplex",
        /// Around a centre that is drawn for each value, with 0.1 of the range as deviation.
        Clustered = "clustered",
        /// The low end of the range, but for one value in twenty, which is uniform.
        Sparse = "sparse",
    }
}

/// Gives a device's row for a round, from the round, the device and the round's format.
pub type Values = Arc<dyn Fn(u32, usize, &Format) -> Result<Option<Vec<f64>>> + Send + Sync>;

impl Distribution {
    /// `vector_width` is the length of a probability vector.
    pub(crate) fn values(self, range: Range, vector_width: usize, seed: u64) -> Values {
        Arc::new(move |round, device, format| {
            let mut rng =
                Purpose::Values.rng(seed, round, if self == Self::Equal { 0 } else { device });
            let weight = matches!(format.alphabet, Alphabet::Weighted(_))
                .then(|| rng.random_range(0.1..1.0));
            let shares = match self {
                Self::Clustered => clustered(
                    format.dimension,
                    &mut Purpose::Values.rng(seed, round, CENTRES),
                    &mut rng,
                ),
                _ => self.shares(format.dimension, vector_width, &mut rng),
            };
            Ok(Some(
                weight
                    .into_iter()
                    .chain(
                        shares
                            .iter()
                            .map(|share| (range.low() + share * range.span()).min(range.high())),
                    )
                    .collect(),
            ))
        })
    }

    /// Values from 0 to 1.
    pub(crate) fn shares(self, count: usize, vector_width: usize, rng: &mut Random) -> Vec<f64> {
        match self {
            Self::Uniform => (0..count).map(|_| rng.random()).collect(),
            Self::Gaussian => {
                let draws =
                    std::iter::repeat_with(|| 0.5 + 0.15 * rng.sample::<f64, _>(StandardNormal));
                draws
                    .filter(|share| (0.0..=1.0).contains(share))
                    .take(count)
                    .collect()
            }
            Self::Clustered => {
                clustered(count, &mut crate::dsp::random::seeded(&[rng.random()]), rng)
            }
            Self::Equal | Self::Constant => vec![rng.random(); count],
            Self::Votes => (0..count)
                .map(|_| f64::from(rng.random::<bool>()))
                .collect(),
            Self::Sparse => (0..count)
                .map(|_| f64::from(rng.random_bool(0.05)) * rng.random::<f64>())
                .collect(),
            Self::Simplex => std::iter::repeat_with(|| simplex_point(vector_width, rng))
                .flatten()
                .take(count)
                .collect(),
        }
    }
}

/// No group of devices falls so many rounds behind another, since the queues between blocks are shorter.
const MAX_ROUNDS_APART: u32 = 16;

/// Divides each round's weights by the largest. That leaves the weighted mean as it is, and quantizes them best.
pub fn with_scaled_weights(values: Values, devices: usize) -> Values {
    let rounds = Mutex::new(BTreeMap::<u32, Vec<Option<Vec<f64>>>>::new());
    Arc::new(move |round, device, format| {
        let mut rounds = rounds.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(rows) = rounds.get_mut(&round) {
            return Ok(rows[device].take());
        }
        let rows = (0..devices).map(|device| values(round, device, format));
        let mut rows = rows.collect::<Result<Vec<_>>>()?;
        let weights = rows.iter().flatten().filter_map(|row| row.first().copied());
        let largest = weights.fold(0.0, f64::max);
        for weight in rows.iter_mut().flatten().filter_map(|row| row.first_mut()) {
            if *weight > 0.0 && largest.is_finite() {
                *weight /= largest;
            }
        }
        let own = rows[device].take();
        rounds.retain(|&held, _| round.saturating_sub(held) < MAX_ROUNDS_APART);
        rounds.insert(round, rows);
        Ok(own)
    })
}

/// No device has this number, so all can draw the same centres from it.
const CENTRES: usize = usize::MAX;

fn clustered(count: usize, centres: &mut Random, rng: &mut Random) -> Vec<f64> {
    (0..count)
        .map(|_| {
            (centres.random_range(0.2..0.8) + 0.1 * rng.sample::<f64, _>(StandardNormal))
                .clamp(0.0, 1.0)
        })
        .collect()
}
