//! The loops in which the receivers spend their time, with fused multiply-adds.

mod matrix;
#[cfg(test)]
mod tests;
mod vectors;

use num_complex::Complex32;
use pulp::{Simd, WithSimd};

pub use self::matrix::{
    add_combination, add_multiplied, add_outer, correlate_each, inner_products, multiply,
    multiply_flat, row_major, subtract_combination,
};
use self::vectors::{
    add_product, parts, plus_correlation, power_of_two, set_parts, vectors, vectors_mut,
};
use super::lanes::{Lanes, Row, as_lanes};
use super::simd::{arch, one_by_one, vectorized};

/// `Σ a · b*`, on every subcarrier.
pub fn correlate(a: &[Row], b: &[Row]) -> Row {
    assert_eq!(a.len(), b.len());
    arch().dispatch(Correlate { a, b })
}

/// `Σ a · b*` and `Σ weight · |b|²`, over the subcarriers.
pub fn projection(a: &Row, b: &Row, weight: &Lanes) -> (Complex32, f32) {
    arch().dispatch(Projection { a, b, weight })
}

/// `target += scale · source`, on every subcarrier.
pub fn add_scaled(target: &mut [Row], scale: &Row, source: &[Row]) {
    assert_eq!(target.len(), source.len());
    arch().dispatch(AddScaled {
        target,
        scale,
        source,
    });
}

/// `rows *= gain`, on every subcarrier.
pub fn scale(rows: &mut [Row], gain: &Lanes) {
    vectorized! {
        for row in rows {
            *row = *row * *gain;
        }
    }
}

/// Multiplies each antenna by its gain, in symbols of a row for each.
pub fn scale_antennas(rows: &mut [Row], gains: &[f32]) {
    vectorized! {
        for symbol in rows.chunks_exact_mut(gains.len()) {
            for (row, &gain) in one_by_one(symbol).zip(gains) {
                *row = *row * gain;
            }
        }
    }
}

/// `Σ |gain · row|²`, on every subcarrier.
pub fn scaled_energy(rows: &[Row], gains: &[f32]) -> Lanes {
    vectorized! { Lanes::total(rows.iter().zip(gains).map(#[inline(always)] |(row, gain)| row.power() * (gain * gain))) }
}

/// Multiplies each row by its own phasor.
pub fn turn(rows: &mut [Row], phasors: impl IntoIterator<Item = Complex32>) {
    vectorized! {
        for (row, phasor) in rows.iter_mut().zip(phasors) {
            *row = *row * phasor;
        }
    }
}

/// `Σ |row|²`, on every subcarrier.
pub fn energy(rows: &[Row]) -> Lanes {
    sum_of_squares(as_lanes(rows))
}

pub fn sum_of_squares(values: &[Lanes]) -> Lanes {
    arch().dispatch(Energy(values))
}

/// On every subcarrier, the index of the first of the highest `values`.
pub fn highest(values: &[Lanes]) -> Lanes {
    arch().dispatch(Highest(values))
}

/// On every subcarrier, the highest of `values` and the next.
pub fn two_highest(values: &[Lanes]) -> [Lanes; 2] {
    arch().dispatch(TwoHighest(values))
}

/// p ∝ exp(score/noise): turns `scores` into the probability of each codeword in Gaussian noise of this power.
pub fn softmax(scores: &mut [Lanes], noise: &Lanes) {
    arch().dispatch(Softmax { scores, noise });
}

/// On every subcarrier, how many of `values` lie below its own.
pub fn count_below(own: &Lanes, values: &[f32]) -> Lanes {
    arch().dispatch(CountBelow { own, values })
}

struct CountBelow<'a> {
    own: &'a Lanes,
    values: &'a [f32],
}

impl WithSimd for CountBelow<'_> {
    type Output = Lanes;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Lanes {
        let mut counts = Lanes::ZERO;
        let zero = simd.splat_f32s(0.0);
        let one = simd.splat_f32s(1.0);
        for (count, &own) in vectors_mut::<S>(&mut counts)
            .iter_mut()
            .zip(vectors::<S>(self.own))
        {
            let mut below = zero;
            for &value in self.values {
                let is_below = simd.less_than_f32s(simd.splat_f32s(value), own);
                below = simd.add_f32s(below, simd.select_f32s(is_below, one, zero));
            }
            *count = below;
        }
        counts
    }
}

struct TwoHighest<'a>(&'a [Lanes]);

