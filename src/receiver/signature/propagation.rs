//! Expectation propagation (EP): a belief over the codewords for each device and slot.
//!
//! A Gaussian, its site, stands in for each device's discrete prior. An iteration has three steps:
//!
//! 1. Linear MMSE under all sites gives each device's cavity: what the array says of it, without its own site.
//! 2. The cavity times the discrete prior is the belief.
//! 3. Moment matching: the site moves so that cavity times site has the belief's mean and variance.
//!
//! Devices that become certain stop using up antennas, which is how eight antennas come to separate forty devices.

use super::assignment::{Assignment, Problem};
use super::model::turned;
use super::popularity::Popularity;
use super::spans::Span;
use super::successive::GRAM_LOADING;
use crate::dsp::hermitian::invert_lanes;
use crate::dsp::kernels::{add_combination, add_scaled, correlate, energy, scale};
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Row};

/// Annealing: the cavities' variances are multiplied by a temperature that falls to 1, so that beliefs do not
/// settle early on wrong codewords.
#[derive(Clone, Copy)]
pub struct Schedule {
    iterations: usize,
    first_temperature: f32,
    /// The share of each iteration's update that is taken.
    damping: f32,
    /// Whether a level that other devices seem to send counts as likelier.
    learns_prior: bool,
}

/// For 64 devices on 8 antennas this takes the MSE from 6.5 times the floor to 1.4. Slower cooling gains nothing
/// more, and longer steps oscillate.
pub const SLOW: Schedule = Schedule {
    iterations: 30,
    first_temperature: 5.0,
    damping: 0.5,
    learns_prior: true,
};
/// The shortest that settles most blocks of 40 devices on 8 antennas.
pub const QUICK: Schedule = Schedule {
    iterations: 10,
    first_temperature: 2.0,
    damping: 0.8,
    learns_prior: false,
};
/// A variance below this, against a device's unit power, is certainty: its channel is known no better.
const SURE_VARIANCE: f32 = 1e-3;

/// Per device and level.
pub type Beliefs = Vec<Vec<Lanes>>;

/// For each device, its symbols as Gaussians: a mean in each symbol, and a variance in each span.
struct Gaussians {
    means: Vec<Vec<Row>>,
    variances: Vec<Vec<Lanes>>,
}

/// Runs until every slot that is `wanted` has been sure twice in a row, or until it has cooled.
pub fn propagate(
    problem: &Problem,
    noise: f32,
    wanted: Lanes,
    schedule: Schedule,
) -> (Assignment, Beliefs) {
    let mut sites = Gaussians {
        means: vec![vec![Row::ZERO; problem.codebook.length()]; problem.devices()],
        variances: vec![vec![Lanes::splat(1.0); problem.spans.len()]; problem.devices()],
    };
    let mut beliefs = vec![Vec::new(); problem.devices()];
    let mut was_sure = false;
    for iteration in 1..=schedule.iterations {
        let mut cavities = lmmse(problem, &sites, noise);
        let cooling = 1.0 - iteration as f32 / schedule.iterations as f32;
        let temperature = innovation(problem, &sites, &cavities)
            * (1.0 + (schedule.first_temperature - 1.0) * cooling);
        let mut max_variance = Lanes::ZERO;
        let prior = (schedule.learns_prior && iteration > 1).then(|| Popularity::of(&beliefs));
        for (device, belief) in beliefs.iter_mut().enumerate() {
            let variances = &mut cavities.variances[device];
            variances
                .iter_mut()
                .for_each(|variance| *variance = *variance * temperature);
            let mut fresh = posterior(problem, device, &cavities);
            if let Some(prior) = &prior {
                prior.weigh(&mut fresh, belief);
            }
            *belief = fresh;
            let mean = turned(
                &problem.codebook.synthesize(belief),
                &problem.modulation[device],
            );
            // E|x|² − |E x|². The floor keeps the site's precision finite, and is well below what counts as sure.
            let variance = (Lanes::splat(1.0) - energy(&mean) * (mean.len() as f32).recip())
                .at_least(SURE_VARIANCE / 10.0);
            max_variance = max_variance.max(variance * wanted);
            sites.match_moments(
                problem,
                device,
                &cavities,
                (&mean, variance),
                schedule.damping,
            );
        }
        let is_sure = max_variance
            .0
            .iter()
            .all(|&variance| variance < SURE_VARIANCE);
        if std::mem::replace(&mut was_sure, is_sure) && is_sure {
            break;
        }
    }
    let mut assignment = Assignment::default();
    for belief in &beliefs {
        problem.decide_next(&mut assignment, belief);
    }
    (assignment, beliefs)
}

