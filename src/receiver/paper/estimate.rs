//! Estimates of h̄, the sum of the devices' channels, from the common pilot.

use crate::choices::choices;
use crate::dsp::kernels::energy;
use crate::dsp::smoother::Smoother;
use crate::dsp::{Lanes, Row};
use crate::receiver::demodulation::symbols::{PerFrame, Symbols};
use crate::receiver::device_count::DeviceCount;

/// In a deep fade, taking the noise off would leave nothing to divide by.
const MIN_ENERGY_SHARE: f32 = 0.05;

choices! {
    /// How h̄, the sum of the devices' channels, is estimated from the common pilot.
    pub enum Estimator = Ls {
        /// Least squares on each subcarrier.
        Ls = "ls",
        /// A Wiener filter across subcarriers, with statistics measured over the array.
        Lmmse = "lmmse",
    }
}

#[derive(Clone)]
pub struct Channel {
    /// A row per antenna.
    pub rows: Vec<Row>,
    /// The expected product of that estimate with the true h̄.
    pub energy: Lanes,
}

impl Channel {
    /// `noise` is the power in each of the pilot's entries.
    pub fn estimate(estimator: Estimator, pilot: &[Row], noise: f32) -> Self {
        let mut rows = pilot.to_vec();
        let energy = match estimator {
            Estimator::Ls => energy(&rows)
                .map(|energy| (energy - noise * rows.len() as f32).max(MIN_ENERGY_SHARE * energy)),
            Estimator::Lmmse => {
                Smoother::lmmse(&rows).apply(&mut rows);
                energy(&rows)
            }
        };
        Self { rows, energy }
    }
}

/// A block after the estimator.
#[derive(Clone)]
pub struct Estimated {
    pub symbols: Symbols,
    pub channel: Channel,
    pub device_count: DeviceCount,
}

pub struct ChannelEstimator {
    estimator: Estimator,
    max_devices: usize,
    device_count: PerFrame<DeviceCount>,
}

impl ChannelEstimator {
    pub fn new(estimator: Estimator, max_devices: usize) -> Self {
        Self {
            estimator,
            max_devices,
            device_count: PerFrame::default(),
        }
    }

    /// Counts the devices too.
    pub fn estimate(&mut self, symbols: Symbols) -> Estimated {
        let opening = symbols.opening();
        let from_rank = || DeviceCount::from_rank(opening, self.max_devices);
        let device_count = *self.device_count.get(opening, from_rank);
        let channel = Channel::estimate(
            self.estimator,
            symbols.nulled().symbol(0),
            opening.mean_noise(),
        );
        Estimated {
            symbols,
            channel,
            device_count,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::kernels::correlate;
    use crate::dsp::random::{complex_normal, seeded};

    #[test]
    fn both_estimates_state_their_product_with_the_truth_and_lmmse_is_the_nearer() {
        let mut rng = seeded(&[20]);
        let truth: Vec<Row> = (0..64)
            .map(|_| Row::ramp(0.1) * complex_normal(&mut rng))
            .collect();
        let pilot: Vec<Row> = truth
            .iter()
            .map(|&row| row + Row::from_fn(|_| complex_normal(&mut rng)))
            .collect();
        let [ls, lmmse] = [Estimator::Ls, Estimator::Lmmse].map(|estimator| {
            let channel = Channel::estimate(estimator, &pilot, 1.0);
            assert!(
                (channel.energy.mean() / correlate(&truth, &channel.rows).re.mean() - 1.0).abs()
                    < 0.06
            );
            truth
                .iter()
                .zip(channel.rows)
                .map(|(&truth, row)| (truth - row).power().mean())
                .sum::<f32>()
                / 64.0
        });
        assert!((ls - 1.0).abs() < 0.1 && lmmse < 0.1, "{ls} {lmmse}");
    }
}
