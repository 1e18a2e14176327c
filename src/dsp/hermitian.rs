//! Covariance matrices, and the little linear algebra done on them.

use nalgebra::DMatrix;
use ndarray::Array2;
use num_complex::{Complex32, Complex64};

use super::kernels::{add_scaled, inner_products, scale};
use super::lanes::{CARRIERS, Row};
use super::simd::vectorized;

/// So many rows of three variables stay in the first-level cache while the others pass by.
const CACHED_ROWS: usize = 16;

pub type Hermitian = DMatrix<Complex64>;

/// The sample covariance of variables that are each observed on every lane of their rows.
pub fn covariance(variables: &[&[Row]]) -> Hermitian {
    let mut matrix = Hermitian::zeros(variables.len(), variables.len());
    let last = variables.len() - 1;
    let rows = variables[0].len();
    for first_row in (0..rows).step_by(CACHED_ROWS) {
        let part = |variable: usize| {
            &variables[variable.min(last)][first_row..rows.min(first_row + CACHED_ROWS)]
        };
        for first in (0..=last).step_by(3) {
            for column in 0..=last.min(first + 2) {
                let sums = inner_products([0, 1, 2].map(|index| part(first + index)), part(column));
                for (row, sum) in (first..=last).zip(sums) {
                    matrix[(row, column)] += to_double(sum) / (rows * CARRIERS) as f64;
                }
            }
        }
    }
    for column in 0..=last {
        matrix[(column, column)].im = 0.0;
        (column + 1..=last).for_each(|row| matrix[(column, row)] = matrix[(row, column)].conj());
    }
    matrix
}

/// The inverse with diagonal loading of `loading` times the mean eigenvalue.
/// `None` for a matrix of zeros or NaN.
pub fn loaded_inverse(mut matrix: Hermitian, loading: f64) -> Option<Hermitian> {
    let load = loading * matrix.trace().re / matrix.nrows() as f64;
    if !load.is_normal() {
        return None;
    }
    let size = matrix.nrows();
    for index in 0..size {
        matrix[(index, index)].re += load;
    }
    Some(matrix.cholesky()?.inverse())
}

/// The truncated pseudo-inverse: on the `max_rank` strongest directions whose eigenvalues exceed `threshold`.
pub fn principal_inverse(matrix: Hermitian, max_rank: usize, threshold: f64) -> Option<Hermitian> {
    let iterations = 100 * matrix.nrows();
    let eigen = matrix
        .trace()
        .is_finite()
        .then(|| matrix.try_symmetric_eigen(1e-9, iterations))??;
    let mut kept: Vec<_> = eigen
        .eigenvalues
        .iter()
        .zip(eigen.eigenvectors.column_iter())
        .filter(|(value, _)| **value > threshold)
        .collect();
    kept.sort_by(|a, b| b.0.total_cmp(a.0));
    let scaled: Vec<_> = kept
        .iter()
        .take(max_rank)
        .map(|(value, vector)| vector.unscale(value.sqrt()))
        .collect();
    let root = (!scaled.is_empty()).then(|| Hermitian::from_columns(&scaled))?;
    Some(&root * root.adjoint())
}

/// What the largest eigenvalue of a sample covariance of unit noise stays below, but for about once in 10,000:
/// the Marchenko–Pastur edge (1 + √(size/n))², with its root raised by 1/√n. At size 1 it bounds a mean power.
pub fn noise_ceiling(size: usize, observations: usize) -> f32 {
    (1.0 + (1.0 + (size as f32).sqrt()) / (observations as f32).sqrt()).powi(2)
}

/// How many eigenvalues exceed `threshold`. By Sylvester's law of inertia that is the number of
/// positive pivots of the shifted matrix, at a tenth of the cost of the eigenvalues themselves.
pub fn eigenvalues_above(matrix: &Hermitian, threshold: f64) -> usize {
    let mut matrix = matrix.clone();
    let size = matrix.nrows();
    let mut positive = 0;
    for step in 0..size {
        let pivot = matrix[(step, step)].re - threshold;
        positive += usize::from(pivot > 0.0);
        for column in step + 1..size {
            let factor = matrix[(column, step)].conj() / pivot;
            for row in column..size {
                let change = matrix[(row, step)] * factor;
                matrix[(row, column)] -= change;
            }
        }
    }
    positive
}

/// The real matrix that acts on [`crate::dsp::as_lanes`] as the complex one acts on rows.
pub fn real_form(
    rows: usize,
    columns: usize,
    entry: impl Fn(usize, usize) -> Complex32,
) -> Array2<f32> {
    Array2::from_shape_fn((2 * rows, 2 * columns), |(row, column)| {
        let value = entry(row / 2, column / 2);
        match (row % 2, column % 2) {
            (0, 1) => -value.im,
            (1, 0) => value.im,
            _ => value.re,
        }
    })
}

pub fn to_double(value: Complex32) -> Complex64 {
    Complex64::new(value.re.into(), value.im.into())
}

pub fn to_single(value: Complex64) -> Complex32 {
    Complex32::new(value.re as f32, value.im as f32)
}

/// Inverts one positive definite `size` × `size` matrix per subcarrier, in place, by Gauss–Jordan
/// elimination. Such matrices need no pivoting, so all lanes take the same steps.
pub fn invert_lanes(matrix: &mut [Row], size: usize) {
    for pivot in 0..size {
        let (above, rest) = matrix.split_at_mut(pivot * size);
        let (own, below) = rest.split_at_mut(size);
        let diagonal = std::mem::replace(&mut own[pivot], Row::splat(Complex32::ONE));
        scale(
            own,
            &vectorized! { diagonal.re.at_least(f32::MIN_POSITIVE).recip() },
        );
        for row in above
            .chunks_exact_mut(size)
            .chain(below.chunks_exact_mut(size))
        {
            let factor = vectorized! { std::mem::replace(&mut row[pivot], Row::ZERO) * -1.0 };
            add_scaled(row, &factor, own);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::kernels::correlate;
    use crate::dsp::random::{complex_normal, seeded};

    #[test]
    fn pivots_count_the_eigenvalues() {
        let mut rng = seeded(&[6]);
        let rows: Vec<Row> = (0..20)
            .map(|_| Row::from_fn(|_| complex_normal(&mut rng)))
            .collect();
        let matrix = covariance(&rows.chunks(1).collect::<Vec<_>>());
        for threshold in [0.01, 0.5, 1.0, 2.0, 9.0] {
            let expected = matrix
                .symmetric_eigenvalues()
                .iter()
                .filter(|&&value| value > threshold)
                .count();
            assert_eq!(eigenvalues_above(&matrix, threshold), expected);
        }
    }

    #[test]
    fn a_matrix_times_its_lane_inverse_is_the_identity() {
        let mut rng = seeded(&[1]);
        let vectors: Vec<Vec<Row>> = (0..5)
            .map(|_| {
                (0..12)
                    .map(|_| Row::from_fn(|_| complex_normal(&mut rng)))
                    .collect()
            })
            .collect();
        let matrix: Vec<Row> = (0..25)
            .map(|at| correlate(&vectors[at / 5], &vectors[at % 5]))
            .collect();
        let mut inverse = matrix.clone();
        invert_lanes(&mut inverse, 5);
        for (i, j) in (0..25).map(|at| (at / 5, at % 5)) {
            let entry = correlate(&matrix[i * 5..][..5], &inverse[j * 5..][..5]);
            let expected = Row::splat(f32::from(i == j).into());
            assert!((entry - expected).power().sum() < 1e-8);
        }
    }
}
