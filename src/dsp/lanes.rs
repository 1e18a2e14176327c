//! Numbers with one lane per subcarrier.
//!
//! Every subcarrier is its own copy of the paper's flat channel, so the algorithms are written for
//! one subcarrier and run on all of them in vector registers.

use std::ops::{Add, AddAssign, Div, Index, IndexMut, Mul, Sub, SubAssign};

use bytemuck::{Pod, Zeroable};
use num_complex::Complex32;

/// Subcarriers in use, and so values in a block.
pub const CARRIERS: usize = 48;

/// The subcarrier of a lane: −24 to −1, then 1 to 24.
pub const fn carrier_number(lane: usize) -> i32 {
    let from_centre = lane as i32 - CARRIERS as i32 / 2;
    if from_centre < 0 {
        from_centre
    } else {
        from_centre + 1
    }
}

/// A real number per subcarrier.
#[derive(Debug, Clone, Copy, PartialEq, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct Lanes(pub [f32; CARRIERS]);

impl Lanes {
    pub const ZERO: Self = Self::splat(0.0);

    #[inline(always)]
    pub const fn splat(value: f32) -> Self {
        Self([value; CARRIERS])
    }

    #[inline(always)]
    pub fn from_fn(mut value_of: impl FnMut(usize) -> f32) -> Self {
        let mut lanes = Self::ZERO;
        for (lane, value) in lanes.0.iter_mut().enumerate() {
            *value = value_of(lane);
        }
        lanes
    }

    #[inline(always)]
    pub fn map(self, function: impl Fn(f32) -> f32) -> Self {
        Self::from_fn(
            #[inline(always)]
            |lane| function(self[lane]),
        )
    }

    #[inline(always)]
    pub fn zip(self, other: Self, function: impl Fn(f32, f32) -> f32) -> Self {
        Self::from_fn(
            #[inline(always)]
            |lane| function(self[lane], other[lane]),
        )
    }

    // A comparison compiles to one instruction; `f32::max` needs three for its NaN rule.
    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        self.zip(other, |a, b| if a > b { a } else { b })
    }

    #[inline(always)]
    pub fn min(self, other: Self) -> Self {
        self.zip(other, |a, b| if a < b { a } else { b })
    }

    #[inline(always)]
    pub fn at_least(self, floor: f32) -> Self {
        self.max(Self::splat(floor))
    }

    #[inline(always)]
    pub fn recip(self) -> Self {
        self.map(f32::recip)
    }

    #[inline(always)]
    pub fn sum(self) -> f32 {
        let mut partial = [0.0; 8];
        for group in self.0.as_chunks::<8>().0 {
            for (total, value) in partial.iter_mut().zip(group) {
                *total += value;
            }
        }
        let [a, b, c, d, e, f, g, h] = partial;
        ((a + e) + (c + g)) + ((b + f) + (d + h))
    }

    #[inline(always)]
    pub fn highest(mut self) -> f32 {
        for half in [24, 12, 6, 3] {
            for lane in 0..half {
                let other = self[half + lane];
                self[lane] = if other > self[lane] {
                    other
                } else {
                    self[lane]
                };
            }
        }
        self[0].max(self[1]).max(self[2])
    }

    #[inline(always)]
    pub fn mean(self) -> f32 {
        self.sum() / CARRIERS as f32
    }

    #[inline(always)]
    pub fn total(terms: impl IntoIterator<Item = Self>) -> Self {
        Self::ZERO.folded(terms, Add::add)
    }

    /// [`Iterator::fold`] with the state in memory. Left to itself, the compiler takes a state of so many numbers
    /// apart, and shuffles them together again in every step, which is five times slower.
    #[inline(always)]
    pub fn folded<T>(
        mut self,
        terms: impl IntoIterator<Item = T>,
        step: impl Fn(Self, T) -> Self,
    ) -> Self {
        let state = std::hint::black_box(&mut self);
        for term in terms {
            *state = step(*state, term);
        }
        *state
    }
}

impl Default for Lanes {
    fn default() -> Self {
        Self::ZERO
    }
}

impl Index<usize> for Lanes {
    type Output = f32;
    #[inline(always)]
    fn index(&self, lane: usize) -> &f32 {
        &self.0[lane]
    }
}

impl IndexMut<usize> for Lanes {
    #[inline(always)]
    fn index_mut(&mut self, lane: usize) -> &mut f32 {
        &mut self.0[lane]
    }
}

