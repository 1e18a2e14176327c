//! Channel estimation from known or decided symbols, by weighted least squares.
//!
//! With φ = (1, τ, τ²) and the residual r, one device's coefficients c move by the Gauss–Newton step
//!
//! Δc = (J₀ + J)⁻¹ · (Σₜ φ x* R⁻¹r − J₀(c − c₀)),   J = Σₜ w |x|² φφᵀ,
//!
//! where c₀ and J₀ are the prediction and its information. J differs between the noise model's beams and the rest,
//! so each has its own step. The devices take turns, each given all the others (Gauss–Seidel).

use nalgebra::Matrix3;
use num_complex::Complex32;

use super::carrier::SymbolGains;
use super::model::{MAX_TERMS, Signature, Trajectory, time, turned};
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::kernels::{add_scaled, correlate, energy};
use crate::dsp::simd::vectorized;
use crate::dsp::smoother::Smoother;
use crate::dsp::{Grid, Lanes, Row};
use crate::phy::interference::Interference;

/// What is known of a channel before the symbols at hand.
pub struct Prior {
    pub channel: Trajectory,
    pub information: Matrix3<f64>,
    pub error_energy: f32,
}

impl Prior {
    pub fn predicted(signature: &Signature) -> Self {
        Self {
            channel: signature.channel.clone(),
            information: signature.information,
            error_energy: signature.error_energy,
        }
    }

    /// Only its power is known. That keeps noise out of a direction which is never clear.
    pub fn of_power(signature: &Signature) -> Self {
        let mut information = Matrix3::zeros();
        let variance = energy(signature.channel.mean()).sum() / signature.freedoms() as f32;
        information[(0, 0)] = f64::from(variance.max(f32::EPSILON).recip());
        Self {
            channel: Trajectory::default(),
            information,
            error_energy: energy(signature.channel.mean()).sum(),
        }
    }
}

pub struct Estimator {
    noise: Interference,
    /// The power of the whitened residual.
    level: f32,
    /// The terms in time that a channel may have.
    terms: usize,
}

impl Estimator {
    pub fn new(noise: &Interference, level: f32, terms: usize) -> Self {
        // J is a mean over the band, so no subcarrier may weigh more than that, or the step would overshoot.
        let mut noise = noise.clone();
        let beams = noise.beams.iter_mut().map(|beam| &mut beam.weights);
        for weights in beams.chain([&mut noise.rest]) {
            let totals = Lanes::total(weights.iter().copied());
            let cap = (totals.recip() * totals.mean()).min(Lanes::splat(1.0));
            weights.iter_mut().for_each(|weight| *weight = *weight * cap);
        }
        Self { noise, level, terms }
    }

    /// `sent` is the device's symbols, turned by its phases.
    pub fn gains(&self, residual: &Grid, signature: &Signature, sent: &[Row]) -> SymbolGains {
        SymbolGains::measure(&self.noise.weigh(residual), &self.noise, signature, sent)
    }

