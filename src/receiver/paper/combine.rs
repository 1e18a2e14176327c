//! The paper's combiner: maximum-ratio combining with h̄, the sum of the channels. It relies on channel hardening.

use super::estimate::{Channel, Estimated, Estimator};
use crate::dsp::kernels::{correlate, energy};
use crate::dsp::{Grid, Lanes, Row};
use crate::receiver::demodulation::symbols::{BlockContext, Opening, PerFrame};
use crate::receiver::device_count::DeviceCount;

/// The array reduced to one signal: `P · z / K` plus noise.
#[derive(Clone)]
pub struct Shares {
    pub signal: Vec<Row>,
    /// Noise power in each of its L entries.
    pub noise: Lanes,
}

impl Shares {
    /// Applies `weights`* to L data symbols. `gain` is their product with h̄; dividing by it rather
    /// than by M makes the result independent of the radio's gain.
    pub fn new(data: &[Row], weights: &[Row], gain: Lanes, antenna_noise: f32) -> Self {
        let symbols = data.chunks_exact(weights.len());
        let scale = (gain.at_least(1e-18) * (symbols.len() as f32).sqrt()).recip();
        let signal = symbols
            .map(|symbol| correlate(symbol, weights) * scale)
            .collect();
        Self {
            signal,
            noise: energy(weights) * scale * scale * antenna_noise,
        }
    }
}

/// A block after a combiner.
#[derive(Clone)]
pub struct Combined {
    pub context: BlockContext,
    pub shares: Shares,
    pub device_count: DeviceCount,
    /// `Σ|share|²` over the devices, where there is training to show it: 1/K if all count equally.
    pub share_energy: Option<f32>,
}

#[derive(Default)]
pub struct Combiner {
    share_energy: PerFrame<Option<f32>>,
}

impl Combiner {
    pub fn combine(
        &mut self,
        Estimated {
            symbols,
            channel,
            device_count,
        }: Estimated,
    ) -> Combined {
        let opening = symbols.opening();
        let share_energy = *self
            .share_energy
            .get(opening, || conjugate_share_energy(opening));
        let shares = Shares::new(
            symbols.nulled().after_first(),
            &channel.rows,
            channel.energy,
            opening.mean_noise(),
        );
        Combined {
            context: symbols.context,
            shares,
            device_count,
            share_energy,
        }
    }
}

fn conjugate_share_energy(opening: &Opening) -> Option<f32> {
    let training = opening.nulled_training()?;
    let count = opening.known.nulled.symbol_count();
    let noise = opening.mean_noise();
    let channel = Channel::estimate(
        Estimator::Ls,
        &opening.known.nulled.mean_of_first(count),
        noise / count as f32,
    );
    Some(share_energy(training, &channel.rows, channel.energy, noise))
}

/// The devices' training sequences are uncorrelated, so the power of their combined signal is the
/// sum of the squares of their shares. That shows unequal shares even when the data cannot.
pub fn share_energy(training: &Grid, weights: &[Row], gain: Lanes, antenna_noise: f32) -> f32 {
    let combined: Vec<Row> = training
        .symbols()
        .map(|symbol| correlate(symbol, weights))
        .collect();
    let power =
        energy(&combined) * (combined.len() as f32).recip() - energy(weights) * antenna_noise;
    (power / gain / gain).mean()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};

    #[test]
    fn the_stated_noise_is_what_comes_out_whatever_the_radios_gain() {
        let mut rng = seeded(&[21]);
        for gain in [1e-3, 50.0] {
            let mut rows = |count: usize| {
                (0..count)
                    .map(|_| Row::from_fn(|_| complex_normal(&mut rng) * gain))
                    .collect::<Vec<_>>()
            };
            let weights = rows(16);
            let noise = rows(16 * 25);
            let shares = Shares::new(&noise, &weights, energy(&weights), gain * gain);
            assert!((energy(&shares.signal).mean() / 25.0 / shares.noise.mean() - 1.0).abs() < 0.1);
            assert!((shares.noise.mean() * 16.0 * 25.0 - 1.0).abs() < 0.2);
        }
    }
}