/// A complex number per subcarrier: one OFDM symbol at one antenna.
#[derive(Debug, Clone, Copy, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Row {
    pub re: Lanes,
    pub im: Lanes,
}

impl Row {
    pub const ZERO: Self = Self {
        re: Lanes::ZERO,
        im: Lanes::ZERO,
    };

    #[inline(always)]
    pub const fn splat(value: Complex32) -> Self {
        Self {
            re: Lanes::splat(value.re),
            im: Lanes::splat(value.im),
        }
    }

    #[inline(always)]
    pub fn from_fn(mut value_of: impl FnMut(usize) -> Complex32) -> Self {
        let mut row = Self::ZERO;
        for lane in 0..CARRIERS {
            row.set(lane, value_of(lane));
        }
        row
    }

    /// A phase that grows by `radians` from one subcarrier to the next.
    pub fn ramp(radians: f32) -> Self {
        let step = Complex32::cis(radians);
        let mut row = Self::ZERO;
        let mut phasor = step;
        for away in 0..CARRIERS / 2 {
            row.set(CARRIERS / 2 + away, phasor);
            row.set(CARRIERS / 2 - 1 - away, phasor.conj());
            phasor *= step;
        }
        row
    }

    #[inline(always)]
    pub fn get(&self, lane: usize) -> Complex32 {
        Complex32::new(self.re[lane], self.im[lane])
    }

    #[inline(always)]
    pub fn set(&mut self, lane: usize, value: Complex32) {
        self.re[lane] = value.re;
        self.im[lane] = value.im;
    }

    #[inline(always)]
    pub fn conj(self) -> Self {
        Self {
            re: self.re,
            im: self.im * -1.0,
        }
    }

    #[inline(always)]
    pub fn power(self) -> Lanes {
        self.re * self.re + self.im * self.im
    }

    #[inline(always)]
    pub fn sum(self) -> Complex32 {
        Complex32::new(self.re.sum(), self.im.sum())
    }
}

macro_rules! operator {
    ($trait:ident::$method:ident($left:ident: $type:ty, $right:ident: $other:ty) => $body:expr) => {
        impl $trait<$other> for $type {
            type Output = $type;
            #[inline(always)]
            fn $method(self, $right: $other) -> $type {
                let $left = self;
                $body
            }
        }
    };
}

operator!(Add::add(a: Lanes, b: Lanes) => a.zip(b, |a, b| a + b));
operator!(Sub::sub(a: Lanes, b: Lanes) => a.zip(b, |a, b| a - b));
operator!(Mul::mul(a: Lanes, b: Lanes) => a.zip(b, |a, b| a * b));
operator!(Div::div(a: Lanes, b: Lanes) => a.zip(b, |a, b| a / b));
operator!(Mul::mul(a: Lanes, b: f32) => a.map(|a| a * b));
operator!(Add::add(a: Row, b: Row) => Row { re: a.re + b.re, im: a.im + b.im });
operator!(Sub::sub(a: Row, b: Row) => Row { re: a.re - b.re, im: a.im - b.im });
operator!(Mul::mul(a: Row, b: f32) => Row { re: a.re * b, im: a.im * b });
operator!(Mul::mul(a: Row, b: Lanes) => Row { re: a.re * b, im: a.im * b });
operator!(Mul::mul(a: Row, b: Complex32) => a * Row::splat(b));
operator!(Mul::mul(a: Row, b: Row) => Row {
    re: a.re * b.re - a.im * b.im,
    im: a.re * b.im + a.im * b.re,
});

macro_rules! assignments {
    ($($type:ty),*) => {$(
        impl AddAssign for $type {
            #[inline(always)]
            fn add_assign(&mut self, other: Self) {
                *self = *self + other;
            }
        }
        impl SubAssign for $type {
            #[inline(always)]
            fn sub_assign(&mut self, other: Self) {
                *self = *self - other;
            }
        }
    )*};
}

assignments!(Lanes, Row);

/// A complex vector as a real one of twice the length: re₀, im₀, re₁, im₁, …
pub fn as_lanes(rows: &[Row]) -> &[Lanes] {
    bytemuck::cast_slice(rows)
}

pub fn as_lanes_mut(rows: &mut [Row]) -> &mut [Lanes] {
    bytemuck::cast_slice_mut(rows)
}
