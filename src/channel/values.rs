//! The values that simulated devices send.

use std::sync::Arc;

use rand::RngExt;
use rand_distr::StandardNormal;

use super::purpose::Purpose;
use crate::choices::choices;
use crate::dsp::random::Random;
use crate::scheme::centroids::simplex_point;
use crate::scheme::format::{Alphabet, Format};
use crate::scheme::range::Range;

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
    }
}

/// Gives a device's row for a round, from the round, the device and the round's format.
pub type Values = Arc<dyn Fn(u32, usize, &Format) -> Option<Vec<f64>> + Send + Sync>;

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
            Some(
                weight
                    .into_iter()
                    .chain(
                        shares
                            .iter()
                            .map(|share| (range.low() + share * range.span()).min(range.high())),
                    )
                    .collect(),
            )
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
            Self::Simplex => std::iter::repeat_with(|| simplex_point(vector_width, rng))
                .flatten()
                .take(count)
                .collect(),
        }
    }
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
