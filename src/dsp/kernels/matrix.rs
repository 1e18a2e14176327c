//! Products of matrices, on every subcarrier. Each works on tiles whose sums stay in registers, and has
//! eight sums or more under way, which two FMA units with a latency of four cycles need.

use ndarray::Array2;
use num_complex::Complex32;
use pulp::{Simd, WithSimd};

use super::vectors::{
    add_product, count, minus_product, parts, plus_correlation, plus_product, set_parts, vectors,
    vectors_mut,
};
use crate::dsp::simd::arch;
use crate::dsp::{Lanes, Row};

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
    arch().dispatch(Multiply::<false> {
        weights,
        input,
        output,
    });
}

/// As [`multiply_flat`], added to `output`.
pub fn add_multiplied(weights: &[f32], input: &[Lanes], output: &mut [Lanes]) {
    assert_eq!(weights.len(), output.len() * input.len());
    arch().dispatch(Multiply::<true> {
        weights,
        input,
        output,
    });
}

/// `outputs[j · stride + t] = Σₘ symbols[t, m] · filters[j, m]*`. Both have a row for each of the `antennas`.
pub fn correlate_each(
    symbols: &[Row],
    filters: &[Row],
    antennas: usize,
    outputs: &mut [Row],
    stride: usize,
) {
    arch().dispatch(CorrelateEach {
        symbols,
        filters,
        antennas,
        outputs,
        stride,
    });
}

/// `target[t] += Σⱼ scales[j] · sources[j · stride + t]`.
pub fn add_combination(target: &mut [Row], scales: &[Row], sources: &[Row], stride: usize) {
    arch().dispatch(Combine::<true> {
        target,
        scales,
        sources,
        stride,
    });
}

/// As [`add_combination`], with a minus.
pub fn subtract_combination(target: &mut [Row], scales: &[Row], sources: &[Row], stride: usize) {
    arch().dispatch(Combine::<false> {
        target,
        scales,
        sources,
        stride,
    });
}

/// `target[i, j] += a[i] · b[j]`.
pub fn add_outer(target: &mut [Row], a: &[Row], b: &[Row]) {
    assert_eq!(target.len(), a.len() * b.len());
    arch().dispatch(AddOuter { target, a, b });
}

/// `Σ a · b*` over all rows and subcarriers, for three a at once, which share the loads of b.
pub fn inner_products(a: [&[Row]; 3], b: &[Row]) -> [Complex32; 3] {
    arch().dispatch(InnerProducts {
        a: a.map(|a| &a[..b.len()]),
        b,
    })
}

pub struct Multiply<'a, const ADDS: bool> {
    pub weights: &'a [f32],
    pub input: &'a [Lanes],
    pub output: &'a mut [Lanes],
}

impl<const ADDS: bool> WithSimd for Multiply<'_, ADDS> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        // Four outputs of three vectors fill twelve of AVX2's sixteen registers.
        let width = self.input.len();
        let (tiles, rest) = self.output.as_chunks_mut::<4>();
        for (tile, outputs) in tiles.iter_mut().enumerate() {
            multiply_tile::<S, 4, ADDS>(
                simd,
                &self.weights[4 * tile * width..],
                self.input,
                outputs,
            );
        }
        for (row, output) in (4 * tiles.len()..).zip(rest) {
            let outputs = std::array::from_mut(output);
            multiply_tile::<S, 1, ADDS>(simd, &self.weights[row * width..], self.input, outputs);
        }
    }
}

#[inline(always)]
fn multiply_tile<S: Simd, const ROWS: usize, const ADDS: bool>(
    simd: S,
    weights: &[f32],
    input: &[Lanes],
    outputs: &mut [Lanes; ROWS],
) {
    const VECTORS: usize = 3;
    let mut rows = [weights; ROWS];
    for (index, row) in rows.iter_mut().enumerate() {
        *row = &weights[index * input.len()..][..input.len()];
    }
    for first in (0..count::<S>()).step_by(VECTORS) {
        let mut sums = [[simd.splat_f32s(0.0); VECTORS]; ROWS];
        if ADDS {
            for (sums, output) in sums.iter_mut().zip(&*outputs) {
                sums.copy_from_slice(&vectors::<S>(output)[first..first + VECTORS]);
            }
        }
        for (column, input) in input.iter().enumerate() {
            for (sums, row) in sums.iter_mut().zip(rows) {
                let weight = simd.splat_f32s(row[column]);
                for (sum, &value) in sums
                    .iter_mut()
                    .zip(&vectors::<S>(input)[first..first + VECTORS])
                {
                    *sum = simd.mul_add_e_f32s(weight, value, *sum);
                }
            }
        }
        for (sums, output) in sums.iter().zip(&mut *outputs) {
            vectors_mut::<S>(output)[first..first + VECTORS].copy_from_slice(sums);
        }
    }
}

pub struct CorrelateEach<'a> {
    pub symbols: &'a [Row],
    pub filters: &'a [Row],
    pub antennas: usize,
    pub outputs: &'a mut [Row],
    pub stride: usize,
}

