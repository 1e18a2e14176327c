//! The loops in which the receivers spend their time, with fused multiply-adds.

use ndarray::Array2;
use num_complex::Complex32;
use pulp::{Simd, WithSimd};

use super::lanes::{Lanes, Row, as_lanes};
use super::simd::{arch, vectorized};

/// `output = matrix · input`, on every subcarrier.
pub fn multiply(matrix: &Array2<f32>, input: &[Lanes], output: &mut [Lanes]) {
    assert_eq!(matrix.dim(), (output.len(), input.len()));
    multiply_flat(row_major(matrix), input, output);
}

/// The rows of `matrix`, one after another.
pub fn row_major(matrix: &Array2<f32>) -> &[f32] {
    matrix
        .as_slice()
        .expect("matrices are built in row-major order")
}

/// As [`multiply`], with the matrix's rows one after another in `weights`.
pub fn multiply_flat(weights: &[f32], input: &[Lanes], output: &mut [Lanes]) {
    assert_eq!(weights.len(), output.len() * input.len());
    arch().dispatch(Multiply {
        weights,
        input,
        output,
    });
}

/// `Σ a · b*`, on every subcarrier.
pub fn correlate(a: &[Row], b: &[Row]) -> Row {
    assert_eq!(a.len(), b.len());
    arch().dispatch(Correlate { a, b })
}

/// For each of `filters`, [`correlate`] of every symbol with it.
pub fn correlate_each(symbols: &[Row], filters: &[impl AsRef<[Row]>]) -> Vec<Vec<Row>> {
    if filters.is_empty() {
        return Vec::new();
    }
    let filters = &Vec::from_iter(filters.iter().map(AsRef::as_ref));
    arch().dispatch(CorrelateEach { symbols, filters })
}

