//! One device as the array sees it. Everything here works on antennas scaled to unit noise.
//!
//! Its channel is h(t, f) = e^(jφ(t)) · Σᵢ cᵢ(f) · τⁱ, where τ counts symbols from the middle of the training or
//! block at hand. The phase φ is its oscillator's. A device at rest has c₀ alone.

use std::borrow::Cow;

use nalgebra::{Matrix3, Vector3};
use num_complex::{Complex32, Complex64};

use crate::dsp::hermitian::to_single;
use crate::dsp::kernels::{add_outer, add_scaled, energy};
use crate::dsp::simd::vectorized;
use crate::dsp::smoother::Smoother;
use crate::dsp::{Grid, Row};
use crate::receiver::noise::levels::{NOISE_MARGIN, TX_DISTORTION};
use crate::waveform::training::Sequence;

/// A parabola leaves −25 dB of a path that turns by two radians, as one does in 3 ms at 50 km/h and 2.4 GHz.
pub const MAX_TERMS: usize = 3;
/// The fastest that paths are taken to turn, a symbol: 160 Hz at 1 MS/s, or 70 km/h at 2.4 GHz.
const MAX_DOPPLER_RADIANS: f32 = 0.08;
/// Earlier symbols are forgotten over the time in which the paths turn by this against each other.
const MEMORY_RADIANS: f32 = 0.5;
/// Or over so many symbols, which follows people who walk through a room.
const MAX_MEMORY_SYMBOLS: f32 = 64.0;

/// The order of a first fit across frequency.
/// It follows echoes over 3 samples, and absorbs only a sixth of another device with the same codeword.
const COARSE_FREQUENCY_TERMS: usize = 8;

/// The cᵢ, each with a row for each antenna.
#[derive(Clone, Default)]
pub struct Trajectory(pub Vec<Vec<Row>>);

#[derive(Clone)]
pub struct Signature {
    /// What it sent in the training.
    pub sequence: Sequence,
    pub channel: Trajectory,
    pub smoother: Smoother,
    /// The most terms across frequency that it may be fitted with.
    pub max_frequency_terms: usize,
    /// φ in each symbol of the training or block at hand.
    pub phases: Vec<f32>,
    /// Its carrier frequency offset (CFO) at the end of them.
    pub radians_per_symbol: f32,
    /// The inverse covariance of the cᵢ, in any one direction and term across frequency.
    pub information: Matrix3<f64>,
    /// The squared error to expect of c₀, over all antennas and subcarriers.
    pub error_energy: f32,
}

/// τ of symbol `index` among `count`.
pub fn time(index: usize, count: usize) -> f32 {
    index as f32 - (count - 1) as f32 / 2.0
}

impl Trajectory {
    /// c₀: the channel at τ = 0.
    pub fn mean(&self) -> &[Row] {
        &self.0[0]
    }

    pub fn is_at_rest(&self) -> bool {
        self.0.len() == 1
    }

    pub fn at(&self, time: f32) -> Cow<'_, [Row]> {
        let mut channel = Cow::from(self.mean());
        if !self.is_at_rest() {
            self.write_at(time, channel.to_mut());
        }
        channel
    }

    pub fn write_at(&self, time: f32, channel: &mut [Row]) {
        channel.copy_from_slice(self.mean());
        for (power, term) in (1..).zip(&self.0[1..]) {
            add_scaled(channel, &Row::splat(time.powi(power).into()), term);
        }
    }

    /// What takes the cᵢ to those about a point `step` symbols later. A parabola would run away, whereas paths
    /// turn in circles. So the slope is taken to oscillate, h‴ = −ω²h′, at the paths' own rate ω = ‖h″‖/‖h′‖.
    fn transition(&self, step: f32) -> Matrix3<f64> {
        let rate = match &self.0[..] {
            [_, slope, curve] => {
                2.0 * (energy(curve).sum() / energy(slope).sum().max(f32::MIN_POSITIVE)).sqrt()
            }
            _ => 0.0,
        };
        // The lower limit is as good as a parabola.
        let rate = f64::from(rate.clamp(1e-4, MAX_DOPPLER_RADIANS));
        let (sin, cos) = (rate * f64::from(step)).sin_cos();
        Matrix3::from_columns(&[
            Vector3::x(),
            Vector3::new(sin / rate, cos, -rate * sin / 2.0),
            Vector3::new(2.0 * (1.0 - cos) / (rate * rate), 2.0 * sin / rate, cos),
        ])
    }

    /// The RMS Doppler spread ‖c₁‖/‖c₀‖, in radians a symbol.
    pub fn doppler_spread(&self) -> f32 {
        let Some(slope) = self.0.get(1) else {
            return 0.0;
        };
        (energy(slope).sum() / energy(self.mean()).sum().max(f32::MIN_POSITIVE)).sqrt()
    }

    /// Adds `sign` times what the array receives when `sent` passes through it.
    pub fn add_to(&self, grid: &mut Grid, sign: f32, sent: &[Row]) {
        for (power, term) in (0..).zip(&self.0) {
            add_outer(
                grid.rows_mut(),
                &times_power_of_time(sent, sign, power),
                term,
            );
        }
    }
}

/// gain · τ^`power` · x, for each of the `symbols` x.
pub fn times_power_of_time(symbols: &[Row], gain: f32, power: i32) -> Vec<Row> {
    let mut product = Vec::with_capacity(symbols.len());
    vectorized! {
        for (index, &symbol) in symbols.iter().enumerate() {
            product.push(symbol * (gain * time(index, symbols.len()).powi(power)));
        }
    }
    product
}

