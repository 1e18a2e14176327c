//! Products with samples whose antennas are interleaved.
//!
//! Each takes I and Q as plain numbers, and multiplies by i outside its loop, so that it vectorizes without shuffles.

use std::ops::Range;

use bytemuck::{cast_slice, cast_slice_mut};
use num_complex::Complex32;

use super::simd::vectorized;

/// The I and Q of eight antennas, which are worked on together. Any that are left go one by one.
const WIDE: usize = 16;
const NARROW: usize = 2;

/// Where the wide tiles of an instant start, and the narrow ones.
fn tiles(antennas: usize) -> [std::iter::StepBy<Range<usize>>; 2] {
    let split = 2 * antennas / WIDE * WIDE;
    [
        (0..split).step_by(WIDE),
        (split..2 * antennas).step_by(NARROW),
    ]
}

/// `sums[m] = Σ samples[t, m] · factors[t]`.
pub fn sum_over_time(samples: &[Complex32], factors: &[Complex32], sums: &mut [Complex32]) {
    let [wide, narrow] = tiles(sums.len());
    vectorized! {
        for first in wide {
            sum_tile::<WIDE>(samples, factors, sums, first);
        }
        for first in narrow {
            sum_tile::<NARROW>(samples, factors, sums, first);
        }
    }
}

#[inline(always)]
fn sum_tile<const PARTS: usize>(
    samples: &[Complex32],
    factors: &[Complex32],
    sums: &mut [Complex32],
    first: usize,
) {
    let mut by_re = [0.0; PARTS];
    let mut by_im = [0.0; PARTS];
    for (instant, factor) in samples.chunks_exact(sums.len()).zip(factors) {
        let parts = &cast_slice::<_, f32>(instant)[first..first + PARTS];
        for index in 0..PARTS {
            by_re[index] += parts[index] * factor.re;
            by_im[index] += parts[index] * factor.im;
        }
    }
    // Without this the compiler moves the shuffles of the product with i into the loop.
    let (by_re, by_im) = std::hint::black_box((by_re, by_im));
    let halves = cast_slice::<_, Complex32>(&by_re)
        .iter()
        .zip(cast_slice::<_, Complex32>(&by_im));
    for (sum, (by_re, by_im)) in sums[first / 2..].iter_mut().zip(halves) {
        *sum = by_re + by_im * Complex32::I;
    }
}

/// `samples[t, m] += values[t] · gains[m]`.
pub fn add_source(samples: &mut [Complex32], values: &[Complex32], gains: &[Complex32]) {
    // So many instants stay in the first-level cache while the tiles pass over them.
    const INSTANTS: usize = 32;
    let turned: Vec<Complex32> = gains.iter().map(|gain| gain * Complex32::I).collect();
    let gains: [&[f32]; 2] = [cast_slice(gains), cast_slice(&turned)];
    let stretches = samples.chunks_mut(INSTANTS * turned.len());
    vectorized! {
        for (samples, values) in stretches.zip(values.chunks(INSTANTS)) {
            let [wide, narrow] = tiles(turned.len());
            for first in wide {
                add_to_tile::<WIDE>(cast_slice_mut(samples), values, gains, first);
            }
            for first in narrow {
                add_to_tile::<NARROW>(cast_slice_mut(samples), values, gains, first);
            }
        }
    }
}

#[inline(always)]
fn add_to_tile<const PARTS: usize>(
    samples: &mut [f32],
    values: &[Complex32],
    gains: [&[f32]; 2],
    first: usize,
) {
    let mut straight = [0.0; PARTS];
    let mut turned = [0.0; PARTS];
    straight.copy_from_slice(&gains[0][first..first + PARTS]);
    turned.copy_from_slice(&gains[1][first..first + PARTS]);
    for (instant, &Complex32 { re, im }) in samples.chunks_exact_mut(gains[0].len()).zip(values) {
        let parts = &mut instant[first..first + PARTS];
        for index in 0..PARTS {
            parts[index] += straight[index] * re + turned[index] * im;
        }
    }
}

/// `series[t] = Σ samples[t, m] · direction[m]*`.
pub fn seen_from(samples: &[Complex32], direction: &[Complex32]) -> Vec<Complex32> {
    // Re(a · b*) is the dot product of their parts, and Im(a · b*) that with i · b.
    let turned: Vec<Complex32> = direction.iter().map(|gain| gain * Complex32::I).collect();
    let mut series = Vec::with_capacity(samples.len() / direction.len());
    vectorized! {
        for instant in samples.chunks_exact(direction.len()) {
            series.push(Complex32::new(dot(instant, direction), dot(instant, &turned)));
        }
    }
    series
}