impl WithSimd for TwoHighest<'_> {
    type Output = [Lanes; 2];

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> [Lanes; 2] {
        let [mut highest, mut next] = [Lanes::splat(f32::MIN); 2];
        for values in self.0 {
            let held = vectors_mut::<S>(&mut highest)
                .iter_mut()
                .zip(vectors_mut::<S>(&mut next));
            for ((highest, next), &value) in held.zip(vectors::<S>(values)) {
                *next = simd.max_f32s(*next, simd.min_f32s(value, *highest));
                *highest = simd.max_f32s(*highest, value);
            }
        }
        [highest, next]
    }
}

struct Softmax<'a> {
    scores: &'a mut [Lanes],
    noise: &'a Lanes,
}

impl WithSimd for Softmax<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let [best, _] = TwoHighest(self.scores).with_simd(simd);
        for (index, (&best, &noise)) in vectors::<S>(&best)
            .iter()
            .zip(vectors::<S>(self.noise))
            .enumerate()
        {
            let bits = simd.div_f32s(simd.splat_f32s(std::f32::consts::LOG2_E), noise);
            let mut total = simd.splat_f32s(0.0);
            for score in &mut *self.scores {
                let score = &mut vectors_mut::<S>(score)[index];
                *score = power_of_two(simd, simd.mul_f32s(simd.sub_f32s(*score, best), bits));
                total = simd.add_f32s(total, *score);
            }
            let scale = simd.div_f32s(simd.splat_f32s(1.0), total);
            for score in &mut *self.scores {
                let score = &mut vectors_mut::<S>(score)[index];
                *score = simd.mul_f32s(*score, scale);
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
        for (a, b) in self.a.iter().zip(self.b) {
            for index in 0..vectors::<S>(&Lanes::ZERO).len() {
                let before = parts::<S>(&sum, index);
                let a = parts::<S>(a, index);
                let b = parts::<S>(b, index);
                set_parts::<S>(&mut sum, index, plus_correlation(simd, before, a, b));
            }
        }
        sum
    }
}

struct Energy<'a>(&'a [Lanes]);

impl WithSimd for Energy<'_> {
    type Output = Lanes;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Lanes {
        let mut total = Lanes::ZERO;
        for part in self.0 {
            for (sum, &value) in vectors_mut::<S>(&mut total)
                .iter_mut()
                .zip(vectors::<S>(part))
            {
                *sum = simd.mul_add_e_f32s(value, value, *sum);
            }
        }
        total
    }
}

struct Highest<'a>(&'a [Lanes]);

impl WithSimd for Highest<'_> {
    type Output = Lanes;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Lanes {
        let mut best = Lanes::splat(f32::MIN);
        let mut indices = Lanes::ZERO;
        for (index, values) in self.0.iter().enumerate() {
            let own = simd.splat_f32s(index as f32);
            let held = vectors_mut::<S>(&mut best)
                .iter_mut()
                .zip(vectors_mut::<S>(&mut indices));
            for ((best, index), &value) in held.zip(vectors::<S>(values)) {
                let is_higher = simd.greater_than_f32s(value, *best);
                *index = simd.select_f32s(is_higher, own, *index);
                *best = simd.select_f32s(is_higher, value, *best);
            }
        }
        indices
    }
}

struct Projection<'a> {
    a: &'a Row,
    b: &'a Row,
    weight: &'a Lanes,
}

impl WithSimd for Projection<'_> {
    type Output = (Complex32, f32);

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let [mut re, mut im, mut energy] = [simd.splat_f32s(0.0); 3];
        for (index, &weight) in vectors::<S>(self.weight).iter().enumerate() {
            let [a_re, a_im] = parts::<S>(self.a, index);
            let [b_re, b_im] = parts::<S>(self.b, index);
            re = simd.mul_add_e_f32s(a_im, b_im, simd.mul_add_e_f32s(a_re, b_re, re));
            im = simd.negate_mul_add_e_f32s(a_re, b_im, simd.mul_add_e_f32s(a_im, b_re, im));
            let power = simd.mul_add_e_f32s(b_im, b_im, simd.mul_f32s(b_re, b_re));
            energy = simd.mul_add_e_f32s(weight, power, energy);
        }
        let product = Complex32::new(simd.reduce_sum_f32s(re), simd.reduce_sum_f32s(im));
        (product, simd.reduce_sum_f32s(energy))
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
            add_product(simd, target, &scale, source);
        }
    }
}
