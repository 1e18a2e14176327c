//! The training block: each device sends a sequence drawn afresh, at random, from one shared pool.
//!
//! A sequence is a QPSK codeword along time times a sign pattern along frequency. The codewords
//! form a linear code, so one Walsh–Hadamard transform scores them all. Nothing is assigned and
//! nothing carries over between rounds, so a sequence identifies no device.

use std::f32::consts::FRAC_1_SQRT_2;
use std::sync::LazyLock;

use num_complex::Complex32;
use rand::RngExt;

use super::format::ALLOWED_TRAINING_SYMBOLS;
use crate::dsp::hermitian::Hermitian;
use crate::dsp::random::{Random, Shared};
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Row};

const CODEWORDS: usize = 1 << 14;
/// Sign patterns per codeword. They part two devices that drew the same codeword.
pub const VARIANTS: usize = 1 << 6;

/// One sequence of the pool.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Sequence {
    pub codeword: usize,
    pub variant: usize,
}

impl Sequence {
    pub fn draw(rng: &mut Random) -> Self {
        Self {
            codeword: rng.random_range(0..CODEWORDS),
            variant: rng.random_range(0..VARIANTS),
        }
    }

    /// Its number in the pool.
    pub fn number(self) -> u32 {
        (self.codeword * VARIANTS + self.variant) as u32
    }

    /// The quarter turn of a keyed codeword's `symbol`, counted from the first after the header. Devices that send
    /// one level then send different symbols, so L dimensions help to tell them apart, and not only the antennas.
    pub fn key(self, symbol: usize) -> Complex32 {
        let word = Shared::Keys.word(u64::from(self.number()) << 24 | symbol as u64);
        Complex32::I.powu((word % 4) as u32)
    }

    pub fn signs(self) -> Lanes {
        signs(codeword_sign_bits(self.codeword) ^ variant_sign_bits(self.variant))
    }

    pub fn symbols(self, count: usize) -> Vec<Row> {
        let signs = self.signs();
        (0..count)
            .map(|symbol| Row::splat(chip(self.codeword, symbol)) * signs)
            .collect()
    }
}

pub fn codeword_sign_bits(codeword: usize) -> u64 {
    Shared::TrainingSigns.word(codeword as u64)
}

pub fn variant_sign_bits(variant: usize) -> u64 {
    Shared::TrainingVariants.word(variant as u64)
}

/// −1 on the lanes whose bit is set, +1 on the others.
pub fn signs(bits: u64) -> Lanes {
    Lanes::from_fn(|lane| 1.0 - 2.0 * (bits >> lane & 1) as f32)
}

/// For each symbol, the columns of the code's generator matrix that give its real and imaginary sign.
static MASKS: LazyLock<Vec<[usize; 2]>> = LazyLock::new(|| {
    let mask = |index: usize| Shared::TrainingMasks.word(index as u64) as usize % CODEWORDS;
    (0..*ALLOWED_TRAINING_SYMBOLS.end())
        .map(|symbol| [mask(2 * symbol), mask(2 * symbol + 1)])
        .collect()
});

fn parity_sign(bits: usize) -> f32 {
    1.0 - 2.0 * (bits.count_ones() % 2) as f32
}

/// The value of `codeword` during training symbol `symbol`.
pub fn chip(codeword: usize, symbol: usize) -> Complex32 {
    let [re, im] = MASKS[symbol].map(|mask| parity_sign(codeword & mask));
    Complex32::new(re, im) * FRAC_1_SQRT_2
}

/// `cᴴ · matrix · c − trace` for every codeword c.
pub fn quadratic_forms(matrix: &Hermitian) -> Vec<f32> {
    // Each product of two signs is one Walsh function of the codeword's number. Its three lowest
    // bits are expanded on entry, which leaves the transform only whole-vector butterflies.
    let low_bits: [[f32; 8]; 8] =
        std::array::from_fn(|mask| std::array::from_fn(|bits| parity_sign(mask & bits)));
    let masks = &MASKS[..matrix.nrows()];
    let mut forms = vec![0.0f32; CODEWORDS];
    vectorized! {
        for (t, &[t_re, t_im]) in masks.iter().enumerate() {
            for (u, &[u_re, u_im]) in masks.iter().enumerate().skip(t + 1) {
                let (re, im) = (matrix[(t, u)].re as f32, matrix[(t, u)].im as f32);
                for (mask, weight) in [(t_re ^ u_re, re), (t_im ^ u_im, re), (t_re ^ u_im, -im), (t_im ^ u_re, im)] {
                    for (form, sign) in forms[mask & !7..][..8].iter_mut().zip(low_bits[mask & 7]) {
                        *form += weight * sign;
                    }
                }
            }
        }
        let vectors = forms.as_chunks_mut::<8>().0;
        for half in (0..vectors.len().ilog2()).map(|stage| 1 << stage) {
            for pair in vectors.chunks_exact_mut(2 * half) {
                let (low, high) = pair.split_at_mut(half);
                for (low, high) in low.iter_mut().zip(high) {
                    let a = *low;
                    let b = *high;
                    for lane in 0..8 {
                        low[lane] = a[lane] + b[lane];
                        high[lane] = a[lane] - b[lane];
                    }
                }
            }
        }
    }
    forms
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::hermitian::{covariance, to_single};
    use crate::dsp::random::{complex_normal, seeded};

    #[test]
    fn the_transform_gives_each_codewords_quadratic_form() {
        let mut rng = seeded(&[5]);
        let rows: Vec<Row> = (0..24)
            .map(|_| Row::from_fn(|_| complex_normal(&mut rng)))
            .collect();
        let matrix = covariance(&rows.chunks(1).collect::<Vec<_>>());
        let forms = quadratic_forms(&matrix);
        for codeword in [0, 1, 77, 9000, CODEWORDS - 1] {
            let direct: Complex32 = (0..24 * 24)
                .map(|at| {
                    chip(codeword, at / 24).conj()
                        * to_single(matrix[(at / 24, at % 24)])
                        * chip(codeword, at % 24)
                })
                .sum();
            assert!((forms[codeword] + matrix.trace().re as f32 - direct.re).abs() < 1e-3);
        }
    }
}