/// The belief: p(x) ∝ exp(−Σₜ |m − x|²/v) for each codeword x, with the cavity's mean m and variance v.
fn posterior(problem: &Problem, device: usize, cavities: &Gaussians) -> Vec<Lanes> {
    let precisions: Vec<Lanes> = vectorized! { cavities.variances[device].iter().map(#[inline(always)] |own| own.recip()).collect() };
    let mut signal = cavities.means[device].clone();
    for (span, precision) in problem.spans.iter().zip(&precisions) {
        scale(&mut signal[span.symbols.clone()], precision);
    }
    softmax(
        problem.scores(device, &signal, &precisions),
        Lanes::splat(1.0),
    )
}

/// The normalized innovation squared: the mean of |m_cavity − m_site|²/(v_cavity + v_site), and at least 1.
/// Beliefs that have settled on wrong codewords show here, and are loosened again.
fn innovation(problem: &Problem, sites: &Gaussians, cavities: &Gaussians) -> Lanes {
    vectorized! {
        let mut total = Lanes::ZERO;
        for device in 0..problem.devices() {
            for (index, span) in problem.spans.iter().enumerate() {
                let mut distance = Lanes::ZERO;
                for symbol in span.symbols.clone() {
                    distance += (cavities.means[device][symbol] - sites.means[device][symbol]).power();
                }
                total += distance / (cavities.variances[device][index] + sites.variances[device][index]);
            }
        }
        (total * ((problem.devices() * problem.codebook.length()) as f32).recip()).at_least(1.0)
    }
}

impl Gaussians {
    /// A damped step of the site towards belief ÷ cavity. With the belief's m and v, and the site's share of its precision
    /// s = 1 − v/v_cavity, that has the variance v/s and the mean m_cavity + (m − m_cavity)/s.
    /// Where s is not clearly positive, the site stays.
    fn match_moments(
        &mut self,
        problem: &Problem,
        device: usize,
        cavities: &Self,
        (mean, variance): (&[Row], Lanes),
        damping: f32,
    ) {
        vectorized! {
            for (index, span) in problem.spans.iter().enumerate() {
                let site_share = Lanes::splat(1.0) - variance / cavities.variances[device][index];
                let step = site_share.map(|site_share| if site_share > SURE_VARIANCE { damping } else { 0.0 });
                let gain = site_share.at_least(SURE_VARIANCE).recip();
                let site_variance = &mut self.variances[device][index];
                *site_variance += (variance * gain - *site_variance) * step;
                for symbol in span.symbols.clone() {
                    let cavity_mean = cavities.means[device][symbol];
                    let site_mean = &mut self.means[device][symbol];
                    *site_mean += (cavity_mean + (mean[symbol] - cavity_mean) * gain - *site_mean) * step;
                }
            }
        }
    }
}

/// The cavities: each device's unbiased linear MMSE estimate and its error variance,
/// by inverting a K × K or an M × M matrix, whichever is cheaper.
fn lmmse(problem: &Problem, sites: &Gaussians, noise: f32) -> Gaussians {
    let mut cavities = Gaussians {
        means: sites.means.clone(),
        variances: vec![Vec::new(); problem.devices()],
    };
    let spans = problem.spans.iter().enumerate();
    let variances = |index: usize| Vec::from_iter(sites.variances.iter().map(|own| own[index]));
    if !problem.is_far_overloaded() {
        let cancelled = |device: usize| problem.cancelled(device, &sites.means, &[]);
        let residuals: Vec<Vec<Row>> = (0..problem.devices()).map(cancelled).collect();
        spans.for_each(|(index, span)| {
            lmmse_by_gram(span, &residuals, &variances(index), noise, &mut cavities)
        });
    } else {
        spans.for_each(|(index, span)| {
            lmmse_by_covariance(problem, span, &variances(index), noise, &mut cavities)
        });
    }
    cavities
}

/// x̂ = m + (G + σ²V⁻¹)⁻¹ · (Hᴴy − Gm), with each row scaled to unit gain. m and V are the sites' means and variances.
fn lmmse_by_gram(
    span: &Span,
    residuals: &[Vec<Row>],
    variances: &[Lanes],
    noise: f32,
    cavities: &mut Gaussians,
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
            &mut cavities.means[device][span.symbols.clone()],
            weights,
            residuals,
            span.symbols.start,
        );
        cavities.variances[device].push(variances[device] * (unbias - Lanes::splat(1.0)));
    }
}

/// The same through C = HVHᴴ + σ²I: x̂ = m + hᴴC⁻¹(y − Hm)/(hᴴC⁻¹h).
fn lmmse_by_covariance(
    problem: &Problem,
    span: &Span,
    variances: &[Lanes],
    noise: f32,
    cavities: &mut Gaussians,
) {
    let antennas = problem.antennas;
    let mut residual =
        problem.data[span.symbols.start * antennas..span.symbols.end * antennas].to_vec();
    // Row m holds the conjugate of the covariance's row m.
    let mut inverse = vec![Row::ZERO; antennas * antennas];
    for ((channel, mean), &variance) in span.channels.iter().zip(&cavities.means).zip(variances) {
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
    // Loading acts as noise, and this diagonal sums the powers of all devices, so it takes a smaller share than G's.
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
        let means = &mut cavities.means[device][span.symbols.clone()];
        for (mean, symbol) in means.iter_mut().zip(residual.chunks_exact(antennas)) {
            *mean += correlate(symbol, &filter);
        }
        cavities.variances[device].push((unbias - variance).max(variance * GRAM_LOADING));
    }
}

/// p ∝ exp(score/noise): the probability of each codeword in Gaussian noise of this power.
pub fn softmax(mut scores: Vec<Lanes>, noise: Lanes) -> Vec<Lanes> {
    vectorized! {
        let mut best = Lanes::splat(f32::MIN);
        let precision = noise.recip();
        scores.iter().for_each(#[inline(always)] |&score| best = best.max(score));
        scores.iter_mut().for_each(#[inline(always)] |score| *score = ((*score - best) * precision).exp_of_negative());
        let scale = Lanes::total(scores.iter().copied()).recip();
        scores.iter_mut().for_each(#[inline(always)] |weight| *weight = *weight * scale);
    }
    scores
}
