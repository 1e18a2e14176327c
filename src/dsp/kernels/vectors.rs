//! A row as the processor's vectors.

use pulp::Simd;

use crate::dsp::{Lanes, Row};

#[inline(always)]
pub fn vectors<S: Simd>(lanes: &Lanes) -> &[S::f32s] {
    S::as_simd_f32s(&lanes.0).0
}

#[inline(always)]
pub fn vectors_mut<S: Simd>(lanes: &mut Lanes) -> &mut [S::f32s] {
    S::as_mut_simd_f32s(&mut lanes.0).0
}

#[inline(always)]
pub fn add_product<S: Simd>(simd: S, sum: &mut Row, a: &Row, b: &Row) {
    for index in 0..vectors::<S>(&Lanes::ZERO).len() {
        let a = parts::<S>(a, index);
        let b = parts::<S>(b, index);
        set_parts::<S>(sum, index, plus_product(simd, parts::<S>(sum, index), a, b));
    }
}

/// One vector of a row: its real and its imaginary part.
pub type Parts<S> = [<S as Simd>::f32s; 2];

#[inline(always)]
pub fn parts<S: Simd>(row: &Row, index: usize) -> Parts<S> {
    [vectors::<S>(&row.re)[index], vectors::<S>(&row.im)[index]]
}

#[inline(always)]
pub fn set_parts<S: Simd>(row: &mut Row, index: usize, [re, im]: Parts<S>) {
    vectors_mut::<S>(&mut row.re)[index] = re;
    vectors_mut::<S>(&mut row.im)[index] = im;
}

/// `sum + a · b*`.
#[inline(always)]
pub fn plus_correlation<S: Simd>(simd: S, sum: Parts<S>, a: Parts<S>, b: Parts<S>) -> Parts<S> {
    [
        simd.mul_add_e_f32s(a[1], b[1], simd.mul_add_e_f32s(a[0], b[0], sum[0])),
        simd.negate_mul_add_e_f32s(a[0], b[1], simd.mul_add_e_f32s(a[1], b[0], sum[1])),
    ]
}

#[inline(always)]
pub fn plus_product<S: Simd>(simd: S, sum: Parts<S>, a: Parts<S>, b: Parts<S>) -> Parts<S> {
    [
        simd.negate_mul_add_e_f32s(a[1], b[1], simd.mul_add_e_f32s(a[0], b[0], sum[0])),
        simd.mul_add_e_f32s(a[1], b[0], simd.mul_add_e_f32s(a[0], b[1], sum[1])),
    ]
}

/// `sum − a · b`.
#[inline(always)]
pub fn minus_product<S: Simd>(simd: S, sum: Parts<S>, a: Parts<S>, b: Parts<S>) -> Parts<S> {
    [
        simd.mul_add_e_f32s(a[1], b[1], simd.negate_mul_add_e_f32s(a[0], b[0], sum[0])),
        simd.negate_mul_add_e_f32s(a[1], b[0], simd.negate_mul_add_e_f32s(a[0], b[1], sum[1])),
    ]
}

/// How many vectors hold a number for each subcarrier.
#[inline(always)]
pub fn count<S: Simd>() -> usize {
    vectors::<S>(&Lanes::ZERO).len()
}

/// 2ˣ for x ≤ 0, to three digits, and zero below −43. The library's does not vectorize.
#[inline(always)]
pub fn power_of_two<S: Simd>(simd: S, x: S::f32s) -> S::f32s {
    // Adding 1.5 · 2²³ rounds to a whole number. With the exponent's bias added too, the low bits are that of 2ⁿ.
    const ROUNDER: f32 = 12_582_912.0 + 127.0;
    let rounded = simd.add_f32s(x, simd.splat_f32s(ROUNDER));
    let fraction = simd.sub_f32s(x, simd.sub_f32s(rounded, simd.splat_f32s(ROUNDER)));
    let mut mantissa = simd.splat_f32s(0.0557);
    for coefficient in [0.2426, 0.6932, 1.0] {
        mantissa = simd.mul_add_e_f32s(mantissa, fraction, simd.splat_f32s(coefficient));
    }
    let exponent =
        simd.wrapping_dyn_shl_u32s(simd.transmute_u32s_f32s(rounded), simd.splat_u32s(23));
    let is_large = simd.greater_than_f32s(x, simd.splat_f32s(-43.0));
    let whole = simd.select_f32s(
        is_large,
        simd.transmute_f32s_u32s(exponent),
        simd.splat_f32s(0.0),
    );
    simd.select_f32s(is_large, simd.mul_f32s(whole, mantissa), whole)
}