    /// Turns the device by `phase_errors`, fits its channel anew, and brings `sent` and the `residual` up to date.
    pub fn refit(
        &self,
        residual: &mut Grid,
        signature: &mut Signature,
        sent: &mut Vec<Row>,
        phase_errors: &[f32],
        prior: &Prior,
    ) {
        let turns: Vec<Complex32> = phase_errors.iter().copied().map(Complex32::cis).collect();
        let before = std::mem::replace(sent, turned(sent, &turns));
        let change: Vec<Row> = vectorized! { before.iter().zip(&*sent).map(#[inline(always)] |(&old, &new)| old - new).collect() };
        signature.channel.add_to(residual, 1.0, &change);
        signature.follow(phase_errors);

        let channel = self.fit(&self.noise.weigh(residual), signature, sent, prior);
        let change = difference(&signature.channel, &channel);
        change.add_to(residual, 1.0, sent);
        signature.channel = channel;
    }

    fn fit(&self, weighted: &Grid, signature: &mut Signature, sent: &[Row], prior: &Prior) -> Trajectory {
        let terms = self.terms.max(signature.channel.0.len()).min(sent.len());
        let information = self.information(sent, prior);
        // Roots L, with LLᵀ = J₀ + J. In z = Lᵀc the noise is white, and each zᵢ holds only the terms from i up.
        let Some(roots) = information.iter().map(|own| root(own, terms)).collect::<Option<Vec<_>>>() else {
            return signature.channel.clone();
        };
        let with_roots = |choose: fn(&Root) -> Matrix3<f64>| Vec::from_iter(roots.iter().map(choose));

        let mut gradient = vec![vec![Row::ZERO; weighted.antennas()]; terms];
        for (index, (symbol, value)) in weighted.symbols().zip(sent).enumerate() {
            for (power, sum) in (0..).zip(&mut gradient) {
                let gain = time(index, sent.len()).powi(power);
                add_scaled(sum, &vectorized! { value.conj() * gain }, symbol);
            }
        }
        add_product(&mut gradient, &prior.information, &difference(&prior.channel, &signature.channel).0);
        let mut whitened = vec![vec![Row::ZERO; weighted.antennas()]; terms];
        self.add_by_direction(&mut whitened, &with_roots(|root| root.inverse), &gradient);
        self.add_by_direction(&mut whitened, &with_roots(|root| root.lower.transpose()), &signature.channel.0);

        signature.smoother = Smoother::least_squares(&whitened[0]);
        whitened.iter_mut().for_each(|term| signature.smoother.apply(term));
        let freedoms = signature.freedoms();
        let chance = super::knob("SIG", 1.0) * self.level * noise_ceiling(1, freedoms) * freedoms as f32;
        while whitened.len() > 1 && energy(&whitened[whitened.len() - 1]).sum() < chance {
            whitened.pop();
        }
        let mut channel = vec![vec![Row::ZERO; weighted.antennas()]; whitened.len()];
        self.add_by_direction(&mut channel, &with_roots(|root| root.inverse.transpose()), &whitened);
        if !self.noise.beams.is_empty() {
            channel.iter_mut().for_each(|term| signature.smoother.apply(term));
        }

        let clear_directions = weighted.antennas() - self.noise.beams.len();
        let directions = std::iter::once(clear_directions).chain(std::iter::repeat(1));
        let variances = information.iter().zip(directions).map(|(own, count)| count as f64 / own[(0, 0)]);
        signature.error_energy = self.level * signature.smoother.terms() as f32 * variances.sum::<f64>() as f32;
        signature.information = information[0];
        Trajectory(channel)
    }

    /// J₀ + J, outside the beams and then along each.
    fn information(&self, sent: &[Row], prior: &Prior) -> Vec<Matrix3<f64>> {
        let with_weights = |weights: Option<&[Lanes]>| {
            let mut information = prior.information;
            for (index, value) in sent.iter().enumerate() {
                let weight = weights.map_or(Lanes::splat(1.0), |weights| weights[index]);
                let power = vectorized! { (value.power() * weight).mean() };
                let time = f64::from(time(index, sent.len()));
                let basis = nalgebra::Vector3::new(1.0, time, time * time);
                information += basis * basis.transpose() * f64::from(power);
            }
            information
        };
        if self.noise.is_white() {
            return vec![with_weights(None)];
        }
        self.noise.weights().map(Some).map(with_weights).collect()
    }

    /// `output += matrix · input` over the terms, with the first of `matrices` outside the beams and one more along each.
    fn add_by_direction(&self, output: &mut [Vec<Row>], matrices: &[Matrix3<f64>], input: &[Vec<Row>]) {
        add_product(output, &matrices[0], input);
        for (beam, matrix) in self.noise.beams.iter().zip(&matrices[1..]) {
            let along: Vec<Vec<Row>> = input.iter().map(|term| vec![correlate(term, &beam.steering)]).collect();
            let mut change = vec![vec![Row::ZERO]; output.len()];
            add_product(&mut change, &(matrix - matrices[0]), &along);
            for (term, change) in output.iter_mut().zip(&change) {
                add_scaled(term, &change[0], &beam.steering);
            }
        }
    }
}

/// The Cholesky factor of a matrix, and its inverse.
struct Root {
    lower: Matrix3<f64>,
    inverse: Matrix3<f64>,
}

/// For the first `terms` rows and columns.
fn root(matrix: &Matrix3<f64>, terms: usize) -> Option<Root> {
    let mut leading = Matrix3::identity();
    let shape = (terms.min(MAX_TERMS), terms.min(MAX_TERMS));
    leading.view_mut((0, 0), shape).copy_from(&matrix.view((0, 0), shape));
    let lower = leading.cholesky()?.unpack();
    let inverse = lower.solve_lower_triangular(&Matrix3::identity())?;
    Some(Root { lower, inverse })
}

/// `output += matrix · input` over the terms. Those that either lacks are zero.
fn add_product(output: &mut [Vec<Row>], matrix: &Matrix3<f64>, input: &[Vec<Row>]) {
    for (row, target) in output.iter_mut().enumerate() {
        for (column, source) in input.iter().enumerate() {
            let gain = matrix[(row, column)] as f32;
            if gain != 0.0 {
                add_scaled(target, &Row::splat(gain.into()), source);
            }
        }
    }
}

/// `a − b`, with as many terms as the longer.
pub fn difference(a: &Trajectory, b: &Trajectory) -> Trajectory {
    let mut terms = a.0.clone();
    terms.resize(a.0.len().max(b.0.len()), vec![Row::ZERO; b.mean().len()]);
    add_product(&mut terms, &-Matrix3::identity(), &b.0);
    Trajectory(terms)
}