impl WithSimd for CorrelateEach<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let symbols = self.symbols.len() / self.antennas;
        let filters = self.filters.len() / self.antennas;
        let paired = filters - filters % 2;
        // So many antennas of a few symbols stay in the first-level cache while the filters pass by.
        const STRETCH: usize = 16;
        let mut symbol = 0;
        while symbol < symbols {
            let step = match symbols - symbol {
                1 => 1,
                4.. if S::REGISTER_COUNT >= 32 => 4,
                _ => 2,
            };
            for first in (0..self.antennas).step_by(STRETCH) {
                let antennas = [first, STRETCH.min(self.antennas - first)];
                for filter in (0..paired).step_by(2) {
                    match step {
                        4 => self.tile::<S, 4, 2>(simd, symbol, filter, antennas),
                        2 => self.tile::<S, 2, 2>(simd, symbol, filter, antennas),
                        _ => self.tile::<S, 1, 2>(simd, symbol, filter, antennas),
                    }
                }
            }
            symbol += step;
        }
        if paired < filters {
            let antennas = [0, self.antennas];
            for symbol in (0..symbols - symbols % 4).step_by(4) {
                self.tile::<S, 4, 1>(simd, symbol, paired, antennas);
            }
            for symbol in symbols - symbols % 4..symbols {
                self.tile::<S, 1, 1>(simd, symbol, paired, antennas);
            }
        }
    }
}

impl CorrelateEach<'_> {
    /// Over `length` antennas from the `first`, added to the sum over those before.
    #[inline(always)]
    fn tile<S: Simd, const SYMBOLS: usize, const FILTERS: usize>(
        &mut self,
        simd: S,
        symbol: usize,
        filter: usize,
        [first, length]: [usize; 2],
    ) {
        let mut symbols = [self.symbols; SYMBOLS];
        let mut filters = [self.filters; FILTERS];
        for (index, rows) in (symbol..)
            .zip(&mut symbols)
            .chain((filter..).zip(&mut filters))
        {
            *rows = &rows[index * self.antennas + first..][..length];
        }
        let corner = filter * self.stride + symbol;
        for index in 0..count::<S>() {
            let mut sums = [[[simd.splat_f32s(0.0); 2]; SYMBOLS]; FILTERS];
            if first > 0 {
                for (j, sums) in sums.iter_mut().enumerate() {
                    for (sum, output) in sums
                        .iter_mut()
                        .zip(&self.outputs[corner + j * self.stride..][..SYMBOLS])
                    {
                        *sum = parts::<S>(output, index);
                    }
                }
            }
            for antenna in 0..length {
                for (sums, filter) in sums.iter_mut().zip(filters) {
                    let weight = parts::<S>(&filter[antenna], index);
                    for (sum, symbol) in sums.iter_mut().zip(symbols) {
                        *sum = plus_correlation(
                            simd,
                            *sum,
                            parts::<S>(&symbol[antenna], index),
                            weight,
                        );
                    }
                }
            }
            for (j, sums) in sums.into_iter().enumerate() {
                for (sum, output) in sums
                    .into_iter()
                    .zip(&mut self.outputs[corner + j * self.stride..][..SYMBOLS])
                {
                    set_parts::<S>(output, index, sum);
                }
            }
        }
    }
}

pub struct Combine<'a, const ADDS: bool> {
    pub target: &'a mut [Row],
    pub scales: &'a [Row],
    pub sources: &'a [Row],
    pub stride: usize,
}

impl<const ADDS: bool> WithSimd for Combine<'_, ADDS> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let mut first = 0;
        while first < self.target.len() && !self.scales.is_empty() {
            first += match self.target.len() - first {
                1 => self.tile::<S, 1>(simd, first),
                2 => self.tile::<S, 2>(simd, first),
                3 | 6 => self.tile::<S, 3>(simd, first),
                5 => self.tile::<S, 5>(simd, first),
                _ => self.tile::<S, 4>(simd, first),
            };
        }
    }
}

impl<const ADDS: bool> Combine<'_, ADDS> {
    /// So many rows share each load of a scale. It gives their number.
    #[inline(always)]
    fn tile<S: Simd, const ROWS: usize>(&mut self, simd: S, first: usize) -> usize {
        let target = &mut self.target[first..first + ROWS];
        for index in 0..count::<S>() {
            let mut sums = [[simd.splat_f32s(0.0); 2]; ROWS];
            for (sum, row) in sums.iter_mut().zip(&*target) {
                *sum = parts::<S>(row, index);
            }
            for (source, scale) in self.scales.iter().enumerate() {
                let scale = parts::<S>(scale, index);
                for (sum, row) in sums
                    .iter_mut()
                    .zip(&self.sources[source * self.stride + first..][..ROWS])
                {
                    *sum = if ADDS {
                        plus_product(simd, *sum, scale, parts::<S>(row, index))
                    } else {
                        minus_product(simd, *sum, scale, parts::<S>(row, index))
                    };
                }
            }
            for (sum, row) in sums.into_iter().zip(&mut *target) {
                set_parts::<S>(row, index, sum);
            }
        }
        ROWS
    }
}

pub struct AddOuter<'a> {
    pub target: &'a mut [Row],
    pub a: &'a [Row],
    pub b: &'a [Row],
}

impl WithSimd for AddOuter<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        for (targets, &a) in self
            .target
            .chunks_exact_mut(self.b.len().max(1))
            .zip(self.a)
        {
            for (target, b) in targets.iter_mut().zip(self.b) {
                add_product(simd, target, &a, b);
            }
        }
    }
}

pub struct InnerProducts<'a> {
    pub a: [&'a [Row]; 3],
    pub b: &'a [Row],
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
