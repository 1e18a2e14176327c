//! The 64-point FFT of eight antennas at once, with AVX2.
//!
//! Interleaved samples already lie with an antenna to each vector lane, so the butterflies need no
//! shuffles, and only the 48 subcarriers are transposed at the end. That is faster than
//! sorting the samples by antenna for RustFFT, which serves every other case.
//!
//! There are three passes of radix 4, whose butterflies fit in the registers. A CFO moves
//! every bin by the same fraction, so it goes into the twiddles and costs nothing.

use std::arch::x86_64::__m256;
use std::sync::LazyLock;

use bytemuck::Zeroable;
use num_complex::Complex32;
use pulp::cast;
use pulp::x86::V3;

use super::window::{GROUP, Group};
use crate::dsp::simd::{is_portable, vectorized};
use crate::dsp::{CARRIERS, Row, carrier_number};
use crate::waveform::ofdm::{FFT_SIZE, bin, phasor};

/// The antenna that each lane holds once I and Q have been parted.
const LANE_ANTENNAS: [usize; GROUP] = [0, 1, 4, 5, 2, 3, 6, 7];

const QUARTER: usize = FFT_SIZE / 4;

static ROOTS: LazyLock<[Complex32; FFT_SIZE]> =
    LazyLock::new(|| std::array::from_fn(|power| phasor(-(power as f64) / FFT_SIZE as f64)));

/// For a butterfly's last three inputs.
type Twiddles = [Complex32; 3];

/// One complex number for each antenna.
#[derive(Clone, Copy, Zeroable)]
struct Vector {
    re: __m256,
    im: __m256,
}

/// Kept between calls, since clearing it would add a fifth to each.
#[derive(Clone, Zeroable)]
pub struct Workspace {
    /// By pass, and by the part of the bin's number that earlier passes have settled.
    twiddles: [[Twiddles; QUARTER]; 3],
    bins: [Vector; FFT_SIZE],
    halfway: [Vector; FFT_SIZE],
}

impl Workspace {
    /// `derotation[n]` has to be e^(−2πi · CFO · n).
    pub fn tune(&mut self, derotation: &[Complex32; FFT_SIZE]) {
        for (twiddles, spacing) in self.twiddles.iter_mut().zip([16, 4, 1]) {
            for (bin, twiddles) in twiddles[..QUARTER / spacing].iter_mut().enumerate() {
                *twiddles = [1, 2, 3]
                    .map(|input| derotation[input * spacing] * ROOTS[input * spacing * bin]);
            }
        }
    }
}

#[derive(Clone, Copy)]
struct Avx(V3);

/// Fills `rows`. `None` without AVX2.
pub fn transform(workspace: &mut Workspace, group: &Group, rows: &mut [Row; GROUP]) -> Option<()> {
    // A processor with AVX-512 has AVX2 too.
    let simd = V3::try_new().filter(|_| !is_portable())?;
    vectorized! { Avx(simd).transform(workspace, group, rows) };
    Some(())
}

