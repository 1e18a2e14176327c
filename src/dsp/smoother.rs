//! Noise removal from a channel estimate, using that channels are smooth across subcarriers.
//!
//! With its mean delay taken out, a channel is close to a polynomial in frequency, of an order that
//! grows with its delay spread. The order is chosen from the estimate itself.

use std::sync::LazyLock;

use num_complex::Complex32;

use super::kernels::{energy, multiply_flat};
use super::lanes::{CARRIERS, Lanes, Row, as_lanes_mut, carrier_number};
use super::simd::vectorized;

/// Enough for paths that fill the cyclic prefix. What lies beyond this order is taken as noise.
const MAX_TERMS: usize = 32;

/// The order is chosen from this many antennas at most.
const MAX_ANTENNAS: usize = 16;

/// Orthonormal polynomials on the subcarriers, by Gram–Schmidt.
static BASIS: LazyLock<Vec<Lanes>> = LazyLock::new(|| {
    let frequency = Lanes::from_fn(|lane| carrier_number(lane) as f32);
    let mut basis: Vec<Lanes> = Vec::new();
    while basis.len() < MAX_TERMS {
        let mut next = basis
            .last()
            .map_or(Lanes::splat(1.0), |&last| last * frequency);
        for &earlier in basis.iter().chain(&basis) {
            next -= earlier * (next * earlier).sum();
        }
        basis.push(next * (next * next).sum().sqrt().recip());
    }
    basis
});

/// For each subcarrier, every polynomial's value there.
static TRANSPOSED_BASIS: LazyLock<Vec<Lanes>> = LazyLock::new(|| {
    (0..CARRIERS)
        .map(|lane| {
            Lanes::from_fn(|term| BASIS.get(term).map_or(0.0, |polynomial| polynomial[lane]))
        })
        .collect()
});

/// Multiplies each row by `factor`.
fn rotate(rows: &mut [Row], factor: &Row) {
    vectorized! {
        for row in rows {
            *row = *row * *factor;
        }
    }
}

/// Each row's coefficients, with a lane for each polynomial.
fn expand(rows: &[Row]) -> Vec<Row> {
    let mut coefficients = vec![Row::ZERO; rows.len()];
    multiply_flat(
        bytemuck::cast_slice(rows),
        &TRANSPOSED_BASIS,
        as_lanes_mut(&mut coefficients),
    );
    coefficients
}

/// `Σ row[f + 1] · row[f]*` for each subcarrier f that has an upper neighbour.
pub fn neighbour_products(rows: &[Row]) -> Row {
    vectorized! {
        let mut sum = Row::ZERO;
        for row in rows {
            for lane in 0..CARRIERS - 1 {
                sum.set(lane, sum.get(lane) + row.get(lane + 1) * row.get(lane).conj());
            }
        }
        sum.set(CARRIERS / 2 - 1, Complex32::ZERO);
        sum
    }
}

#[derive(Debug, Clone)]
pub struct Smoother {
    /// The phase step between subcarriers that the mean delay causes.
    slope_radians: f32,
    ramp: Row,
    /// One per polynomial kept.
    gains: Vec<f32>,
}

impl Smoother {
    /// Least squares on the polynomials that stand above the noise of `channel`, a row per antenna.
    pub fn least_squares(channel: &[Row]) -> Self {
        let mut smoother = Self::lmmse(channel);
        smoother.gains.fill(1.0);
        smoother
    }

    /// As [`Self::least_squares`], with each term shrunk by its Wiener gain.
    pub fn lmmse(channel: &[Row]) -> Self {
        let slope_radians = neighbour_products(channel).sum().arg();
        let ramp = Row::ramp(slope_radians);
        let mut flat: Vec<Row> = channel
            .iter()
            .step_by(channel.len().div_ceil(MAX_ANTENNAS))
            .copied()
            .collect();
        rotate(&mut flat, &ramp.conj());
        let energies = energy(&expand(&flat));
        let total = energy(&flat).sum();
        let energies = &energies.0[..MAX_TERMS];
        let beyond = (total - energies.iter().sum::<f32>()).max(1e-6 * total);
        let noise = beyond / (CARRIERS - MAX_TERMS) as f32;
        // Mallows' Cp keeps a term that holds twice the noise; few antennas need a margin.
        let penalty = noise * (2.0 + 2.0 / channel.len() as f32);
        let mut terms = 1;
        let mut best = 0.0;
        let mut profit = 0.0;
        for (index, energy) in energies.iter().enumerate().skip(1) {
            profit += energy - penalty;
            if profit > best {
                terms = index + 1;
                best = profit;
            }
        }
        let gains = energies[..terms]
            .iter()
            .map(|energy| (1.0 - noise / energy).max(0.0))
            .collect();
        Self {
            slope_radians,
            ramp,
            gains,
        }
    }

    pub fn terms(&self) -> usize {
        self.gains.len()
    }

    pub fn truncate(&mut self, terms: usize) {
        self.gains.truncate(terms);
    }

    pub fn slope_radians(&self) -> f32 {
        self.slope_radians
    }

    pub fn apply(&self, channel: &mut [Row]) {
        const ROWS: usize = 2;
        let terms = self.terms();
        let mut coefficients = [Lanes::ZERO; 2 * ROWS];
        let mut kept = [0.0; 2 * ROWS * MAX_TERMS];
        rotate(channel, &self.ramp.conj());
        for rows in channel.chunks_mut(ROWS) {
            let coefficients = &mut coefficients[..2 * rows.len()];
            multiply_flat(bytemuck::cast_slice(rows), &TRANSPOSED_BASIS, coefficients);
            for (kept, all) in kept.chunks_exact_mut(terms).zip(&*coefficients) {
                for ((kept, own), gain) in kept.iter_mut().zip(&all.0).zip(&self.gains) {
                    *kept = own * gain;
                }
            }
            multiply_flat(
                &kept[..coefficients.len() * terms],
                &BASIS[..terms],
                as_lanes_mut(rows),
            );
        }
        rotate(channel, &self.ramp);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};

    /// The share of the noise left in a two-path channel after smoothing.
    fn noise_left(spread_samples: f32) -> f32 {
        let mut rng = seeded(&[2]);
        let path = |delay: f32| Row::ramp(-std::f32::consts::TAU * delay / 64.0);
        let truth: Vec<Row> = (0..8)
            .map(|_| {
                path(3.0) * complex_normal(&mut rng)
                    + path(3.0 + spread_samples) * complex_normal(&mut rng)
            })
            .collect();
        let mut estimate: Vec<Row> = truth
            .iter()
            .map(|&row| row + Row::from_fn(|_| complex_normal(&mut rng) * 0.1))
            .collect();
        Smoother::least_squares(&estimate).apply(&mut estimate);
        let error: Vec<Row> = truth.iter().zip(&estimate).map(|(&a, &b)| a - b).collect();
        energy(&error).mean() / (8.0 * 0.01)
    }

    #[test]
    fn short_channels_lose_most_of_their_noise_and_long_ones_are_not_harmed() {
        assert!(noise_left(0.2) < 0.12);
        assert!(noise_left(12.0) < 0.7);
    }
}