#[inline(always)]
fn dot(a: &[Complex32], b: &[Complex32]) -> f32 {
    let (a_tiles, a_rest) = cast_slice::<_, f32>(a).as_chunks::<8>();
    let (b_tiles, b_rest) = cast_slice::<_, f32>(b).as_chunks::<8>();
    let mut sums = [0.0; 8];
    for (a, b) in a_tiles.iter().zip(b_tiles) {
        for index in 0..8 {
            sums[index] += a[index] * b[index];
        }
    }
    let rest: f32 = a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum();
    let [a, b, c, d, e, f, g, h] = sums;
    ((a + e) + (c + g)) + ((b + f) + (d + h)) + rest
}

/// Takes a `share` of what lies along the unit `direction` out of `samples`.
pub fn project_out(samples: &mut [Complex32], direction: &[Complex32], share: f32) {
    let series = seen_from(samples, direction);
    let removal: Vec<Complex32> = direction.iter().map(|gain| -gain * share).collect();
    add_source(samples, &series, &removal);
}

/// `(samples[t, m] − offsets[m]) · scale`.
pub fn centred(samples: &[Complex32], offsets: &[Complex32], scale: f32) -> Vec<Complex32> {
    let mut centred = vec![Complex32::ZERO; samples.len()];
    centre(samples, offsets, scale, &mut centred);
    centred
}

/// The same, into `centred`.
pub fn centre(samples: &[Complex32], offsets: &[Complex32], scale: f32, centred: &mut [Complex32]) {
    // Many instants at a time, so that the loop is long on a small array too.
    let offsets = offsets.repeat(64usize.div_ceil(offsets.len()));
    vectorized! {
        for (stretch, centred) in samples.chunks(offsets.len()).zip(centred.chunks_mut(offsets.len())) {
            let pairs = cast_slice::<_, f32>(stretch).iter().zip(cast_slice::<_, f32>(&offsets));
            for (centred, (part, offset)) in cast_slice_mut::<_, f32>(centred).iter_mut().zip(pairs) {
                *centred = (part - offset) * scale;
            }
        }
    }
}

/// `Σ |samples|²`, over a multiple of eight.
pub fn total_energy(samples: &[Complex32]) -> f64 {
    let sums = vectorized! {
        let mut sums = [0.0f32; WIDE];
        for parts in cast_slice::<_, f32>(samples).as_chunks::<WIDE>().0 {
            for index in 0..WIDE {
                sums[index] += parts[index] * parts[index];
            }
        }
        sums
    };
    sums.into_iter().map(f64::from).sum()
}

/// `samples[t, m] = channels[m][t]`.
pub fn interleave(channels: &[&[Complex32]], samples: &mut [Complex32]) {
    // Four antennas share each pass over `samples`.
    let (groups, rest) = channels.as_chunks::<4>();
    for (index, group) in groups.iter().enumerate() {
        interleave_group(group, samples, channels.len(), 4 * index);
    }
    for (antenna, &channel) in (4 * groups.len()..).zip(rest) {
        interleave_group(&[channel], samples, channels.len(), antenna);
    }
}

fn interleave_group<const ANTENNAS: usize>(
    group: &[&[Complex32]; ANTENNAS],
    samples: &mut [Complex32],
    antennas: usize,
    first: usize,
) {
    for (at, instant) in samples.chunks_exact_mut(antennas).enumerate() {
        instant[first..first + ANTENNAS].copy_from_slice(&group.map(|channel| channel[at]));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dsp::random::{complex_normal, seeded};

    proptest! {
        #![proptest_config(crate::seeded_cases(32))]

        #[test]
        fn each_product_matches_its_definition(seed: u64, antennas in 1usize..20, instants in 0usize..80) {
            let mut rng = seeded(&[seed]);
            let mut draw = |count: usize| (0..count).map(|_| complex_normal(&mut rng)).collect::<Vec<_>>();
            let samples = draw(antennas * instants);
            let values = draw(instants);
            let gains = draw(antennas);
            let mut sums = gains.clone();
            let mut added = samples.clone();
            let shifted = centred(&samples, &gains, 0.5);
            sum_over_time(&samples, &values, &mut sums);
            add_source(&mut added, &values, &gains);
            for (at, sample) in samples.iter().enumerate() {
                let value = values[at / antennas];
                let gain = gains[at % antennas];
                sums[at % antennas] -= sample * value;
                prop_assert!((added[at] - sample - value * gain).norm() < 1e-5);
                prop_assert_eq!(shifted[at], (sample - gain) * 0.5);
            }
            prop_assert!(sums.iter().all(|left| left.norm() < 1e-4));

            let whole = &samples[..samples.len() / 8 * 8];
            let energy: f32 = whole.iter().map(Complex32::norm_sqr).sum();
            prop_assert!((total_energy(whole) as f32 - energy).abs() <= 1e-4 * energy);
            let channel = |antenna| samples.iter().skip(antenna).step_by(antennas).copied().collect();
            let channels: Vec<Vec<_>> = (0..antennas).map(channel).collect();
            interleave(&channels.iter().map(Vec::as_slice).collect::<Vec<_>>(), &mut added);
            prop_assert_eq!(added, samples);
        }
    }
}