impl Avx {
    #[inline(always)]
    fn transform(
        self,
        Workspace {
            twiddles,
            bins,
            halfway,
        }: &mut Workspace,
        group: &Group,
        rows: &mut [Row; GROUP],
    ) {
        let zero = Vector::zeroed();
        let stride = group.stride;
        let dc_removal = cast(group.dc_offsets.map(|offset| -offset));
        let quarters = [0, 1, 2, 3].map(
            #[inline(always)]
            |quarter| {
                &group.samples[quarter * QUARTER * stride..][..(QUARTER - 1) * stride + GROUP]
            },
        );
        for time in 0..QUARTER {
            let mut inputs = [zero; 4];
            for (input, quarter) in inputs.iter_mut().zip(quarters) {
                let samples = &quarter[time * stride..time * stride + GROUP];
                *input = self.load(samples, dc_removal);
            }
            bins[4 * time..][..4].copy_from_slice(&self.butterfly(inputs, &twiddles[0][0]));
        }
        for (bin, twiddles) in twiddles[1][..4].iter().enumerate() {
            for time in 0..4 {
                let to = QUARTER * time + bin;
                [
                    halfway[to],
                    halfway[to + 4],
                    halfway[to + 8],
                    halfway[to + 12],
                ] = self.butterfly(column(bins, 4 * time + bin), twiddles);
            }
        }
        for bin in 0..QUARTER {
            [bins[bin], bins[bin + 16], bins[bin + 32], bins[bin + 48]] =
                self.butterfly(column(halfway, bin), &twiddles[2][bin]);
        }
        for eighth in 0..CARRIERS / 8 {
            let carriers = &bins[bin(carrier_number(8 * eighth))..][..8];
            let mut re = [zero.re; 8];
            let mut im = [zero.re; 8];
            for index in 0..8 {
                re[index] = carriers[index].re;
                im[index] = carriers[index].im;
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
    }

    #[inline(always)]
    fn load(self, samples: &[Complex32], offsets: [__m256; 2]) -> Vector {
        let [low, high]: [__m256; 2] = bytemuck::pod_read_unaligned(bytemuck::cast_slice(samples));
        let low = self.0.avx._mm256_add_ps(low, offsets[0]);
        let high = self.0.avx._mm256_add_ps(high, offsets[1]);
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
        let avx = self.0.avx;
        let fma = self.0.fma;
        Vector {
            re: fma._mm256_fmsub_ps(a.re, b.re, avx._mm256_mul_ps(a.im, b.im)),
            im: fma._mm256_fmadd_ps(a.re, b.im, avx._mm256_mul_ps(a.im, b.re)),
        }
    }

    /// `a − ib` and `a + ib`.
    #[inline(always)]
    fn quarter_turns(self, a: Vector, b: Vector) -> [Vector; 2] {
        let swapped = Vector { re: b.im, im: b.re };
        let sum = self.add(a, swapped);
        let difference = self.subtract(a, swapped);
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

    /// `a + twiddle · b` and `a − twiddle · b`, in six fused operations.
    #[inline(always)]
    fn add_and_subtract(self, a: Vector, twiddle: Complex32, b: Vector) -> [Vector; 2] {
        let fma = self.0.fma;
        let twiddle = self.splat(twiddle);
        let sum = Vector {
            re: fma._mm256_fnmadd_ps(
                twiddle.im,
                b.im,
                fma._mm256_fmadd_ps(twiddle.re, b.re, a.re),
            ),
            im: fma._mm256_fmadd_ps(
                twiddle.im,
                b.re,
                fma._mm256_fmadd_ps(twiddle.re, b.im, a.im),
            ),
        };
        let two = self.0.avx._mm256_set1_ps(2.0);
        let difference = Vector {
            re: fma._mm256_fmsub_ps(two, a.re, sum.re),
            im: fma._mm256_fmsub_ps(two, a.im, sum.im),
        };
        [sum, difference]
    }

    #[inline(always)]
    fn butterfly(self, [a, b, c, d]: [Vector; 4], twiddles: &Twiddles) -> [Vector; 4] {
        let [even, even_rest] = self.add_and_subtract(a, twiddles[1], c);
        let b = self.multiply(b, self.splat(twiddles[0]));
        let [odd, odd_rest] = self.add_and_subtract(b, twiddles[2], d);
        let [first, third] = self.quarter_turns(even_rest, odd_rest);
        [self.add(even, odd), first, self.subtract(even, odd), third]
    }

    #[inline(always)]
    fn transpose(self, rows: [__m256; 8]) -> [__m256; 8] {
        let avx = self.0.avx;
        let mut quarters = rows;
        let mut columns = rows;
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

#[inline(always)]
fn column(values: &[Vector; FFT_SIZE], first: usize) -> [Vector; 4] {
    [
        values[first],
        values[first + 16],
        values[first + 32],
        values[first + 48],
    ]
}
