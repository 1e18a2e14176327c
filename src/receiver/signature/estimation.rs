//! Channel estimation from known or decided symbols, by weighted least squares.
//!
//! With b = (1, τ, τ²) and the residual r, one device's coefficients c move by the Gauss–Newton step
//!
//! Δc = (Jₚ + J)⁻¹ · (Σₜ b x* R⁻¹r − Jₚ(c − cₚ)),   J = Σₜ w |x|² bbᵀ,
//!
//! where cₚ and Jₚ are the prediction and its information. J differs between the noise model's beams and the rest,
//! so each has its own step. The devices take turns, each given all the others (Gauss–Seidel).

use nalgebra::{ComplexField, Matrix3, Vector3};
use num_complex::{Complex32, Complex64};

use super::carrier::SymbolGains;
use super::model::{MAX_TERMS, Signature, Trajectory, add_product, time, times_power_of_time};
use crate::dsp::hermitian::{noise_ceiling, to_double};
use crate::dsp::kernels::{add_outer, add_scaled, correlate, energy, turn};
use crate::dsp::simd::vectorized;
use crate::dsp::smoother::Smoother;
use crate::dsp::{Grid, Lanes, Row, Table};
use crate::receiver::noise::interference::Interference;

/// What is known of a channel before the symbols at hand. By default nothing is.
#[derive(Default)]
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
}

pub struct Estimator {
    noise: Interference,
    /// The residual's parts along its beams.
    along: Table<Row>,
    /// The power of the whitened residual.
    pub level: f32,
    /// The terms in time that a channel may have.
    terms: usize,
}

impl Estimator {
    /// For this `residual` alone, which has to change only through [`Self::refit`].
    pub fn new(residual: &Grid, noise: &Interference, terms: usize) -> Self {
        let mut along = Table::default();
        noise.project(residual.rows(), residual.antennas(), &mut along);
        let level = noise.level(residual, &along).max(1.0);
        // J is a mean over the band, so no subcarrier may weigh more than that, or the step would overshoot.
        let mut noise = noise.clone();
        for weights in noise.weights.lines_mut() {
            let totals = Lanes::total(weights.iter().copied());
            let cap = (totals.recip() * totals.mean()).min(Lanes::splat(1.0));
            weights
                .iter_mut()
                .for_each(|weight| *weight = *weight * cap);
        }
        Self {
            noise,
            along,
            level,
            terms,
        }
    }

    /// `sent` is the device's symbols, turned by its phases.
    pub fn gains(&self, residual: &Grid, signature: &Signature, sent: &[Row]) -> SymbolGains {
        SymbolGains::measure(residual, &self.noise, &self.along, signature, sent)
    }

    /// Turns the device by `phase_errors`, fits its channel anew, and brings `sent` and the `residual` up to date.
    pub fn refit(
        &mut self,
        residual: &mut Grid,
        signature: &mut Signature,
        sent: &mut [Row],
        phase_errors: &[f32],
        prior: &Prior,
    ) {
        let mut change = sent.to_vec();
        turn(
            &mut change,
            phase_errors
                .iter()
                .map(|&error| 1.0 - Complex32::cis(error)),
        );
        turn(sent, phase_errors.iter().copied().map(Complex32::cis));
        self.add(residual, &signature.channel, &change);
        signature.follow(phase_errors);

        let channel = self.fit(residual, signature, sent, prior);
        self.add(residual, &difference(&signature.channel, &channel), sent);
        signature.channel = channel;
    }

    /// Adds what `symbols` give through a `channel`, along the beams too.
    fn add(&mut self, residual: &mut Grid, channel: &Trajectory, symbols: &[Row]) {
        let mut overlaps = Table::default();
        for (power, term) in (0..).zip(&channel.0) {
            let symbols = times_power_of_time(symbols, 1.0, power);
            add_outer(residual.rows_mut(), &symbols, term);
            self.noise.project(term, term.len(), &mut overlaps);
            add_outer(self.along.cells_mut(), overlaps.cells(), &symbols);
        }
    }