/// `Σ a · b*` over all rows and subcarriers, for three a at once, which share the loads of b.
pub fn inner_products(a: [&[Row]; 3], b: &[Row]) -> [Complex32; 3] {
    arch().dispatch(InnerProducts {
        a: a.map(|a| &a[..b.len()]),
        b,
    })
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

/// Symbols of a row for each antenna, with each antenna multiplied by its gain.
pub fn scaled(rows: &[Row], gains: &[f32]) -> Vec<Row> {
    let mut scaled = Vec::with_capacity(rows.len());
    vectorized! {
        for symbol in rows.chunks_exact(gains.len()) {
            for (&row, &gain) in symbol.iter().zip(gains) {
                scaled.push(row * gain);
            }
        }
    }
    scaled
}

/// `Σ |gain · row|²`, on every subcarrier.
pub fn scaled_energy(rows: &[Row], gains: &[f32]) -> Lanes {
    vectorized! {
        let mut total = Lanes::ZERO;
        for (row, gain) in rows.iter().zip(gains) {
            total += row.power() * (gain * gain);
        }
        total
    }
}

/// `target[l] += Σⱼ scales[j] · sources[j][first + l]`, on every subcarrier: many [`add_scaled`] in one pass.
pub fn add_combination(
    target: &mut [Row],
    scales: &[Row],
    sources: &[impl AsRef<[Row]>],
    first: usize,
) {
    assert_eq!(scales.len(), sources.len());
    arch().dispatch(AddCombination {
        target,
        scales,
        sources,
        first,
    });
}

/// `Σ |row|²`, on every subcarrier.
pub fn energy(rows: &[Row]) -> Lanes {
    arch().dispatch(Energy(rows))
}

/// On every subcarrier, the index of the first of the highest `values`.
pub fn highest(values: &[Lanes]) -> Lanes {
    arch().dispatch(Highest(values))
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
        // A row is only three of AVX-512's vectors.
        let used = TILE.min(vectors::<S>(&Lanes::ZERO).len());
        let width = self.input.len();
        if width == 0 {
            return self.output.fill(Lanes::ZERO);
        }
        for (weights, outputs) in self
            .weights
            .chunks(2 * width)
            .zip(self.output.chunks_mut(2))
        {
            // An odd last output is computed twice rather than given a loop of its own.
            let first = weights;
            let second = &weights[weights.len() - width..];
            for tile in (0..vectors::<S>(&Lanes::ZERO).len()).step_by(TILE) {
                let mut sums = [[simd.splat_f32s(0.0); TILE]; 2];
                for ((input, &first), &second) in self.input.iter().zip(first).zip(second) {
                    let first = simd.splat_f32s(first);
                    let second = simd.splat_f32s(second);
                    for (index, &value) in vectors::<S>(input)[tile..tile + used].iter().enumerate()
                    {
                        sums[0][index] = simd.mul_add_e_f32s(first, value, sums[0][index]);
                        sums[1][index] = simd.mul_add_e_f32s(second, value, sums[1][index]);
                    }
                }
                vectors_mut::<S>(&mut outputs[0])[tile..tile + used]
                    .copy_from_slice(&sums[0][..used]);
                if let Some(output) = outputs.get_mut(1) {
                    vectors_mut::<S>(output)[tile..tile + used].copy_from_slice(&sums[1][..used]);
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

struct Energy<'a>(&'a [Row]);

impl WithSimd for Energy<'_> {
    type Output = Lanes;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Lanes {
        let mut total = Lanes::ZERO;
        for part in as_lanes(self.0) {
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

struct CorrelateEach<'a> {
    symbols: &'a [Row],
    filters: &'a [&'a [Row]],
}

impl WithSimd for CorrelateEach<'_> {
    type Output = Vec<Vec<Row>>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        // So many antennas of two symbols stay in the first-level cache while the filters pass by.
        const STRETCH: usize = 16;
        let antennas = self.filters[0].len();
        let count = self.symbols.len() / antennas;
        let mut outputs = vec![vec![Row::ZERO; count]; self.filters.len()];
        let symbol = |index: usize| &self.symbols[index * antennas..][..antennas];
        for first in (0..count - count % 2).step_by(2) {
            for start in (0..antennas).step_by(STRETCH) {
                let stretch = start..antennas.min(start + STRETCH);
                let a = [
                    &symbol(first)[stretch.clone()],
                    &symbol(first + 1)[stretch.clone()],
                ];
                for (outputs, filters) in outputs
                    .chunks_exact_mut(2)
                    .zip(self.filters.chunks_exact(2))
                {
                    let b = [&filters[0][stretch.clone()], &filters[1][stretch.clone()]];
                    add_correlations(simd, outputs, first, a, b);
                }
            }
        }
        // An odd last symbol or filter has no partner.
        let paired_filters = self.filters.len() - self.filters.len() % 2;
        for (filter, (output, &b)) in outputs.iter_mut().zip(self.filters).enumerate() {
            let done = if filter < paired_filters {
                count - count % 2
            } else {
                0
            };
            for (index, sum) in output.iter_mut().enumerate().skip(done) {
                *sum = Correlate {
                    a: symbol(index),
                    b,
                }
                .with_simd(simd);
            }
        }
        outputs
    }
}

/// `outputs[j][first + i] += Σ aᵢ · bⱼ*`. Each load serves two sums, which all stay in registers.
#[inline(always)]
fn add_correlations<S: Simd>(
    simd: S,
    outputs: &mut [Vec<Row>],
    first: usize,
    a: [&[Row]; 2],
    b: [&[Row]; 2],
) {
    for index in 0..vectors::<S>(&Lanes::ZERO).len() {
        let mut sums = [[[simd.splat_f32s(0.0); 2]; 2]; 2];
        for (sums, output) in sums.iter_mut().zip(&*outputs) {
            *sums = [
                parts::<S>(&output[first], index),
                parts::<S>(&output[first + 1], index),
            ];
        }
        for ((a0, a1), (b0, b1)) in a[0].iter().zip(a[1]).zip(b[0].iter().zip(b[1])) {
            for (sums, b) in sums.iter_mut().zip([b0, b1]) {
                for (sum, a) in sums.iter_mut().zip([a0, a1]) {
                    *sum = plus_correlation(simd, *sum, parts::<S>(a, index), parts::<S>(b, index));
                }
            }
        }
        for (sums, output) in sums.into_iter().zip(&mut *outputs) {
            set_parts::<S>(&mut output[first], index, sums[0]);
            set_parts::<S>(&mut output[first + 1], index, sums[1]);
        }
    }
}

struct InnerProducts<'a> {
    a: [&'a [Row]; 3],
    b: &'a [Row],
}

impl WithSimd for InnerProducts<'_> {
    type Output = [Complex32; 3];

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let mut sums = [[simd.splat_f32s(0.0); 4]; 3];
        for (row, b) in self.b.iter().enumerate() {
            for (index, (&b_re, &b_im)) in vectors::<S>(&b.re)
                .iter()
                .zip(vectors::<S>(&b.im))
                .enumerate()
            {
                for (sums, a) in sums.iter_mut().zip(self.a) {
                    let a_re = vectors::<S>(&a[row].re)[index];
                    let a_im = vectors::<S>(&a[row].im)[index];
                    for (sum, (a, b)) in sums.iter_mut().zip([
                        (a_re, b_re),
                        (a_im, b_im),
                        (a_im, b_re),
                        (a_re, b_im),
                    ]) {
                        *sum = simd.mul_add_e_f32s(a, b, *sum);
                    }
                }
            }
        }
        let mut products = [Complex32::ZERO; 3];
        for (product, [re_re, im_im, im_re, re_im]) in products.iter_mut().zip(sums) {
            *product = Complex32::new(
                simd.reduce_sum_f32s(simd.add_f32s(re_re, im_im)),
                simd.reduce_sum_f32s(simd.sub_f32s(im_re, re_im)),
            );
        }
        products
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

struct AddCombination<'a, Source> {
    target: &'a mut [Row],
    scales: &'a [Row],
    sources: &'a [Source],
    first: usize,
}

impl<Source: AsRef<[Row]>> WithSimd for AddCombination<'_, Source> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        // So many rows share each load of a scale, and their sums fill ten registers.
        const TILE: usize = 5;
        let (tiles, rest) = self.target.as_chunks_mut::<TILE>();
        for (tile, target) in tiles.iter_mut().enumerate() {
            add_combination_to(
                simd,
                target,
                self.first + TILE * tile,
                self.scales,
                self.sources,
            );
        }
        for (row, target) in (self.first + TILE * tiles.len()..).zip(rest) {
            add_combination_to(
                simd,
                std::array::from_mut(target),
                row,
                self.scales,
                self.sources,
            );
        }
    }
}

