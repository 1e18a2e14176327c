//! A first answer for a block, by successive interference cancellation (MMSE-SIC).
//!
//! Each device in turn has the earlier ones cancelled and the later ones suppressed. The filters
//! come from one triangular factorization of G + I for each span.

use super::assignment::{Assignment, Problem};
use super::model::Signature;
use crate::dsp::hermitian::{Hermitian, covariance};
use crate::dsp::kernels::{add_combination, add_scaled};
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Row};

/// Added to a Gram matrix's diagonal, as a share of it, to keep the pivots positive in single precision.
pub const GRAM_LOADING: f32 = 1e-4;

pub struct MmseSic<'a> {
    /// K × K for each span: the feedback left of the diagonal, and on it the pivot d, which is the device's SINR plus 1.
    pub factors: Vec<&'a [Row]>,
    /// Each device's signal after the forward filter.
    pub signals: Vec<Vec<Row>>,
}

impl<'a> MmseSic<'a> {
    pub fn new(problem: &'a Problem) -> Self {
        let count = problem.devices();
        let factors: Vec<&[Row]> = problem
            .spans
            .iter()
            .map(|span| &span.factor.get_or_init(|| factorize(&span.gram, count))[..])
            .collect();
        let mut signals = problem.matched.clone();
        for device in (0..count).rev() {
            let (own, later) = signals.split_at_mut(device + 1);
            for (span, factor) in problem.spans.iter().zip(&factors) {
                let forward = &factor[device * count..][device + 1..count];
                add_combination(
                    &mut own[device][span.symbols.clone()],
                    forward,
                    later,
                    span.symbols.start,
                );
            }
        }
        Self { factors, signals }
    }

    /// A device's pivot d, in each span.
    pub fn pivots(&self, device: usize) -> Vec<Lanes> {
        let index = device * (self.signals.len() + 1);
        self.factors.iter().map(|factor| factor[index].re).collect()
    }

    /// In each slot, the K · ln Q nats that are sent over the array's sum capacity, Σₖ Σₜ ln dₖ.
    pub fn load(&self, problem: &Problem) -> Lanes {
        let mut capacity = Lanes::ZERO;
        for device in 0..problem.devices() {
            for (span, pivot) in problem.spans.iter().zip(self.pivots(device)) {
                capacity += pivot.map(f32::ln) * span.symbols.len() as f32;
            }
        }
        capacity.recip() * (problem.devices() as f32 * (problem.codebook.levels() as f32).ln())
    }

    /// The answer, and in each slot the least by which any device's codeword beat its runner-up.
    pub fn decide(&self, problem: &Problem) -> (Assignment, Lanes) {
        let mut assignment = Assignment::default();
        let mut margin = Lanes::splat(f32::MAX);
        for (device, signal) in self.signals.iter().enumerate() {
            let mut signal = signal.clone();
            for (span, factor) in problem.spans.iter().zip(&self.factors) {
                let feedback = &factor[device * problem.devices()..][..device];
                let earlier = &assignment.sent[..device];
                add_combination(
                    &mut signal[span.symbols.clone()],
                    feedback,
                    earlier,
                    span.symbols.start,
                );
            }
            let scores = problem.scores(device, &signal, &self.pivots(device));
            problem.decide_next(&mut assignment, &scores);
            vectorized! {
                let mut best = Lanes::splat(f32::MIN);
                let mut runner_up = best;
                for &score in &scores {
                    runner_up = runner_up.max(score.min(best));
                    best = best.max(score);
                }
                margin = margin.min(best - runner_up);
            }
        }
        (assignment, margin)
    }
}

/// Puts first the device that has the highest SINR while all are on the air, and so on among the rest (V-BLAST).
pub fn sort_for_cancelling<Label>(devices: &mut Vec<(Signature, Label)>) {
    // Without its delay, a channel has about the same correlation with another on every subcarrier.
    let undelayed = |(signature, _): &(Signature, Label)| {
        let mut channel = vec![Row::ZERO; signature.channel.mean().len()];
        add_scaled(
            &mut channel,
            &Row::ramp(-signature.smoother.slope_radians()),
            signature.channel.mean(),
        );
        channel
    };
    let channels: Vec<Vec<Row>> = devices.iter().map(undelayed).collect();
    let count = channels.len();
    let gram = covariance(&Vec::from_iter(channels.iter().map(Vec::as_slice)))
        .scale(channels[0].len() as f64);
    // The MMSE error covariance (G + I)⁻¹. A device's SINR is highest where its diagonal is lowest.
    let Some(mut errors) = (gram + Hermitian::identity(count, count))
        .cholesky()
        .map(|root| root.inverse())
    else {
        return;
    };
    let mut left = Vec::from_iter(devices.drain(..).enumerate());
    while let Some(best) = (0..left.len()).min_by(|&a, &b| {
        let error = |place: usize| errors[(left[place].0, left[place].0)].re;
        error(a).total_cmp(&error(b))
    }) {
        let (device, labelled) = left.swap_remove(best);
        let column = errors.column(device).into_owned();
        // Cancelling the device leaves the Schur complement.
        errors.gerc(-column[device].inv(), &column, &column, 1.0.into());
        devices.push(labelled);
    }
}

/// Gaussian elimination of G + I from the last device up. It leaves the feedback left of the diagonal,
/// the forward filter right of it, and each device's SINR plus 1 on it.
fn factorize(gram: &[Row], count: usize) -> Vec<Row> {
    let mut matrix = gram.to_vec();
    for diagonal in matrix.iter_mut().step_by(count + 1) {
        diagonal.re += Lanes::splat(1.0) + diagonal.re * GRAM_LOADING;
    }
    for pivot in (1..count).rev() {
        let (above, pivot_row) = matrix.split_at_mut(pivot * count);
        let scale = pivot_row[pivot].re.recip() * -1.0;
        for row in above.chunks_exact_mut(count) {
            let (left, factor) = row.split_at_mut(pivot);
            vectorized! { factor[0] = factor[0] * scale };
            add_scaled(left, &factor[0], &pivot_row[..pivot]);
        }
    }
    for (device, row) in matrix.chunks_exact_mut(count).enumerate() {
        vectorized! { row[..device].iter_mut().for_each(#[inline(always)] |entry| *entry = *entry * -1.0) };
    }
    matrix
}
