//! The three loops in which the receivers spend their time, with fused multiply-adds.

use ndarray::Array2;
use pulp::{Simd, WithSimd};

use super::simd::arch;
use super::{Lanes, Row};

/// `output = matrix · input`, on every subcarrier.
pub fn multiply(matrix: &Array2<f32>, input: &[Lanes], output: &mut [Lanes]) {
    assert_eq!(matrix.dim(), (output.len(), input.len()));
    let weights = matrix.as_slice().expect("matrices are built in row-major order");
    arch().dispatch(Multiply { weights, input, output });
}

/// `Σ a · b*`, on every subcarrier.
pub fn correlate(a: &[Row], b: &[Row]) -> Row {
    assert_eq!(a.len(), b.len());
    arch().dispatch(Correlate { a, b })
}

/// `target += scale · source`, on every subcarrier.
pub fn add_scaled(target: &mut [Row], scale: &Row, source: &[Row]) {
    assert_eq!(target.len(), source.len());
    arch().dispatch(AddScaled { target, scale, source });
}

/// `Σ |row|²`, on every subcarrier.
pub fn energy(rows: &[Row]) -> Lanes {
    correlate(rows, rows).re
}

#[inline(always)]
fn vectors<S: Simd>(lanes: &Lanes) -> &[S::f32s] {
    S::as_simd_f32s(&lanes.0).0
}

#[inline(always)]
fn vectors_mut<S: Simd>(lanes: &mut Lanes) -> &mut [S::f32s] {
    S::as_mut_simd_f32s(&mut lanes.0).0
}

struct Multiply<'a> {
    weights: &'a [f32],
    input: &'a [Lanes],
    output: &'a mut [Lanes],
}

impl WithSimd for Multiply<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        // Two outputs of six vectors fill twelve of AVX2's sixteen registers.
        const TILE: usize = 6;
        let width = self.input.len();
        for (weights, outputs) in self.weights.chunks(2 * width).zip(self.output.chunks_mut(2)) {
            // An odd last output is computed twice rather than given a loop of its own.
            let (first, second) = (&weights[..width], &weights[weights.len() - width..]);
            for tile in (0..vectors::<S>(&Lanes::ZERO).len()).step_by(TILE) {
                let mut sums = [[simd.splat_f32s(0.0); TILE]; 2];
                for ((input, &first), &second) in self.input.iter().zip(first).zip(second) {
                    let (first, second) = (simd.splat_f32s(first), simd.splat_f32s(second));
                    for (index, &value) in vectors::<S>(input)[tile..tile + TILE].iter().enumerate() {
                        sums[0][index] = simd.mul_add_e_f32s(first, value, sums[0][index]);
                        sums[1][index] = simd.mul_add_e_f32s(second, value, sums[1][index]);
                    }
                }
                vectors_mut::<S>(&mut outputs[0])[tile..tile + TILE].copy_from_slice(&sums[0]);
                if let Some(output) = outputs.get_mut(1) {
                    vectors_mut::<S>(output)[tile..tile + TILE].copy_from_slice(&sums[1]);
                }
            }
        }
    }
}

struct Correlate<'a> {
    a: &'a [Row],
    b: &'a [Row],
}

impl WithSimd for Correlate<'_> {
    type Output = Row;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Row {
        let mut sum = Row::ZERO;
        let (re, im) = (vectors_mut::<S>(&mut sum.re), vectors_mut::<S>(&mut sum.im));
        for (a, b) in self.a.iter().zip(self.b) {
            for index in 0..re.len() {
                let (a_re, a_im) = (vectors::<S>(&a.re)[index], vectors::<S>(&a.im)[index]);
                let (b_re, b_im) = (vectors::<S>(&b.re)[index], vectors::<S>(&b.im)[index]);
                re[index] = simd.mul_add_e_f32s(a_im, b_im, simd.mul_add_e_f32s(a_re, b_re, re[index]));
                im[index] = simd.negate_mul_add_e_f32s(a_re, b_im, simd.mul_add_e_f32s(a_im, b_re, im[index]));
            }
        }
        sum
    }
}

struct AddScaled<'a> {
    target: &'a mut [Row],
    scale: &'a Row,
    source: &'a [Row],
}

impl WithSimd for AddScaled<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let scale = *self.scale;
        for (target, source) in self.target.iter_mut().zip(self.source) {
            let (re, im) = (vectors_mut::<S>(&mut target.re), vectors_mut::<S>(&mut target.im));
            for index in 0..re.len() {
                let (a_re, a_im) = (vectors::<S>(&scale.re)[index], vectors::<S>(&scale.im)[index]);
                let (b_re, b_im) = (vectors::<S>(&source.re)[index], vectors::<S>(&source.im)[index]);
                re[index] = simd.negate_mul_add_e_f32s(a_im, b_im, simd.mul_add_e_f32s(a_re, b_re, re[index]));
                im[index] = simd.mul_add_e_f32s(a_im, b_re, simd.mul_add_e_f32s(a_re, b_im, im[index]));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use pulp::Arch;
    use rand::RngExt;

    use super::*;
    use crate::scheme::math::{CARRIERS, as_lanes};
    use crate::scheme::random::{complex_normal, seeded};

    proptest! {
        #![proptest_config(crate::seeded_cases(32))]

        #[test]
        fn vector_and_portable_kernels_both_match_the_definitions(seed: u64, length in 1usize..20, outputs in 1usize..8) {
            let mut rng = seeded(&[seed]);
            let mut rows = || (0..length).map(|_| Row::from_fn(|_| complex_normal(&mut rng))).collect::<Vec<_>>();
            let (a, b) = (rows(), rows());
            let weights: Vec<f32> = (0..outputs * 2 * length).map(|_| rng.random()).collect();
            for arch in [Arch::new(), Arch::Scalar] {
                let correlation = arch.dispatch(Correlate { a: &a, b: &b });
                let mut scaled = a.clone();
                arch.dispatch(AddScaled { target: &mut scaled, scale: &a[0], source: &b });
                let mut product = vec![Lanes::ZERO; outputs];
                arch.dispatch(Multiply { weights: &weights, input: as_lanes(&a), output: &mut product });
                for lane in 0..CARRIERS {
                    let expected: num_complex::Complex32 = a.iter().zip(&b).map(|(a, b)| a.get(lane) * b.get(lane).conj()).sum();
                    prop_assert!((correlation.get(lane) - expected).norm() < 1e-4);
                    for index in 0..length {
                        let expected = a[index].get(lane) + a[0].get(lane) * b[index].get(lane);
                        prop_assert!((scaled[index].get(lane) - expected).norm() < 1e-4);
                    }
                    for (output, weights) in product.iter().zip(weights.chunks(2 * length)) {
                        let expected: f32 = weights.iter().zip(as_lanes(&a)).map(|(weight, input)| weight * input[lane]).sum();
                        prop_assert!((output[lane] - expected).abs() < 1e-4);
                    }
                }
            }
        }
    }
}