/// For the sources' rows from `first` on.
#[inline(always)]
fn add_combination_to<S: Simd, const ROWS: usize>(
    simd: S,
    target: &mut [Row; ROWS],
    first: usize,
    scales: &[Row],
    sources: &[impl AsRef<[Row]>],
) {
    for index in 0..vectors::<S>(&Lanes::ZERO).len() {
        let mut sums = [[simd.splat_f32s(0.0); 2]; ROWS];
        for (sum, row) in sums.iter_mut().zip(&*target) {
            *sum = parts::<S>(row, index);
        }
        for (scale, source) in scales.iter().zip(sources) {
            for (sum, row) in sums.iter_mut().zip(&source.as_ref()[first..first + ROWS]) {
                *sum = plus_product(simd, *sum, parts::<S>(scale, index), parts::<S>(row, index));
            }
        }
        for (sum, row) in sums.into_iter().zip(&mut *target) {
            set_parts::<S>(row, index, sum);
        }
    }
}

#[inline(always)]
fn add_product<S: Simd>(simd: S, sum: &mut Row, a: &Row, b: &Row) {
    for index in 0..vectors::<S>(&Lanes::ZERO).len() {
        let a = parts::<S>(a, index);
        let b = parts::<S>(b, index);
        set_parts::<S>(sum, index, plus_product(simd, parts::<S>(sum, index), a, b));
    }
}

/// One vector of a row: its real and its imaginary part.
type Parts<S> = [<S as Simd>::f32s; 2];

#[inline(always)]
fn parts<S: Simd>(row: &Row, index: usize) -> Parts<S> {
    [vectors::<S>(&row.re)[index], vectors::<S>(&row.im)[index]]
}

#[inline(always)]
fn set_parts<S: Simd>(row: &mut Row, index: usize, [re, im]: Parts<S>) {
    vectors_mut::<S>(&mut row.re)[index] = re;
    vectors_mut::<S>(&mut row.im)[index] = im;
}

/// `sum + a · b*`.
#[inline(always)]
fn plus_correlation<S: Simd>(simd: S, sum: Parts<S>, a: Parts<S>, b: Parts<S>) -> Parts<S> {
    [
        simd.mul_add_e_f32s(a[1], b[1], simd.mul_add_e_f32s(a[0], b[0], sum[0])),
        simd.negate_mul_add_e_f32s(a[0], b[1], simd.mul_add_e_f32s(a[1], b[0], sum[1])),
    ]
}

#[inline(always)]
fn plus_product<S: Simd>(simd: S, sum: Parts<S>, a: Parts<S>, b: Parts<S>) -> Parts<S> {
    [
        simd.negate_mul_add_e_f32s(a[1], b[1], simd.mul_add_e_f32s(a[0], b[0], sum[0])),
        simd.mul_add_e_f32s(a[1], b[0], simd.mul_add_e_f32s(a[0], b[1], sum[1])),
    ]
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use pulp::{Arch, Scalar128b, Scalar512b};
    use rand::RngExt;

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
                prop_assert!((products[1] - correlation.sum()).norm() < 1e-3 && (products[2] - arch.dispatch(Energy(&b)).sum()).norm() < 1e-2);
                let each = arch.dispatch(CorrelateEach { symbols: &[&b[..], &a[..], &a[..]].concat(), filters: &[&a, &b, &b] });
                prop_assert_eq!([each[1][1], each[1][2], each[2][1], each[2][2]], [correlation; 4]);
                let (projection, weighted) = arch.dispatch(Projection { a: &a[0], b: &b[0], weight: &a[0].re });
                prop_assert!((projection - (a[0] * b[0].conj()).sum()).norm() < 1e-3 && (weighted - (b[0].power() * a[0].re).sum()).abs() < 1e-3);
                let mut scaled = a.clone();
                arch.dispatch(AddScaled { target: &mut scaled, scale: &a[0], source: &b });
                let mut combined = a.clone();
                arch.dispatch(AddCombination { target: &mut combined, scales: &[a[0] * 0.25, a[0] * 0.75], sources: &[b.clone(), b.clone()], first: 0 });
                prop_assert!(combined.iter().zip(&scaled).all(|(&combined, &scaled)| (combined - scaled).power().sum() < 1e-6));
                let mut product = vec![Lanes::ZERO; outputs];
                arch.dispatch(Multiply { weights: &weights, input: as_lanes(&a), output: &mut product });
                let tops = arch.dispatch(Highest(&product));
                for lane in 0..CARRIERS {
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
}
