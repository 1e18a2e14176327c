//! Expectation propagation (EP): a belief over the codewords for each device and slot.
//!
//! Each iteration separates the devices in space by linear MMSE, taking what is not yet known of each as
//! Gaussian, and turns the result into a belief over codewords. Devices that become certain stop using
//! up antennas, which is how eight antennas come to separate forty devices.

use super::assignment::{Assignment, Problem, Span};
use super::model::turned;
use super::successive::GRAM_LOADING;
use crate::dsp::hermitian::invert_lanes;
use crate::dsp::kernels::{add_combination, add_scaled, correlate, energy, scale};
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Row};

/// Slower cooling gains nothing more for 64 devices on 8 antennas.
const MAX_ITERATIONS: usize = 30;
/// Beliefs start out this much less sure than they could be, and cool from there, so that they do not
/// settle early on wrong codewords. For 64 devices on 8 antennas that takes the MSE from 6.5 times the floor to 1.4.
const FIRST_TEMPERATURE: f32 = 5.0;
/// The share of each iteration's update that is taken. More oscillates.
const DAMPING: f32 = 0.5;
/// A variance below this, against a device's unit power, is certainty: its channel is known no better.
const SURE_VARIANCE: f32 = 1e-3;

/// Per device and level.
pub type Beliefs = Vec<Vec<Lanes>>;

/// For each device, its symbols as Gaussians: a mean in each symbol, and a variance in each span.
struct Gaussians {
    means: Vec<Vec<Row>>,
    variances: Vec<Vec<Lanes>>,
}

/// Runs until every slot that is `wanted` is sure, or until it has cooled.
pub fn propagate(problem: &Problem, noise: f32, wanted: Lanes) -> (Assignment, Beliefs) {
    let mut priors = Gaussians {
        means: problem.empty_assignment().sent,
        variances: vec![vec![Lanes::splat(1.0); problem.spans.len()]; problem.devices()],
    };
    let mut beliefs = vec![Vec::new(); problem.devices()];
    let mut was_sure = false;
    for iteration in 1..=MAX_ITERATIONS {
        let mut extrinsic = separate(problem, &priors, noise);
        let cooling = 1.0 - iteration as f32 / MAX_ITERATIONS as f32;
        let temperature =
            innovation(problem, &priors, &extrinsic) * (1.0 + (FIRST_TEMPERATURE - 1.0) * cooling);
        let mut uncertainty = Lanes::ZERO;
        for (device, belief) in beliefs.iter_mut().enumerate() {
            let variances = &mut extrinsic.variances[device];
            variances
                .iter_mut()
                .for_each(|variance| *variance = *variance * temperature);
            *belief = posterior(problem, device, &extrinsic);
            let mean = turned(&problem.codebook.synthesize(belief), &problem.drift[device]);
            let variance = (Lanes::splat(1.0) - energy(&mean) * (mean.len() as f32).recip())
                .at_least(SURE_VARIANCE / 10.0);
            uncertainty = uncertainty.max(variance * wanted);
            priors.match_moments(problem, device, &extrinsic, (&mean, variance));
        }
        let is_sure = uncertainty
            .0
            .iter()
            .all(|&variance| variance < SURE_VARIANCE);
        if std::mem::replace(&mut was_sure, is_sure) && is_sure {
            break;
        }
    }
    let mut assignment = problem.empty_assignment();
    for (device, belief) in beliefs.iter().enumerate() {
        problem.place(&mut assignment, device, belief);
    }
    (assignment, beliefs)
}

