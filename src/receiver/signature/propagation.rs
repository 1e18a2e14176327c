//! Expectation propagation: a belief over the codewords for each device and slot.
//!
//! Each round separates the devices in space by linear MMSE, taking what is not yet known of each as
//! Gaussian, and turns the result into a belief over codewords. Devices that become certain stop using
//! up antennas, which is how eight antennas come to separate forty devices.

use super::assignment::{Assignment, Problem};
use super::model::{add_device, turned};
use crate::dsp::hermitian::invert_lanes;
use crate::dsp::kernels::{add_combination, add_scaled, correlate, energy};
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Row};

const MOST_ROUNDS: usize = 30;
/// Beliefs start out this much less sure than they could be, and cool from round to round, so that they do not
/// settle early on wrong codewords. For 64 devices on 8 antennas that takes the MSE from 6.5 times the floor to 1.4.
const FIRST_TEMPERATURE: f32 = 5.0;
/// The share of each round's news that is taken. More oscillates.
const DAMPING: f32 = 0.5;
/// No device is taken to be known better than this, against its unit power, since its channel is not.
const LEAST_VARIANCE: f32 = 1e-4;
/// A belief that narrows the linear estimate by less than this share says nothing new.
const LEAST_NEWS: f32 = 1e-3;

/// Per device and level.
pub type Beliefs = Vec<Vec<Lanes>>;

/// What is known of each device's symbols apart from the array's observation of them.
struct Priors {
    means: Vec<Vec<Row>>,
    variances: Vec<Lanes>,
}

/// One device's symbols, plus Gaussian noise of this power.
type Estimate = (Vec<Row>, Lanes);

/// The answer of linear MMSE alone.
pub fn linear_start(problem: &Problem, noise: Lanes) -> Assignment {
    let mut assignment = problem.empty_assignment();
    for (device, (estimate, _)) in separate(problem, &Priors::none(problem), noise)
        .iter()
        .enumerate()
    {
        problem.place(
            &mut assignment,
            device,
            &problem.scores(device, estimate, Lanes::splat(1.0)),
        );
    }
    assignment
}

