//! A first answer for a block, by successive cancellation.

use num_complex::Complex32;

use super::assignment::{Assignment, Problem, codeword_energies};
use super::notch::Notch;
use crate::dsp::kernels::{add_combination, add_scaled, correlate};
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Row};

/// MMSE with decision feedback: each device, strongest first, has the earlier ones cancelled and the later ones suppressed.
/// That costs less than the linear separation, and in clear air it is right far more often.
pub struct Canceller {
    /// K × K, with what to feed back left of the diagonal, and each device's gain plus 1 on it.
    feedback: Vec<Row>,
    /// Each device's signal after the forward filter.
    signals: Vec<Vec<Row>>,
}

impl Canceller {
    pub fn new(problem: &Problem) -> Self {
        let (count, mut matrix) = (problem.devices(), problem.overlap.clone());
        for device in 0..count {
            // The second term keeps the pivots positive in single precision.
            matrix[device * (count + 1)].re +=
                Lanes::splat(1.0) + problem.channel_energy(device) * 1e-4;
        }
        // Eliminating from the last device up leaves the feedback left of the diagonal, and the forward filter right of it.
        for pivot in (1..count).rev() {
            let (above, pivot_row) = matrix.split_at_mut(pivot * count);
            let scale = pivot_row[pivot].re.recip() * -1.0;
            for row in above.chunks_exact_mut(count) {
                let (left, factor) = row.split_at_mut(pivot);
                vectorized! { factor[0] = factor[0] * scale };
                add_scaled(left, &factor[0], &pivot_row[..pivot]);
            }
        }
        let mut signals = problem.matched.clone();
        for device in (0..count).rev() {
            let (own, later) = signals.split_at_mut(device + 1);
            add_combination(
                &mut own[device],
                &matrix[device * count..][device + 1..count],
                later,
            );
        }
        for (device, row) in matrix.chunks_exact_mut(count).enumerate() {
            vectorized! { row[..device].iter_mut().for_each(#[inline(always)] |entry| *entry = *entry * -1.0) };
        }
        Self {
            feedback: matrix,
            signals,
        }
    }

    /// From the symbols that are `kept`. What is fed back still has the parts that `notches` took, so those are left out.
    pub fn decide(&self, problem: &Problem, kept: &[bool], notches: &[Notch]) -> Assignment {
        let weights: Vec<f32> = kept.iter().copied().map(f32::from).collect();
        let notches: Vec<Vec<Row>> = notches.iter().map(|notch| notch.rows(kept)).collect();
        let own_energies = kept
            .contains(&false)
            .then(|| codeword_energies(problem.codebook, &weights));
        let energies = own_energies.as_ref().unwrap_or(&problem.energies);
        let mut assignment = problem.empty_assignment();
        for (device, row) in self.feedback.chunks_exact(problem.devices()).enumerate() {
            let mut signal = self.signals[device].clone();
            add_combination(&mut signal, &row[..device], &assignment.sent[..device]);
            for notch in &notches {
                let removal = correlate(&signal, notch) * -1.0;
                add_scaled(&mut signal, &removal, notch);
            }
            let drift = problem.drift[device].iter().zip(&weights);
            let drift: Vec<Complex32> = drift.map(|(phasor, weight)| phasor * weight).collect();
            let scores = problem.scores_with(
                &drift,
                energies,
                &signal,
                row[device].re - Lanes::splat(1.0),
            );
            problem.place(&mut assignment, device, &scores);
        }
        assignment
    }
}
