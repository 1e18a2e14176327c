//! A smooth curve through noisy, evenly spaced values, with no more terms than they justify.

use num_complex::Complex32;

/// Noise alone passes this in one term of 400, or of 70 where the values are real.
const SIGNIFICANCE: f32 = 6.0;

/// The weighted least-squares polynomial at each of the values' places. It has the first `sure_terms`
/// terms, and further ones up to `most_terms` as far as they stand above the scatter.
pub fn fit(
    values: &[Complex32],
    weights: &[f32],
    sure_terms: usize,
    most_terms: usize,
) -> Vec<Complex32> {
    let count = values.len();
    let most_terms = most_terms.min(count / 2).max(sure_terms.min(count));
    let product = |a: &[f32], b: &[f32]| {
        (0..count)
            .map(|at| weights[at] * a[at] * b[at])
            .sum::<f32>()
    };
    let mut basis: Vec<Vec<f32>> = Vec::new();
    for _ in 0..most_terms {
        let place = |at: usize| 2.0 * at as f32 / count as f32 - 1.0;
        let mut next: Vec<f32> = (0..count)
            .map(|at| basis.last().map_or(1.0, |last| last[at] * place(at)))
            .collect();
        for earlier in &basis {
            let overlap = product(&next, earlier);
            next.iter_mut()
                .zip(earlier)
                .for_each(|(value, earlier)| *value -= overlap * earlier);
        }
        let scale = product(&next, &next).max(f32::MIN_POSITIVE).sqrt().recip();
        basis.push(next.iter().map(|value| value * scale).collect());
    }
    let coefficient = |term: &Vec<f32>| {
        (0..count)
            .map(|at| values[at] * weights[at] * term[at])
            .sum()
    };
    let coefficients: Vec<Complex32> = basis.iter().map(coefficient).collect();
    let curve = |terms: usize| {
        (0..count)
            .map(|at| {
                (0..terms)
                    .map(|term| coefficients[term] * basis[term][at])
                    .sum()
            })
            .collect()
    };
    let full: Vec<Complex32> = curve(most_terms);
    let left: f32 = (0..count)
        .map(|at| weights[at] * (values[at] - full[at]).norm_sqr())
        .sum();
    let scatter = left / (count - most_terms).max(1) as f32;
    let last = (sure_terms..most_terms)
        .rfind(|&term| coefficients[term].norm_sqr() > SIGNIFICANCE * scatter);
    curve(last.map_or(sure_terms.min(count), |last| last + 1))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};

    #[test]
    fn a_curve_is_followed_through_noise_and_past_values_of_no_weight() {
        let (mut rng, truth) = (seeded(&[40]), |at: usize| {
            Complex32::from((at as f32 / 10.0).powi(2))
        });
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
