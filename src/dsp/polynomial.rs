//! A smooth curve through noisy, evenly spaced values, with no more terms than they justify.

use num_complex::{Complex32, Complex64};

use super::hermitian::{to_double, to_single};

pub const MAX_TERMS: usize = 8;

/// A term is kept if |coefficient|² is this times the residual variance. Noise alone passes in one term of
/// e⁶ ≈ 400, or of 70 where the values are real.
const SIGNIFICANCE: f64 = 6.0;

/// Replaces `values` with their weighted least-squares polynomial. It has the first `sure_terms`
/// terms, and further ones up to `max_terms` as far as they are significant.
pub fn smooth(values: &mut [Complex32], weights: &[f32], sure_terms: usize, max_terms: usize) {
    let count = values.len();
    let sure_terms = sure_terms.min(count);
    let terms = max_terms.min(count / 2).max(sure_terms);
    let step = 2.0 / count as f64;
    let place = |index: usize| step * index as f64 - 1.0;
    // The normal equations have Σ w·x^(i + j) on the left, and Σ w·xⁱ·y on the right.
    let mut moments = [0.0; 2 * MAX_TERMS];
    let mut coefficients = [Complex64::ZERO; MAX_TERMS];
    let mut energy = 0.0;
    for (index, (&value, &weight)) in values.iter().zip(weights).enumerate() {
        let value = to_double(value);
        let mut power = f64::from(weight);
        energy += power * value.norm_sqr();
        for (term, moment) in moments[..2 * terms].iter_mut().enumerate() {
            *moment += power;
            if term < terms {
                coefficients[term] += value * power;
            }
            power *= place(index);
        }
    }

    // With their Cholesky factor L, forward substitution gives the coefficients of orthonormal polynomials.
    let mut lower = [[0.0; MAX_TERMS]; MAX_TERMS];
    let mut inverse_pivots = [0.0; MAX_TERMS];
    for row in 0..terms {
        for column in 0..=row {
            let known: f64 = (0..column)
                .map(|at| lower[row][at] * lower[column][at])
                .sum();
            let left = moments[row + column] - known;
            if column < row {
                lower[row][column] = left * inverse_pivots[column];
                coefficients[row] -= coefficients[column] * lower[row][column];
            } else if left > f64::from(f32::EPSILON).powi(2) * moments[2 * row] {
                inverse_pivots[row] = left.sqrt().recip();
            }
        }
        coefficients[row] *= inverse_pivots[row];
        energy -= coefficients[row].norm_sqr();
    }
    let variance = energy / (count - terms).max(1) as f64;
    let last =
        (sure_terms..terms).rfind(|&term| coefficients[term].norm_sqr() > SIGNIFICANCE * variance);
    let used = last.map_or(sure_terms, |last| last + 1);

    for row in (0..used).rev() {
        let known: Complex64 = (row + 1..used)
            .map(|at| coefficients[at] * lower[at][row])
            .sum();
        coefficients[row] = (coefficients[row] - known) * inverse_pivots[row];
    }
    for (index, value) in values.iter_mut().enumerate() {
        let highest_first = coefficients[..used].iter().rev();
        *value =
            to_single(highest_first.fold(Complex64::ZERO, |sum, own| sum * place(index) + own));
    }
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
        let mut values: Vec<_> = (0..30)
            .map(|at| truth(at) + complex_normal(&mut rng) * if is_spoilt(at) { 50.0 } else { 0.1 })
            .collect();
        let weights: Vec<f32> = (0..30)
            .map(|at| if is_spoilt(at) { 4e-6 } else { 1.0 })
            .collect();
        smooth(&mut values, &weights, 1, 8);
        assert!(
            values
                .iter()
                .enumerate()
                .all(|(at, value)| (value - truth(at)).norm() < 0.15)
        );
    }
}
