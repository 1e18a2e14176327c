//! The 64-point FFT of eight antennas at once, with AVX2.
//!
//! Interleaved samples already lie with an antenna to each vector lane, so the butterflies need no
//! shuffles, and only the 48 subcarriers are transposed at the end. That is faster than
//! sorting the samples by antenna for RustFFT, which serves every other case.

use std::arch::x86_64::{__m256, _MM_HINT_T1};
use std::f32::consts::FRAC_1_SQRT_2;
use std::sync::LazyLock;

use bytemuck::Zeroable;
use num_complex::Complex32;
use pulp::x86::V3;
use pulp::{Arch, cast};

use super::ofdm::{FFT_SIZE, SYMBOL, bin, phasor};
use super::window::{EMPTY_BINS, GROUP, Group};
use crate::dsp::simd::{arch, vectorized};
use crate::dsp::{CARRIERS, Row, carrier_number};

/// The antenna that each lane holds once I and Q have been parted.
const LANE_ANTENNAS: [usize; GROUP] = [0, 1, 4, 5, 2, 3, 6, 7];

static TWIDDLES: LazyLock<[Complex32; FFT_SIZE]> =
    LazyLock::new(|| std::array::from_fn(|power| phasor(-(power as f64) / FFT_SIZE as f64)));

/// One complex number for each antenna.
#[derive(Clone, Copy, Zeroable)]
struct Vector {
    re: __m256,
    im: __m256,
}

/// Kept between calls, since clearing it would add a fifth to each.
#[derive(Clone, Zeroable)]
pub struct Workspace {
    halfway: [[Vector; 8]; 8],
    bins: [Vector; FFT_SIZE],
}

#[derive(Clone, Copy)]
struct Avx(V3);

/// Fills `rows`, and returns the mean power in the empty bins. `None` without AVX2.
pub fn transform(workspace: &mut Workspace, group: &Group, rows: &mut [Row; GROUP]) -> Option<f32> {
    let Arch::V3(simd) = arch() else { return None };
    Some(vectorized! { Avx(simd).transform(workspace, group, rows) })
}

impl Avx {
    #[inline(always)]
    fn transform(
        self,
        Workspace { halfway, bins }: &mut Workspace,
        group: &Group,
        rows: &mut [Row; GROUP],
    ) -> f32 {
        let (avx, fma, twiddles) = (self.0.avx, self.0.fma, &*TWIDDLES);
        let (dc_offsets, zero) = (self.load(&group.dc_offsets), self.splat(Complex32::ZERO));
        // Sample 8a + b goes to bin c + 8d through a DFT over a, a twiddle by b · c, and a DFT over b.

        for b in 0..8 {
            let mut column = [zero; 8];
            for (time, value) in (b..).step_by(8).zip(&mut column) {
                // The next symbol was written by another core, and the stride hides it from the prefetcher.
                self.0.sse._mm_prefetch::<_MM_HINT_T1>(
                    group
                        .samples
                        .as_ptr()
                        .wrapping_add((time + SYMBOL) * group.stride + GROUP - 1)
                        .cast(),
                );
                let sample =
                    self.subtract(self.load(&group.samples[time * group.stride..]), dc_offsets);
                *value = self.multiply(sample, self.splat(group.derotation[time]));
            }
            for (c, (value, halfway)) in self
                .dft_8(column)
                .into_iter()
                .zip(&mut *halfway)
                .enumerate()
            {
                halfway[b] = self.multiply(value, self.splat(twiddles[b * c]));
            }
        }
        for (c, &halfway) in halfway.iter().enumerate() {
            for (d, value) in self.dft_8(halfway).into_iter().enumerate() {
                bins[c + 8 * d] = value;
            }
        }
        for eighth in 0..CARRIERS / 8 {
            let carriers = &bins[bin(carrier_number(8 * eighth))..][..8];
            let (mut re, mut im) = ([zero.re; 8], [zero.re; 8]);
            for index in 0..8 {
                (re[index], im[index]) = (carriers[index].re, carriers[index].im);
            }
            let factor = Vector {
                re: cast(group.factor.re.0.as_chunks::<8>().0[eighth]),
                im: cast(group.factor.im.0.as_chunks::<8>().0[eighth]),
            };
            let (re, im) = (self.transpose(re), self.transpose(im));
            for (lane, antenna) in LANE_ANTENNAS.into_iter().enumerate() {
                let value = self.multiply(
                    Vector {
                        re: re[lane],
                        im: im[lane],
                    },
                    factor,
                );
                rows[antenna].re.0.as_chunks_mut::<8>().0[eighth] = cast(value.re);
                rows[antenna].im.0.as_chunks_mut::<8>().0[eighth] = cast(value.im);
            }
        }
        let mut power = zero.re;
        for empty in &bins[EMPTY_BINS] {
            power = avx._mm256_add_ps(
                power,
                fma._mm256_fmadd_ps(empty.re, empty.re, avx._mm256_mul_ps(empty.im, empty.im)),
            );
        }
        cast::<_, [f32; 8]>(power).iter().sum::<f32>() / (GROUP * EMPTY_BINS.len()) as f32
    }

