//! A smooth curve through noisy, evenly spaced values, with no more terms than they justify.

use num_complex::Complex32;

/// A term is kept if |coefficient|² is this times the residual variance. Noise alone passes in one term of
/// e⁶ ≈ 400, or of 70 where the values are real.
const SIGNIFICANCE: f32 = 6.0;

/// The weighted least-squares polynomial at each of the values' places. It has the first `sure_terms`
/// terms, and further ones up to `max_terms` as far as they are significant.
pub fn fit(
    values: &[Complex32],
    weights: &[f32],
    sure_terms: usize,
    max_terms: usize,
) -> Vec<Complex32> {
    let count = values.len();
    let max_terms = max_terms.min(count / 2).max(sure_terms.min(count));
    let basis = orthonormal_basis(weights, max_terms);
    let terms = || basis.chunks_exact(count.max(1));
    let weighted = Vec::from_iter(
        values
            .iter()
            .zip(weights)
            .map(|(value, weight)| value * weight),
    );
    let coefficient = |term: &[f32]| weighted.iter().zip(term).map(|(a, b)| a * b).sum();
    let coefficients: Vec<Complex32> = terms().map(coefficient).collect();
    let curve = |used: usize| {
        let mut curve = vec![Complex32::ZERO; count];
        for (term, coefficient) in terms().zip(&coefficients[..used]) {
            for (sum, value) in curve.iter_mut().zip(term) {
                *sum += coefficient * value;
            }
        }
        curve
    };
    let errors = values.iter().zip(curve(max_terms)).zip(weights);
    let left: f32 = errors
        .map(|((value, fitted), weight)| weight * (value - fitted).norm_sqr())
        .sum();
    let variance = left / (count - max_terms).max(1) as f32;
    let last = (sure_terms..max_terms)
        .rfind(|&term| coefficients[term].norm_sqr() > SIGNIFICANCE * variance);
    curve(last.map_or(sure_terms.min(count), |last| last + 1))
}

/// The polynomials that are orthonormal under `weights`, one after another, by Gram–Schmidt.
fn orthonormal_basis(weights: &[f32], terms: usize) -> Vec<f32> {
    let count = weights.len();
    let product = |a: &[f32], b: &[f32]| -> f32 {
        let pairs = a.iter().zip(b).zip(weights);
        pairs.map(|((a, b), weight)| weight * a * b).sum()
    };
    let step = 2.0 / count as f32;
    let mut basis = vec![1.0; terms * count];
    for term in 0..terms {
        let (earlier, next) = basis[..(term + 1) * count].split_at_mut(term * count);
        let last = &earlier[term.saturating_sub(1) * count..];
        for (at, (value, last)) in (0i32..).zip(next.iter_mut().zip(last)) {
            *value = last * (step * at as f32 - 1.0);
        }
        for other in earlier.chunks_exact(count) {
            let overlap = product(next, other);
            for (value, other) in next.iter_mut().zip(other) {
                *value -= overlap * other;
            }
        }
        let scale = product(next, next).max(f32::MIN_POSITIVE).sqrt().recip();
        next.iter_mut().for_each(|value| *value *= scale);
    }
    basis
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};

    #[test]
    fn a_curve_is_followed_through_noise_and_past_values_of_no_weight() {
        let mut rng = seeded(&[40]);
        let truth = |at: usize| Complex32::from((at as f32 / 10.0).powi(2));
        let is_spoilt = |at: usize| (12..17).contains(&at);
        let values: Vec<_> = (0..30)
            .map(|at| truth(at) + complex_normal(&mut rng) * if is_spoilt(at) { 50.0 } else { 0.1 })
            .collect();
        let weights: Vec<f32> = (0..30)
            .map(|at| if is_spoilt(at) { 4e-6 } else { 1.0 })
            .collect();
        assert!(
            fit(&values, &weights, 1, 8)
                .iter()
                .enumerate()
                .all(|(at, value)| (value - truth(at)).norm() < 0.15)
        );
    }
}
