//! A first answer for a block, by successive interference cancellation (MMSE-SIC).
//!
//! Each device, strongest first, has the earlier ones cancelled and the later ones suppressed. The filters
//! come from one triangular factorization of G + I for each span.

use super::assignment::{Assignment, Problem};
use crate::dsp::kernels::{add_combination, add_scaled};
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Row};

/// Added to a Gram matrix's diagonal, as a share of it, to keep the pivots positive in single precision.
pub const GRAM_LOADING: f32 = 1e-4;

pub fn cancel_in_turn(problem: &Problem) -> Assignment {
    let count = problem.devices();
    let factors: Vec<Vec<Row>> = problem.spans.iter().map(|span| factorize(&span.gram, count)).collect();
    let mut signals = problem.matched.clone();
    for device in (0..count).rev() {
        let (own, later) = signals.split_at_mut(device + 1);
        for (span, factor) in problem.spans.iter().zip(&factors) {
            let forward = &factor[device * count..][device + 1..count];
            add_combination(&mut own[device][span.symbols.clone()], forward, later, span.symbols.start);
        }
    }
    let mut assignment = problem.empty_assignment();
    for (device, signal) in signals.iter_mut().enumerate() {
        let mut gains = Vec::with_capacity(factors.len());
        for (span, factor) in problem.spans.iter().zip(&factors) {
            let row = &factor[device * count..];
            let earlier = &assignment.sent[..device];
            add_combination(&mut signal[span.symbols.clone()], &row[..device], earlier, span.symbols.start);
            gains.push(row[device].re - Lanes::splat(1.0));
        }
        problem.place(&mut assignment, device, &problem.scores(device, signal, &gains));
    }
    assignment
}

/// Gaussian elimination of G + I from the last device up. It leaves the feedback left of the diagonal,
/// the forward filter right of it, and each device's gain plus 1 on it.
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