    #[inline(always)]
    fn load(self, samples: &[Complex32]) -> Vector {
        let [low, high]: [__m256; 2] =
            bytemuck::pod_read_unaligned(bytemuck::cast_slice(&samples[..GROUP]));
        Vector {
            re: self.0.avx._mm256_shuffle_ps::<0x88>(low, high),
            im: self.0.avx._mm256_shuffle_ps::<0xdd>(low, high),
        }
    }

    #[inline(always)]
    fn splat(self, value: Complex32) -> Vector {
        Vector {
            re: self.0.avx._mm256_set1_ps(value.re),
            im: self.0.avx._mm256_set1_ps(value.im),
        }
    }

    #[inline(always)]
    fn add(self, a: Vector, b: Vector) -> Vector {
        Vector {
            re: self.0.avx._mm256_add_ps(a.re, b.re),
            im: self.0.avx._mm256_add_ps(a.im, b.im),
        }
    }

    #[inline(always)]
    fn subtract(self, a: Vector, b: Vector) -> Vector {
        Vector {
            re: self.0.avx._mm256_sub_ps(a.re, b.re),
            im: self.0.avx._mm256_sub_ps(a.im, b.im),
        }
    }

    #[inline(always)]
    fn multiply(self, a: Vector, b: Vector) -> Vector {
        let (avx, fma) = (self.0.avx, self.0.fma);
        Vector {
            re: fma._mm256_fmsub_ps(a.re, b.re, avx._mm256_mul_ps(a.im, b.im)),
            im: fma._mm256_fmadd_ps(a.re, b.im, avx._mm256_mul_ps(a.im, b.re)),
        }
    }

    /// `a − ib` and `a + ib`.
    #[inline(always)]
    fn quarter_turns(self, a: Vector, b: Vector) -> [Vector; 2] {
        let swapped = Vector { re: b.im, im: b.re };
        let (sum, difference) = (self.add(a, swapped), self.subtract(a, swapped));
        [
            Vector {
                re: sum.re,
                im: difference.im,
            },
            Vector {
                re: difference.re,
                im: sum.im,
            },
        ]
    }

    #[inline(always)]
    fn dft_4(self, [a, b, c, d]: [Vector; 4]) -> [Vector; 4] {
        let (even, odd) = (self.add(a, c), self.add(b, d));
        let [first, third] = self.quarter_turns(self.subtract(a, c), self.subtract(b, d));
        [self.add(even, odd), first, self.subtract(even, odd), third]
    }

    #[inline(always)]
    fn dft_8(self, x: [Vector; 8]) -> [Vector; 8] {
        let (even, odd) = (
            self.dft_4([x[0], x[2], x[4], x[6]]),
            self.dft_4([x[1], x[3], x[5], x[7]]),
        );
        let eighth_turn = self.splat(Complex32::new(FRAC_1_SQRT_2, -FRAC_1_SQRT_2));
        let (odd_1, odd_3) = (
            self.multiply(odd[1], eighth_turn),
            self.multiply(odd[3], eighth_turn),
        );
        let ([x2, x6], [x3, x7]) = (
            self.quarter_turns(even[2], odd[2]),
            self.quarter_turns(even[3], odd_3),
        );
        [
            self.add(even[0], odd[0]),
            self.add(even[1], odd_1),
            x2,
            x3,
            self.subtract(even[0], odd[0]),
            self.subtract(even[1], odd_1),
            x6,
            x7,
        ]
    }

    #[inline(always)]
    fn transpose(self, rows: [__m256; 8]) -> [__m256; 8] {
        let (avx, mut quarters, mut columns) = (self.0.avx, rows, rows);
        for half in [0, 4] {
            let [a, b, c, d] = [rows[half], rows[half + 1], rows[half + 2], rows[half + 3]];
            let pairs = [
                (avx._mm256_unpacklo_ps(a, b), avx._mm256_unpacklo_ps(c, d)),
                (avx._mm256_unpackhi_ps(a, b), avx._mm256_unpackhi_ps(c, d)),
            ];
            for (index, (upper, lower)) in pairs.into_iter().enumerate() {
                quarters[half + 2 * index] = avx._mm256_shuffle_ps::<0x44>(upper, lower);
                quarters[half + 2 * index + 1] = avx._mm256_shuffle_ps::<0xee>(upper, lower);
            }
        }
        for index in 0..4 {
            columns[index] =
                avx._mm256_permute2f128_ps::<0x20>(quarters[index], quarters[index + 4]);
            columns[index + 4] =
                avx._mm256_permute2f128_ps::<0x31>(quarters[index], quarters[index + 4]);
        }
        columns
    }
}