/// The probability of each codeword x, which is as exp(−Σₜ |mean − x|²/variance).
fn posterior(problem: &Problem, device: usize, extrinsic: &Gaussians) -> Vec<Lanes> {
    let precisions: Vec<Lanes> = vectorized! { extrinsic.variances[device].iter().map(#[inline(always)] |own| own.recip()).collect() };
    let mut signal = extrinsic.means[device].clone();
    for (span, precision) in problem.spans.iter().zip(&precisions) {
        scale(&mut signal[span.symbols.clone()], precision);
    }
    softmax(
        problem.scores(device, &signal, &precisions),
        Lanes::splat(1.0),
    )
}

/// The normalized innovation: how much further the estimates lie from the priors than both claim, and at least 1.
/// Beliefs that have settled on wrong codewords show here, and are loosened again.
fn innovation(problem: &Problem, priors: &Gaussians, extrinsic: &Gaussians) -> Lanes {
    vectorized! {
        let mut total = Lanes::ZERO;
        for device in 0..problem.devices() {
            for (index, span) in problem.spans.iter().enumerate() {
                let mut distance = Lanes::ZERO;
                for symbol in span.symbols.clone() {
                    distance += (extrinsic.means[device][symbol] - priors.means[device][symbol]).power();
                }
                total += distance / (extrinsic.variances[device][index] + priors.variances[device][index]);
            }
        }
        (total * ((problem.devices() * problem.codebook.length()) as f32).recip()).at_least(1.0)
    }
}

impl Gaussians {
    /// Moves towards the Gaussian that, times the `extrinsic` one, has the belief's mean and variance.
    /// Where the belief is no narrower than that, there is none, and the prior stays.
    fn match_moments(
        &mut self,
        problem: &Problem,
        device: usize,
        extrinsic: &Self,
        (mean, variance): (&[Row], Lanes),
    ) {
        vectorized! {
            for (index, span) in problem.spans.iter().enumerate() {
                let narrowing = Lanes::splat(1.0) - variance / extrinsic.variances[device][index];
                let step = narrowing.map(|narrowing| if narrowing > SURE_VARIANCE { DAMPING } else { 0.0 });
                let gain = narrowing.at_least(SURE_VARIANCE).recip();
                let own = &mut self.variances[device][index];
                *own += (variance * gain - *own) * step;
                for symbol in span.symbols.clone() {
                    let seen = extrinsic.means[device][symbol];
                    let prior = &mut self.means[device][symbol];
                    *prior += (seen + (mean[symbol] - seen) * gain - *prior) * step;
                }
            }
        }
    }
}

/// Each device's unbiased linear MMSE estimate, by inverting a K × K or an M × M matrix, whichever is cheaper.
fn separate(problem: &Problem, priors: &Gaussians, noise: f32) -> Gaussians {
    let mut extrinsic = Gaussians {
        means: priors.means.clone(),
        variances: vec![Vec::new(); problem.devices()],
    };
    let spans = problem.spans.iter().enumerate();
    let variances = |index: usize| Vec::from_iter(priors.variances.iter().map(|own| own[index]));
    if problem.spans[0].channels.is_empty() {
        let cancelled = |device: usize| problem.cancelled(device, &priors.means, &[]);
        let errors: Vec<Vec<Row>> = (0..problem.devices()).map(cancelled).collect();
        spans.for_each(|(index, span)| {
            by_device(span, &errors, &variances(index), noise, &mut extrinsic)
        });
    } else {
        spans.for_each(|(index, span)| {
            by_antenna(problem, span, &variances(index), noise, &mut extrinsic)
        });
    }
    extrinsic
}

/// x̂ = m + (G + σ²V⁻¹)⁻¹ · (Hᴴy − Gm), with each row scaled to unit gain.
fn by_device(
    span: &Span,
    errors: &[Vec<Row>],
    variances: &[Lanes],
    noise: f32,
    output: &mut Gaussians,
) {
    let count = variances.len();
    let mut filter = span.gram.clone();
    vectorized! {
        for (diagonal, variance) in filter.iter_mut().step_by(count + 1).zip(variances) {
            diagonal.re += variance.recip() * noise + diagonal.re * GRAM_LOADING;
        }
    }
    invert_lanes(&mut filter, count);
    for (device, weights) in filter.chunks_exact_mut(count).enumerate() {
        let gain = correlate(weights, &span.gram[device * count..][..count]).re;
        let unbias =
            vectorized! { gain.map(|gain| gain.clamp(f32::EPSILON, 1.0 - GRAM_LOADING)).recip() };
        scale(weights, &unbias);
        add_combination(
            &mut output.means[device][span.symbols.clone()],
            weights,
            errors,
            span.symbols.start,
        );
        output.variances[device].push(variances[device] * (unbias - Lanes::splat(1.0)));
    }
}

/// The same through C = HVHᴴ + σ²I: x̂ = m + hᴴC⁻¹(y − Hm)/(hᴴC⁻¹h).
fn by_antenna(
    problem: &Problem,
    span: &Span,
    variances: &[Lanes],
    noise: f32,
    output: &mut Gaussians,
) {
    let antennas = problem.antennas;
    let mut residual =
        problem.data[span.symbols.start * antennas..span.symbols.end * antennas].to_vec();
    // Row m holds the conjugate of the covariance's row m.
    let mut inverse = vec![Row::ZERO; antennas * antennas];
    for ((channel, mean), &variance) in span.channels.iter().zip(&output.means).zip(variances) {
        for (symbol, value) in residual
            .chunks_exact_mut(antennas)
            .zip(&mean[span.symbols.clone()])
        {
            add_scaled(symbol, &vectorized! { *value * -1.0 }, channel);
        }
        for (row, gain) in inverse.chunks_exact_mut(antennas).zip(channel.iter()) {
            add_scaled(row, &vectorized! { gain.conj() * variance }, channel);
        }
    }
    for diagonal in inverse.iter_mut().step_by(antennas + 1) {
        diagonal.re += Lanes::splat(noise) + diagonal.re * (GRAM_LOADING / 10.0);
    }
    invert_lanes(&mut inverse, antennas);
    for (device, (channel, &variance)) in span.channels.iter().zip(variances).enumerate() {
        let rows = inverse.chunks_exact(antennas);
        let mut filter: Vec<Row> = rows.map(|row| correlate(channel, row)).collect();
        let unbias = correlate(channel, &filter)
            .re
            .at_least(f32::MIN_POSITIVE)
            .recip();
        scale(&mut filter, &unbias);
        let means = &mut output.means[device][span.symbols.clone()];
        for (mean, symbol) in means.iter_mut().zip(residual.chunks_exact(antennas)) {
            *mean += correlate(symbol, &filter);
        }
        output.variances[device].push((unbias - variance).max(variance * GRAM_LOADING));
    }
}

/// The probability of each codeword, given its score in Gaussian noise of this power.
pub fn softmax(mut scores: Vec<Lanes>, noise: Lanes) -> Vec<Lanes> {
    vectorized! {
        let mut best = Lanes::splat(f32::MIN);
        let sharpness = noise.recip();
        scores.iter().for_each(#[inline(always)] |&score| best = best.max(score));
        scores.iter_mut().for_each(#[inline(always)] |score| *score = ((*score - best) * sharpness).exp_of_negative());
        let scale = Lanes::total(scores.iter().copied()).recip();
        scores.iter_mut().for_each(#[inline(always)] |weight| *weight = *weight * scale);
    }
    scores
}