/// Runs until every slot that is `wanted` is sure, or until it has cooled.
pub fn propagate(problem: &Problem, noise: Lanes, wanted: Lanes) -> (Assignment, Beliefs) {
    let (mut priors, mut beliefs) = (Priors::none(problem), vec![Vec::new(); problem.devices()]);
    let (length, mut sure_rounds) = (problem.codebook.length() as f32, 0);
    for round in 0..MOST_ROUNDS {
        let mut uncertainty = Lanes::ZERO;
        let estimates = separate(problem, &priors, noise);
        let temperature = priors.surprise(&estimates)
            * (1.0 + (FIRST_TEMPERATURE - 1.0) * (1.0 - (round + 1) as f32 / MOST_ROUNDS as f32));
        for (device, (estimate, spread)) in estimates.into_iter().enumerate() {
            let spread = spread * temperature;
            beliefs[device] =
                normalized(problem.scores(device, &estimate, Lanes::splat(1.0)), spread);
            let mean = turned(
                &problem.codebook.synthesize(&beliefs[device]),
                &problem.drift[device],
            );
            let mean_energy = vectorized! { Lanes::total(beliefs[device].iter().zip(&problem.energies).map(#[inline(always)] |(&belief, &energy)| belief * energy)) };
            let variance =
                ((mean_energy - energy(&mean)) * length.recip()).at_least(LEAST_VARIANCE);
            uncertainty = uncertainty.max(variance * wanted);
            priors.update(device, (&estimate, spread), (&mean, variance));
        }
        sure_rounds = if uncertainty
            .0
            .iter()
            .all(|&variance| variance < 10.0 * LEAST_VARIANCE)
        {
            sure_rounds + 1
        } else {
            0
        };
        if sure_rounds == 2 {
            break;
        }
    }
    let mut assignment = problem.empty_assignment();
    for (device, belief) in beliefs.iter().enumerate() {
        problem.place(&mut assignment, device, belief);
    }
    (assignment, beliefs)
}

impl Priors {
    fn none(problem: &Problem) -> Self {
        Self {
            means: problem.empty_assignment().sent,
            variances: vec![Lanes::splat(1.0); problem.devices()],
        }
    }

    /// How much further the estimates lie from the priors than both claim, and at least 1. Beliefs that
    /// have settled on wrong codewords show here, and are loosened again.
    fn surprise(&self, estimates: &[Estimate]) -> Lanes {
        vectorized! {
            let mut total = Lanes::ZERO;
            for (((estimate, spread), mean), &variance) in estimates.iter().zip(&self.means).zip(&self.variances) {
                let distance = Lanes::total(estimate.iter().zip(mean).map(#[inline(always)] |(&estimate, &mean)| (estimate - mean).power()));
                total += distance / ((*spread + variance) * (mean.len() * estimates.len()) as f32);
            }
            total.at_least(1.0)
        }
    }

    /// Moves towards the Gaussian that, with the estimate, gives the belief's mean and variance.
    fn update(
        &mut self,
        device: usize,
        (estimate, spread): (&[Row], Lanes),
        (mean, variance): (&[Row], Lanes),
    ) {
        vectorized! {
            let news = Lanes::splat(1.0) - variance / spread;
            let (step, scale) = (news.map(|news| if news > LEAST_NEWS { DAMPING } else { 0.0 }), news.at_least(LEAST_NEWS).recip());
            let own = &mut self.variances[device];
            *own += (variance * scale - *own) * step;
            for ((prior, &estimate), &mean) in self.means[device].iter_mut().zip(estimate).zip(mean) {
                *prior += (estimate + (mean - estimate) * scale - *prior) * step;
            }
        }
    }
}

/// Each device's unbiased linear MMSE estimate, by inverting whichever is smaller: K × K or M × M.
fn separate(problem: &Problem, priors: &Priors, noise: Lanes) -> Vec<Estimate> {
    if problem.devices() <= 2 * problem.grid.antennas() {
        by_device(problem, priors, noise)
    } else {
        by_antenna(problem, priors, noise)
    }
}

fn by_device(
    problem: &Problem,
    Priors { means, variances }: &Priors,
    noise: Lanes,
) -> Vec<Estimate> {
    let (count, mut filter) = (problem.devices(), problem.overlap.clone());
    for (device, variance) in variances.iter().enumerate() {
        // The second term keeps the matrix invertible in single precision.
        filter[device * count + device].re +=
            noise / *variance + problem.channel_energy(device) * 1e-4;
    }
    invert_lanes(&mut filter, count);
    let is_first = means.iter().all(|mean| mean[0] == Row::ZERO);
    let errors = if is_first {
        problem.matched.clone()
    } else {
        (0..count)
            .map(|device| problem.cancelled(device, means, &[]))
            .collect()
    };
    let estimate = |(device, weights): (usize, &[Row])| {
        let gain = correlate(weights, &problem.overlap[device * count..][..count])
            .re
            .map(|gain| gain.clamp(1e-7, 0.9999));
        let (mut estimate, unbias) = (means[device].clone(), gain.recip());
        add_combination(
            &mut estimate,
            &weights
                .iter()
                .map(|&weight| weight * unbias)
                .collect::<Vec<_>>(),
            &errors,
        );
        (estimate, variances[device] * (unbias - Lanes::splat(1.0)))
    };
    filter
        .chunks_exact(count)
        .enumerate()
        .map(estimate)
        .collect()
}

fn by_antenna(
    problem: &Problem,
    Priors { means, variances }: &Priors,
    noise: Lanes,
) -> Vec<Estimate> {
    let antennas = problem.grid.antennas();
    let mut residual = crate::dsp::Grid::new(antennas, problem.grid.after_first().to_vec());
    // Row m holds the conjugate of the covariance's row m.
    let mut inverse = vec![Row::ZERO; antennas * antennas];
    for ((signature, mean), &variance) in problem.signatures.iter().zip(means).zip(variances) {
        add_device(&mut residual, -1.0, mean, &signature.channel);
        for (row, gain) in inverse.chunks_exact_mut(antennas).zip(&signature.channel) {
            add_scaled(row, &(gain.conj() * variance), &signature.channel);
        }
    }
    for antenna in 0..antennas {
        let diagonal = &mut inverse[antenna * antennas + antenna].re;
        *diagonal += noise + *diagonal * 1e-5;
    }
    invert_lanes(&mut inverse, antennas);
    let estimate = |device: usize| {
        let channel = &problem.signatures[device].channel;
        let filter: Vec<Row> = inverse
            .chunks_exact(antennas)
            .map(|row| correlate(channel, row))
            .collect();
        let unbias = correlate(channel, &filter)
            .re
            .at_least(f32::MIN_POSITIVE)
            .recip();
        let estimate = residual
            .symbols()
            .zip(&means[device])
            .map(|(symbol, &mean)| mean + correlate(symbol, &filter) * unbias);
        (
            estimate.collect(),
            (unbias - variances[device]).max(variances[device] * 1e-4),
        )
    };
    (0..problem.devices()).map(estimate).collect()
}

/// The probability of each codeword, given its score in Gaussian noise of this power.
pub fn normalized(mut scores: Vec<Lanes>, noise: Lanes) -> Vec<Lanes> {
    vectorized! {
        let (mut best, sharpness) = (Lanes::splat(f32::MIN), noise.recip());
        scores.iter().for_each(#[inline(always)] |&score| best = best.max(score));
        scores.iter_mut().for_each(#[inline(always)] |score| *score = ((*score - best) * sharpness).exp_of_negative());
        let scale = Lanes::total(scores.iter().copied()).recip();
        scores.iter_mut().for_each(#[inline(always)] |weight| *weight = *weight * scale);
    }
    scores
}
