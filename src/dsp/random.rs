//! Two kinds of randomness: sequences that every radio shares, and a process's own.

use std::f64::consts::TAU;

use num_complex::{Complex32, Complex64};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

/// A sequence that is part of the air interface. It is computed here, by SplitMix64, so that no
/// upgrade of a dependency can change it.
#[derive(Debug, Clone, Copy)]
pub enum Shared {
    UplinkSync = 2,
    BeaconSync = 3,
    HeaderWhitening = 4,
    TrainingMasks = 5,
    TrainingSigns = 6,
    TrainingVariants = 7,
    SymbolSigns = 8,
    Downlink = 9,
    Rotation = 10,
    Centroids = 11,
    ReplyScrambling = 12,
    ReplyChecks = 13,
    Keys = 14,
    /// Gaussian matrices differ fiftyfold in how well ISTA does on them; this is the best of 22 tried.
    Codebook = 20,
    SpreadCodebook = 21,
}

impl Shared {
    pub fn word(self, index: u64) -> u64 {
        split_mix((self as u64) << 48 | index)
    }

    /// −1 if the word is odd, else +1.
    pub fn sign(self, index: u64) -> f32 {
        1.0 - 2.0 * (self.word(index) % 2) as f32
    }

    /// A unit-variance complex Gaussian from one word, by the Box–Muller transform.
    pub fn gaussian(self, index: u64) -> Complex64 {
        let word = self.word(index);
        let unit = |bits: u64| (bits as f64 + 0.5) / 2f64.powi(32);
        Complex64::from_polar(
            (-unit(word >> 32).ln()).sqrt(),
            TAU * unit(word & 0xffff_ffff),
        )
    }
}

/// Output number `counter` of SplitMix64 started from zero.
fn split_mix(counter: u64) -> u64 {
    let mut state = counter.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    state = (state ^ state >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    state = (state ^ state >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    state ^ state >> 31
}

/// A hash that stays the same in every release.
pub fn stable_hash(words: impl IntoIterator<Item = u64>) -> u64 {
    words
        .into_iter()
        .fold(0, |hash, word| split_mix(split_mix(hash) ^ word))
}

pub type Random = Xoshiro256PlusPlus;

/// A generator of its own for each purpose, device and round, so that no result depends on the
/// order in which threads run.
pub fn seeded(path: &[u64]) -> Random {
    Random::seed_from_u64(stable_hash(path.iter().copied()))
}

/// A unit-variance circular Gaussian.
#[inline]
pub fn complex_normal(rng: &mut Random) -> Complex32 {
    Complex32::new(rng.sample(StandardNormal), rng.sample(StandardNormal))
        * std::f32::consts::FRAC_1_SQRT_2
}

/// Uniform on ±`limit`.
pub fn within(rng: &mut Random, limit: f64) -> f64 {
    (2.0 * rng.random::<f64>() - 1.0) * limit
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_generator_is_split_mix_64() {
        assert_eq!(split_mix(0), 0xe220_a839_7b1d_cdaf);
        assert_eq!(split_mix(1), 0x6e78_9e6a_a1b9_65f4);
    }
}