/// `output += matrix · input` over the terms. Those that either lacks are zero.
pub fn add_product<T: Copy + Into<Complex64>>(
    output: &mut [Vec<Row>],
    matrix: &Matrix3<T>,
    input: &[Vec<Row>],
) {
    for (row, target) in output.iter_mut().enumerate() {
        for (column, source) in input.iter().enumerate() {
            let gain = to_single(matrix[(row, column)].into());
            if gain != Complex32::ZERO {
                add_scaled(target, &Row::splat(gain), source);
            }
        }
    }
}

impl Signature {
    /// A device at rest, of which nothing is known but this first estimate.
    pub fn new(mut channel: Vec<Row>, radians_per_symbol: f32, symbols: usize) -> Self {
        let mut smoother = Smoother::least_squares(&channel);
        smoother.truncate(COARSE_FREQUENCY_TERMS);
        smoother.apply(&mut channel);
        let phases = (0..symbols).map(|index| radians_per_symbol * time(index, symbols));
        Self {
            sequence: Sequence::default(),
            channel: Trajectory(vec![channel]),
            smoother,
            max_frequency_terms: COARSE_FREQUENCY_TERMS,
            phases: phases.collect(),
            radians_per_symbol,
            information: Matrix3::zeros(),
            error_energy: 0.0,
        }
    }

    /// Power over the noise, per antenna and subcarrier.
    pub fn snr(&self) -> f32 {
        energy(self.channel.mean()).mean() / self.channel.mean().len() as f32
    }

    /// The complex degrees of freedom of each cᵢ.
    pub fn freedoms(&self) -> usize {
        self.smoother.terms() * self.channel.mean().len()
    }

    /// e^(jφ) in each symbol.
    pub fn phasors(&self) -> impl Iterator<Item = Complex32> {
        self.phases.iter().copied().map(Complex32::cis)
    }

    /// Predicts it over the next `count` symbols:
    /// the time update of recursive least squares (RLS) with exponential forgetting.
    pub fn advance(&mut self, count: usize) {
        let step = (self.phases.len() + count) as f32 / 2.0;
        let forgetting =
            (self.channel.doppler_spread() / MEMORY_RADIANS).max(MAX_MEMORY_SYMBOLS.recip());
        let back = self.channel.transition(-step);
        self.information =
            back.transpose() * self.information * back * f64::from(-forgetting * step).exp();
        if !self.channel.is_at_rest() {
            let mut terms = vec![vec![Row::ZERO; self.channel.mean().len()]; self.channel.0.len()];
            add_product(&mut terms, &self.channel.transition(step), &self.channel.0);
            self.channel = Trajectory(terms);
        }
        let last = self.phases[self.phases.len() - 1] % std::f32::consts::TAU;
        let phase = |symbol: usize| last + self.radians_per_symbol * symbol as f32;
        self.phases.clear();
        self.phases.extend((1..=count).map(phase));
    }
}

/// What devices' own distortion may leave unexplained on an antenna, in units of the noise.
pub fn distortion<'a>(signatures: impl IntoIterator<Item = &'a Signature>) -> f32 {
    TX_DISTORTION * signatures.into_iter().map(Signature::snr).sum::<f32>()
}

/// The most that right answers leave unexplained, once interference has been whitened.
pub fn max_residual<'a>(signatures: impl IntoIterator<Item = &'a Signature>) -> f32 {
    NOISE_MARGIN + distortion(signatures)
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::dsp::random::{Random, complex_normal};

    pub fn unit_noise(antennas: usize, symbols: usize, rng: &mut Random) -> Grid {
        let row = |_| Row::from_fn(|_| complex_normal(rng));
        Grid::new(antennas, (0..antennas * symbols).map(row).collect())
    }

    /// A flat channel with this amplitude on every antenna.
    pub fn flat(antennas: usize, amplitude: f32, rng: &mut Random) -> Vec<Row> {
        let gain = |_| Row::splat(Complex32::from_polar(amplitude, complex_normal(rng).arg()));
        (0..antennas).map(gain).collect()
    }

    #[test]
    fn a_prediction_follows_two_paths_that_turn_against_each_other() {
        let mut rng = crate::dsp::random::seeded(&[65]);
        // Their directions are orthogonal, so the rate is estimated exactly.
        let direction = |gains: [f32; 2]| gains.map(|gain| Row::splat(gain.into()));
        let paths = [
            (direction([1.0, 1.0]), 0.05),
            (direction([0.5, -0.5]), -0.05),
        ];
        // Each path is e^(jωτ), whose cᵢ are (jω)ⁱ/i!.
        let sum = |gain: &dyn Fn(Complex32) -> Complex32| {
            let mut sum = vec![Row::ZERO; 2];
            for (path, radians) in &paths {
                add_scaled(&mut sum, &Row::splat(gain(Complex32::I * radians)), path);
            }
            sum
        };
        let mut signature = Signature::new(flat(2, 1.0, &mut rng), 0.1, 24);
        signature.channel = Trajectory(vec![
            sum(&|_| Complex32::ONE),
            sum(&|rate| rate),
            sum(&|rate| rate * rate / 2.0),
        ]);
        signature.advance(7);
        let expected = sum(&|rate| (rate * time(24 + 3, 24)).exp());
        let predicted = signature.channel.at(time(3, 7));
        assert!((predicted[1] - expected[1]).power().sum() < 1e-9);
        assert!((signature.phases[3] - 0.1 * time(24 + 3, 24)).abs() < 1e-5);
    }
}
