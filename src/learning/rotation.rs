//! A random rotation of any length, after which any vector looks Gaussian (DRIVE, Vargaftik et al., 2021).
//!
//! Random signs and a Walsh–Hadamard transform spread a vector over a power of two. So the transform takes the first and
//! then the last such stretch, and a butterfly between the two halves evens them out. All of that is done twice. It only adds
//! and multiplies, in a fixed order, so every processor gives the same bits.

use std::f32::consts::FRAC_1_SQRT_2;

use crate::dsp::random::Shared;
use crate::dsp::simd::vectorized;

/// Each is its own inverse.
#[derive(Clone, Copy)]
enum Step {
    Signs(u64),
    First,
    Last,
    Halves,
}

const STEPS: [Step; 9] = {
    use Step::*;
    [
        Signs(0),
        First,
        Signs(1),
        Last,
        Halves,
        Signs(2),
        First,
        Signs(3),
        Last,
    ]
};
/// So many values fit in the first-level cache.
const CACHED: usize = 4096;

pub fn rotate(values: &mut [f32], seed: u32) {
    STEPS.iter().for_each(|step| step.apply(values, seed));
}

pub fn rotate_back(values: &mut [f32], seed: u32) {
    STEPS.iter().rev().for_each(|step| step.apply(values, seed));
}

impl Step {
    fn apply(self, values: &mut [f32], seed: u32) {
        let length = values.len();
        let stretch = 1 << length.ilog2();
        match self {
            Self::Signs(pass) => flip_signs(values, 4 * u64::from(seed) + pass),
            Self::First => hadamard(&mut values[..stretch], (stretch as f32).sqrt().recip()),
            Self::Last => hadamard(
                &mut values[length - stretch..],
                (stretch as f32).sqrt().recip(),
            ),
            Self::Halves => {
                let (low, high) = values.split_at_mut(length / 2);
                butterflies(low, high, FRAC_1_SQRT_2);
            }
        }
    }
}

fn flip_signs(values: &mut [f32], key: u64) {
    let first = Shared::Rotation.word(key) >> 17;
    vectorized! {
        for (index, values) in (first..).zip(values.chunks_mut(32)) {
            let signs = Shared::Rotation.word(index) as u32;
            for (bit, value) in values.iter_mut().enumerate() {
                *value = f32::from_bits(value.to_bits() ^ (signs >> bit << 31));
            }
        }
    }
}

#[inline(always)]
fn butterflies(low: &mut [f32], high: &mut [f32], scale: f32) {
    for (low, high) in low.iter_mut().zip(high) {
        (*low, *high) = ((*low + *high) * scale, (*low - *high) * scale);
    }
}

/// From the shortest distance to the longest. The last stage's outputs are multiplied by `scale`.
fn hadamard(values: &mut [f32], scale: f32) {
    let half = values.len() / 2;
    let (low, high) = values.split_at_mut(half);
    for part in [&mut *low, &mut *high] {
        if half > CACHED {
            hadamard(part, 1.0);
        } else {
            hadamard_in_cache(part);
        }
    }
    vectorized! { butterflies(low, high, scale) }
}

/// For eight values or more.
fn hadamard_in_cache(values: &mut [f32]) {
    vectorized! {
        for eight in values.as_chunks_mut::<8>().0 {
            for distance in [1, 2, 4] {
                let own = *eight;
                *eight = std::array::from_fn(#[inline(always)] |index| {
                    own[index ^ distance] + if index & distance == 0 { own[index] } else { -own[index] }
                });
            }
        }
        for distance in (3..values.len().ilog2()).map(|stage| 1 << stage) {
            for pair in values.chunks_exact_mut(2 * distance) {
                let (low, high) = pair.split_at_mut(distance);
                butterflies(low, high, 1.0);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_spike_anywhere_becomes_gaussian_and_comes_back() {
        for length in [16_384, 16_385, 24_001, 32_767] {
            for spike in [0, length / 2, length - 1] {
                let mut values = vec![0.0; length];
                values[spike] = (length as f32).sqrt();
                let original = values.clone();
                rotate(&mut values, spike as u32);
                let moment = |power: i32| {
                    values.iter().map(|value| value.powi(power)).sum::<f32>() / length as f32
                };
                assert!(
                    (moment(2) - 1.0).abs() < 1e-3 && (moment(4) - 3.0).abs() < 0.25,
                    "{length}, {spike}: {}",
                    moment(4)
                );
                rotate_back(&mut values, spike as u32);
                assert!(
                    values
                        .iter()
                        .zip(original)
                        .all(|(own, original)| (own - original).abs() < 1e-3)
                );
            }
        }
    }
}
