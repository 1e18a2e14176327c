//! Gaussian noise, a row at a time. Drawn one value at a time, it would take most of a large array's simulation.

use std::f32::consts::{FRAC_PI_2, LN_2, SQRT_2};

use rand::RngExt;

use super::lanes::{CARRIERS, Lanes, Row};
use super::random::Random;
use super::simd::vectorized;

/// A xoshiro128++ generator on every lane, and the Box–Muller transform in polynomials, so that all of it vectorizes.
pub struct GaussianRows([[u32; CARRIERS]; 4]);

impl GaussianRows {
    pub fn new(rng: &mut Random) -> Self {
        Self(std::array::from_fn(|_| {
            std::array::from_fn(|_| rng.random())
        }))
    }

    /// Adds circular noise of power `amplitude`².
    pub fn add_to(&mut self, rows: &mut [Row], amplitude: f32) {
        let [a, b, c, d] = &mut self.0;
        vectorized! {
            for row in rows {
                let mut radius_bits = [0; CARRIERS];
                let mut angle_bits = [0; CARRIERS];
                for lane in 0..CARRIERS {
                    let mut state = [a[lane], b[lane], c[lane], d[lane]];
                    radius_bits[lane] = next_word(&mut state);
                    angle_bits[lane] = next_word(&mut state);
                    [a[lane], b[lane], c[lane], d[lane]] = state;
                }
                // Each step in a loop of its own, so that the long latencies of six vectors overlap.
                let logarithms = Lanes::from_fn(#[inline(always)] |lane| negative_log(radius_bits[lane]));
                let sines = Lanes::from_fn(#[inline(always)] |lane| quarter_sine(angle_bits[lane]));
                for lane in 0..CARRIERS {
                    let radius = amplitude * logarithms[lane].sqrt();
                    let (cosine, sine) = direction(sines[lane]);
                    row.re[lane] += radius * cosine;
                    row.im[lane] += radius * sine;
                }
            }
        }
    }
}

#[inline(always)]
fn next_word([a, b, c, d]: &mut [u32; 4]) -> u32 {
    let word = a.wrapping_add(*d).rotate_left(7).wrapping_add(*a);
    let shifted = *b << 9;
    *c ^= *a;
    *d ^= *b;
    *b ^= *c;
    *a ^= *d;
    *c ^= shifted;
    *d = d.rotate_left(11);
    word
}

/// −ln u for u uniform on (0, 1], to six digits, from the series of artanh.
#[inline(always)]
fn negative_log(bits: u32) -> f32 {
    let uniform = (((bits >> 1) | 1) as i32 as f32 / (1u32 << 31) as f32).to_bits();
    let exponent = (uniform >> 23) as i32 as f32 - 126.5;
    let mantissa = f32::from_bits(uniform & 0x7f_ffff | 0x3f80_0000);
    let ratio = (mantissa - SQRT_2) / (mantissa + SQRT_2);
    let square = ratio * ratio;
    (-exponent * LN_2 - 2.0 * ratio * (1.0 + square * (1.0 / 3.0 + square * 0.2))).abs()
}

/// The sine of a quarter of a uniform angle, by Taylor's series.
#[inline(always)]
fn quarter_sine(bits: u32) -> f32 {
    let angle = bits as i32 as f32 * (FRAC_PI_2 / 2f32.powi(32));
    let square = angle * angle;
    angle * (1.0 - square * (1.0 / 6.0 - square * (1.0 / 120.0 - square * (1.0 / 5040.0))))
}

/// The point on the unit circle at four times the angle that has this `sine`.
#[inline(always)]
fn direction(sine: f32) -> (f32, f32) {
    let cosine = (1.0 - sine * sine).sqrt();
    let (cosine, sine) = (1.0 - 2.0 * sine * sine, 2.0 * sine * cosine);
    (1.0 - 2.0 * sine * sine, 2.0 * sine * cosine)
}

#[cfg(test)]
mod tests {
    use num_complex::Complex64;

    use super::*;
    use crate::dsp::random::seeded;

    #[test]
    fn the_noise_is_gaussian_circular_and_white() {
        let mut rows = vec![Row::ZERO; 20_000];
        GaussianRows::new(&mut seeded(&[1])).add_to(&mut rows, 1.0);
        let wide = |row: &Row, lane| Complex64::new(row.re[lane].into(), row.im[lane].into());
        let values: Vec<Complex64> = rows
            .iter()
            .flat_map(|row| (0..CARRIERS).map(move |lane| wide(row, lane)))
            .collect();
        let mean = |term: &dyn Fn(usize) -> Complex64| {
            (48..values.len()).map(term).sum::<Complex64>() / (values.len() - 48) as f64
        };
        for power in [0.01, 1.0, 3.0, 7.0] {
            let share = mean(&|at| f64::from(values[at].norm_sqr() > power).into()).re;
            let expected = f64::exp(-power);
            assert!(
                (share - expected).abs() < 4.0 * (expected / 1e6).sqrt(),
                "{power}: {share}"
            );
        }
        for order in 1..=4 {
            assert!(mean(&|at| (values[at] / values[at].norm()).powi(order)).norm() < 0.004);
        }
        for lag in [1, 48] {
            assert!(mean(&|at| values[at] * values[at - lag].conj()).norm() < 0.004);
        }
    }
}
