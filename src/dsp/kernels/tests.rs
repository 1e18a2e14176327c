//! Each kernel against its definition, at every width of vector.

use proptest::prelude::*;
use pulp::{Arch, Scalar128b, Scalar512b};
use rand::RngExt;

use super::matrix::{AddOuter, Combine, CorrelateEach, InnerProducts, Multiply};
use super::*;
use crate::dsp::CARRIERS;
use crate::dsp::random::{complex_normal, seeded};

/// The numbers in a vector. Four stands in for NEON, and sixteen for AVX-512, on any processor.
#[derive(Clone, Copy)]
enum Width {
    Native,
    One,
    Four,
    Sixteen,
}

impl Width {
    fn dispatch<K: WithSimd>(self, kernel: K) -> K::Output {
        match self {
            Self::Native => Arch::new().dispatch(kernel),
            Self::One => Arch::Scalar.dispatch(kernel),
            Self::Four => Scalar128b.vectorize(kernel),
            Self::Sixteen => Scalar512b.vectorize(kernel),
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded_cases(32))]

    #[test]
    fn vector_and_portable_kernels_both_match_the_definitions(seed: u64, length in 1usize..60, outputs in 1usize..8) {
        let mut rng = seeded(&[seed]);
        let mut rows = || (0..length).map(|_| Row::from_fn(|_| complex_normal(&mut rng))).collect::<Vec<_>>();
        let a = rows();
        let b = rows();
        let weights: Vec<f32> = (0..outputs * 2 * length).map(|_| rng.random()).collect();
        for arch in [Width::Native, Width::One, Width::Four, Width::Sixteen] {
            let correlation = arch.dispatch(Correlate { a: &a, b: &b });
            let products = arch.dispatch(InnerProducts { a: [&b, &a, &b], b: &b });
            prop_assert!((products[1] - correlation.sum()).norm() < 1e-3 && (products[2] - arch.dispatch(Energy(as_lanes(&b))).sum()).norm() < 1e-2);
            let mut each = [a[0]; 18];
        arch.dispatch(CorrelateEach { symbols: &[b.clone(), a.repeat(4)].concat(), filters: &[a.clone(), b.repeat(2)].concat(), antennas: length, outputs: &mut each, stride: 6 });
        prop_assert_eq!([&each[7..11], &each[13..17]], [[correlation; 4]; 2]);
            let (projection, weighted) = arch.dispatch(Projection { a: &a[0], b: &b[0], weight: &a[0].re });
            prop_assert!((projection - (a[0] * b[0].conj()).sum()).norm() < 1e-3 && (weighted - (b[0].power() * a[0].re).sum()).abs() < 1e-3);
            let mut scaled = a.clone();
            arch.dispatch(AddScaled { target: &mut scaled, scale: &a[0], source: &b });
            let mut combined = a.clone();
            arch.dispatch(Combine::<true> { target: &mut combined, scales: &[a[0] * 0.25, a[0] * 1.75], sources: &b.repeat(2), stride: length });
        arch.dispatch(Combine::<false> { target: &mut combined, scales: &a[..1], sources: &b, stride: length });
        let mut outer = a.repeat(2);
        arch.dispatch(AddOuter { target: &mut outer, a: &[Row::ZERO, a[0]], b: &b });
        prop_assert_eq!(outer, [&a[..], &scaled].concat());
            prop_assert!(combined.iter().zip(&scaled).all(|(&combined, &scaled)| (combined - scaled).power().sum() < 1e-6));
            let mut product = vec![Lanes::ZERO; outputs];
            arch.dispatch(Multiply::<false> { weights: &weights, input: as_lanes(&a), output: &mut product });
        let mut doubled = product.clone();
        arch.dispatch(Multiply::<true> { weights: &weights, input: as_lanes(&a), output: &mut doubled });
        prop_assert!(doubled.iter().zip(&product).all(|(&doubled, &once)| (doubled - once * 2.0).map(f32::abs).sum() < 1e-3));
            let tops = arch.dispatch(Highest(&product));
            let [highest, next] = arch.dispatch(TwoHighest(&product));
            let mut chances = product.clone();
            arch.dispatch(Softmax { scores: &mut chances, noise: &Lanes::splat(0.2) });
            for lane in 0..CARRIERS {
                let weight = |score: &Lanes| ((score[lane] - highest[lane]) / 0.2).exp();
                let total: f32 = product.iter().map(weight).sum();
                prop_assert!(product.iter().zip(&chances).all(|(score, chance)| (chance[lane] - weight(score) / total).abs() < 1e-3));
                prop_assert_eq!(product.iter().filter(|score| score[lane] > next[lane]).count(), 1);
                prop_assert!(product.iter().all(|output| output[lane] <= product[tops[lane] as usize][lane]));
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