    fn fit(
        &self,
        residual: &Grid,
        signature: &mut Signature,
        sent: &[Row],
        prior: &Prior,
    ) -> Trajectory {
        let terms = self.terms.max(signature.channel.0.len()).min(sent.len());
        let zeros = |terms: usize| vec![vec![Row::ZERO; residual.antennas()]; terms];
        let conjugates =
            vectorized! { Vec::from_iter(sent.iter().map(#[inline(always)] |value| value.conj())) };
        let regressor = |power: i32| times_power_of_time(&conjugates, 1.0, power);
        let of_term = |power: i32| {
            self.noise
                .weighted_sum(residual, &self.along, regressor(power))
        };
        let mut gradient = Vec::from_iter((0..terms as i32).map(of_term));
        let mut information = self.information(sent);
        let to_prior = difference(&prior.channel, &signature.channel);
        let trusted = prior.information
            * self.fading_factor(signature, prior, &information, &gradient, &to_prior);
        information.iter_mut().for_each(|own| *own += trusted);
        add_product(&mut gradient, &trusted, &to_prior.0);
        let Some(roots) = information
            .iter()
            .map(|own| root(own, terms))
            .collect::<Option<Vec<_>>>()
        else {
            return signature.channel.clone();
        };
        let with_roots =
            |choose: &dyn Fn(&Root) -> Matrix3<f64>| Vec::from_iter(roots.iter().map(choose));
        let covariances = with_roots(&|root| root.inverse.transpose() * root.inverse);

        // Choosing the model order across frequency needs white noise,
        // so it uses the step outside the beams in every direction.
        let mut plain = vec![signature.channel.mean().to_vec()];
        add_product(&mut plain, &covariances[0], &gradient);
        signature.smoother = Smoother::least_squares(&plain[0]);
        signature.smoother.truncate(signature.max_frequency_terms);
        let smooth = |terms: &mut [Vec<Row>]| {
            terms
                .iter_mut()
                .for_each(|term| signature.smoother.apply(term))
        };
        let mut channel = signature.channel.0.clone();
        channel.resize(terms, vec![Row::ZERO; residual.antennas()]);
        self.add_by_direction(&mut channel, &covariances, &gradient);
        smooth(&mut channel);

        // With LLᵀ = Jₚ + J, the noise in z = Lᵀc is white, and each zᵢ holds only the terms from i up.
        let mut whitened = zeros(terms);
        self.add_by_direction(
            &mut whitened,
            &with_roots(&|root| root.lower.transpose()),
            &channel,
        );
        let freedoms = signature.freedoms();
        let noise = self.level * freedoms as f32;
        let is_noise = |term: &Vec<Row>| energy(term).sum() < noise * noise_ceiling(1, freedoms);
        if whitened[1..].iter().all(is_noise) {
            whitened.truncate(1);
        }

        // The Wiener filter (ΣJ + I)⁻¹ΣJ also keeps noise out of a direction that is never clear.
        let directions = self.noise.dimensions(residual.antennas());
        let each = information.iter().zip(directions.clone());
        let total: Matrix3<f64> = each.map(|(own, count)| own * count as f64).sum();
        let mean_information = total / residual.antennas() as f64;
        let mut spread = term_covariance(&whitened, noise, &mean_information);
        // A device may lie along a beam, so its mean is not taken to be spread over all directions.
        let mean_snr = f64::from(energy(&channel[0]).sum() / noise);
        spread[(0, 0)].re = spread[(0, 0)].re.max(mean_snr);
        let wiener = |root: &Root| {
            let lower = root.lower.map(Complex64::from);
            let shaped = spread * lower;
            let innovation = lower.transpose() * shaped + Matrix3::identity();
            shaped
                * innovation
                    .cholesky()
                    .map_or(Matrix3::zeros(), |root| root.inverse())
        };
        let mut channel = zeros(whitened.len());
        self.add_by_direction(
            &mut channel,
            &Vec::from_iter(roots.iter().map(wiener)),
            &whitened,
        );
        if !self.noise.steerings.is_empty() {
            smooth(&mut channel);
        }

        let variances = information
            .iter()
            .zip(directions)
            .map(|(own, count)| count as f64 / own[(0, 0)]);
        signature.error_energy =
            self.level * signature.smoother.terms() as f32 * variances.sum::<f64>() as f32;
        signature.information = information[0];
        Trajectory(channel)
    }

    /// The adaptive forgetting factor on Jₚ, as in a fading Kalman filter: min(1, χ/ν)², where ν is the normalized
    /// innovation of the constant term and χ the most that noise explains. Without it, a channel that has moved would be held back
    /// by its past. It is squared since the symbols' own error is part of χ.
    fn fading_factor(
        &self,
        signature: &Signature,
        prior: &Prior,
        information: &[Matrix3<f64>],
        gradient: &[Vec<Row>],
        to_prior: &Trajectory,
    ) -> f64 {
        if prior.channel.0.is_empty() {
            return 1.0;
        }
        let scalars = |of: &dyn Fn(f64) -> f64| {
            Vec::from_iter(
                information
                    .iter()
                    .map(|own| Matrix3::identity() * of(own[(0, 0)].recip())),
            )
        };
        let mut innovation = vec![to_prior.mean().to_vec()];
        self.add_by_direction(
            &mut innovation,
            &scalars(&|variance| -variance),
            &gradient[..1],
        );
        signature.smoother.apply(&mut innovation[0]);
        let freedoms = signature.freedoms();
        let predicted = f64::from(prior.error_energy) / freedoms as f64;
        let deviations = scalars(&|variance| {
            (f64::from(self.level) * variance + predicted)
                .sqrt()
                .recip()
        });
        let mut normalized = vec![vec![Row::ZERO; innovation[0].len()]];
        self.add_by_direction(&mut normalized, &deviations, &innovation);
        let noise_bound = noise_ceiling(1, freedoms) * freedoms as f32;
        f64::from(noise_bound / energy(&normalized[0]).sum())
            .min(1.0)
            .powi(2)
    }

    /// J, outside the beams and then along each.
    fn information(&self, sent: &[Row]) -> Vec<Matrix3<f64>> {
        let with_weights = |weights: Option<&[Lanes]>| {
            let mut information = Matrix3::zeros();
            for (index, value) in sent.iter().enumerate() {
                let weight = weights.map_or(Lanes::splat(1.0), |weights| weights[index]);
                let power = vectorized! { (value.power() * weight).mean() };
                let time = f64::from(time(index, sent.len()));
                let basis = Vector3::new(1.0, time, time * time);
                information += basis * basis.transpose() * f64::from(power);
            }
            information
        };
        if self.noise.is_white() {
            return vec![with_weights(None)];
        }
        self.noise
            .weights
            .lines()
            .map(Some)
            .map(with_weights)
            .collect()
    }

    /// `output += matrix · input` over the terms, with the first of `matrices` outside the beams and one more along each.
    fn add_by_direction<T: ComplexField + Copy + Into<Complex64>>(
        &self,
        output: &mut [Vec<Row>],
        matrices: &[Matrix3<T>],
        input: &[Vec<Row>],
    ) {
        add_product(output, &matrices[0], input);
        for (steering, matrix) in self.noise.steerings.lines().zip(&matrices[1..]) {
            let along: Vec<Vec<Row>> = input
                .iter()
                .map(|term| vec![correlate(term, steering)])
                .collect();
            let mut change = vec![vec![Row::ZERO]; output.len()];
            add_product(&mut change, &(matrix - matrices[0]), &along);
            for (term, change) in output.iter_mut().zip(&change) {
                add_scaled(term, &change[0], steering);
            }
        }
    }
}

/// Σ: the covariance of the cᵢ across antennas and frequency, over the noise, by empirical Bayes. It is that of the
/// `whitened` terms, less their `noise`, and is zero for one term. A channel of n paths has rank n, whatever their Dopplers.
fn term_covariance(
    whitened: &[Vec<Row>],
    noise: f32,
    information: &Matrix3<f64>,
) -> Matrix3<Complex64> {
    let terms = whitened.len();
    let Some(root) = (terms > 1).then(|| root(information, terms)).flatten() else {
        return Matrix3::zeros();
    };
    let products =
        Matrix3::from_fn(
            |row, column| match (whitened.get(row), whitened.get(column)) {
                (Some(row), Some(column)) => to_double(correlate(row, column).sum() / noise),
                _ => Complex64::ZERO,
            },
        );
    let Some(mut eigen) = products.try_symmetric_eigen(f64::EPSILON, 100) else {
        return Matrix3::zeros();
    };
    eigen
        .eigenvalues
        .apply(|power| *power = (*power - 1.0).max(0.0));
    let inverse = root.inverse.map(Complex64::from);
    inverse.transpose() * eigen.recompose() * inverse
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
    leading
        .view_mut((0, 0), shape)
        .copy_from(&matrix.view((0, 0), shape));
    let lower = leading.cholesky()?.unpack();
    let inverse = lower.solve_lower_triangular(&Matrix3::identity())?;
    Some(Root { lower, inverse })
}

/// `a − b`, with as many terms as the longer.
pub fn difference(a: &Trajectory, b: &Trajectory) -> Trajectory {
    let mut terms = a.0.clone();
    terms.resize(a.0.len().max(b.0.len()), vec![Row::ZERO; b.mean().len()]);
    add_product(&mut terms, &-Matrix3::<f64>::identity(), &b.0);
    Trajectory(terms)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};
    use crate::receiver::noise::decomposition::estimate;
    use crate::receiver::signature::model::tests::{flat, unit_noise};
    use crate::waveform::training::Sequence;

    /// The terms of the fit, and its error at the last symbol against the noise. The channel has 20 dB.
    fn fitted(slope: f32, hit_symbols: usize) -> (usize, f32) {
        let mut rng = seeded(&[66]);
        let truth = Trajectory(vec![flat(4, 10.0, &mut rng), flat(4, slope, &mut rng)]);
        let mut sent = Sequence::draw(&mut rng).symbols(24);
        let mut residual = unit_noise(4, 24, &mut rng);
        let interferer = flat(4, 300.0, &mut rng);
        for symbol in residual.symbols_mut().take(hit_symbols) {
            add_scaled(
                symbol,
                &Row::from_fn(|_| complex_normal(&mut rng)),
                &interferer,
            );
        }
        let noise = estimate(&residual);
        let mut signature = Signature::new(flat(4, 1.0, &mut rng), 0.0, 24);
        difference(&truth, &signature.channel).add_to(&mut residual, 1.0, &sent);
        for _ in 0..3 {
            Estimator {
                level: 1.0,
                ..Estimator::new(&residual, &noise, MAX_TERMS)
            }
            .refit(
                &mut residual,
                &mut signature,
                &mut sent,
                &[0.0; 24],
                &Prior::default(),
            );
        }
        let error = difference(&truth, &signature.channel);
        (
            signature.channel.0.len(),
            energy(&error.at(time(23, 24))).mean() / 4.0,
        )
    }

    #[test]
    fn a_channel_gets_terms_in_time_only_if_it_moves() {
        let (terms, error) = fitted(0.0, 0);
        assert!(terms == 1 && error < 0.01, "{terms} {error}");
        let (terms, error) = fitted(0.3, 0);
        assert!(terms == MAX_TERMS && error < 0.03, "{terms} {error}");
    }

    #[test]
    fn an_interferer_30_db_above_the_device_in_most_symbols_does_not_spoil_it() {
        let (terms, error) = fitted(0.0, 16);
        assert!(terms == 1 && error < 0.03, "{terms} {error}");
    }
}
