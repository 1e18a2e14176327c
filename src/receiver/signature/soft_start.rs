//! A first assignment, by linear MMSE separation with soft cancellation.
//!
//! Each round separates the devices in space, treating the uncertain part of the others as noise,
//! and turns the result into a belief over codewords. Devices that become certain stop using up
//! antennas, which is how four antennas come to separate ten devices.

use super::assignment::{Assignment, Problem};
use super::model::turned;
use crate::dsp::Lanes;
use crate::dsp::hermitian::invert_lanes;
use crate::dsp::kernels::{add_combination, correlate, energy};

/// Devices that share a codeword interfere coherently, which a Gaussian model underrates.
const TEMPERATURE: f32 = 2.5;

/// `noise` is the power that is not the devices'. One round is plain linear MMSE.
pub fn soft_start(problem: &Problem, noise: f32, rounds: usize) -> Assignment {
    let (count, length) = (problem.devices(), problem.codebook.length());
    let mut assignment = problem.empty_assignment();
    let mut means = assignment.sent.clone();
    let mut variances = vec![Lanes::splat(1.0); count];
    for round in 0..rounds {
        let mut filter = problem.overlap.clone();
        for (device, variance) in variances.iter().enumerate() {
            // The second term keeps the matrix invertible in single precision.
            filter[device * count + device].re += variance.recip() * noise + problem.channel_energy(device) * 1e-4;
        }
        invert_lanes(&mut filter, count);
        let errors = match round {
            0 => problem.matched.clone(),
            _ => (0..count).map(|device| problem.cancelled(device, &means, None)).collect(),
        };
        for (device, weights) in filter.chunks_exact(count).enumerate() {
            let gain =
                correlate(weights, &problem.overlap[device * count..][..count]).re.map(|gain| gain.clamp(1e-6, 0.9999));
            let (mut estimate, unbias) = (means[device].clone(), gain.recip());
            add_combination(&mut estimate, &weights.iter().map(|&weight| weight * unbias).collect::<Vec<_>>(), &errors);
            let scores = problem.scores(device, &estimate);
            if round + 1 == rounds {
                problem.place(&mut assignment, device, &scores);
            } else {
                let disturbance = variances[device] * (unbias - Lanes::splat(1.0)) * TEMPERATURE;
                let mean = problem.codebook.synthesize(&beliefs(scores, disturbance));
                means[device] = turned(&mean, &problem.drift[device]);
                variances[device] = energy(&means[device]).map(|energy| (1.0 - energy / length as f32).max(0.01));
            }
        }
    }
    assignment
}

/// The probability of each codeword, given its score in Gaussian noise of power `disturbance`.
fn beliefs(mut scores: Vec<Lanes>, disturbance: Lanes) -> Vec<Lanes> {
    let best = scores.iter().fold(Lanes::splat(f32::MIN), |best, &score| best.max(score));
    let sharpness = disturbance.recip() * 2.0;
    for score in &mut scores {
        *score = ((*score - best) * sharpness).map(|exponent| if exponent > -12.0 { exponent.exp() } else { 0.0 });
    }
    let scale = Lanes::total(scores.iter().copied()).recip();
    scores.into_iter().map(|weight| weight * scale).collect()
}
