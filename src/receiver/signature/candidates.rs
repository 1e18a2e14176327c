//! Training sequences that may be in the residual.
//!
//! Every training code c is ranked by the Capon (MVDR) spectrum 1/(cᴴR⁻¹c), at each CFO in question, where R is the
//! covariance along time. The best are then checked against their sign patterns.

use std::sync::LazyLock;

use num_complex::{Complex32, Complex64};

use super::model::time;
use crate::dsp::hermitian::{Hermitian, loaded_inverse, to_double, to_single};
use crate::dsp::kernels::add_scaled;
use crate::dsp::simd::vectorized;
use crate::dsp::smoother::neighbour_products;
use crate::dsp::{Grid, Lanes, Row};
use crate::waveform::training::{self, Sequence, VARIANTS};

/// The widest offset from the common carrier that is searched, in radians a symbol: 840 Hz at 1 MS/s.
const MAX_OFFSET: f32 = 0.42;
/// From one offset tried to the next, the phase over the whole training changes by this. Halfway, 0.5 dB is lost.
const OFFSET_STEP_RADIANS: f32 = 2.4;
/// Diagonal loading of R, which keeps a device from nulling itself when its CFO lies between two that are tried.
const LOADING: f64 = 0.05;
/// Candidates come best first, so after this many false alarms in a row, for each offset, the rest are not tried.
const MAX_FALSE_ALARMS: usize = 5;
/// A right sign pattern scores up to 46 and a wrong one about 1. The best of 64 wrong ones passes this once in 10,000 tries.
const PATTERN_THRESHOLD: f32 = 13.0;

/// s(f) · s(f + 1), for differential detection across subcarriers, in which a delay is only a common phase.
fn neighbour_signs(bits: u64) -> Lanes {
    training::signs(bits ^ bits >> 1)
}

static VARIANT_SIGNS: LazyLock<Vec<Lanes>> = LazyLock::new(|| {
    (0..VARIANTS)
        .map(|variant| neighbour_signs(training::variant_sign_bits(variant)))
        .collect()
});

/// The carrier offsets that are tried.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CfoRange {
    /// Only that which all devices share.
    Common,
    /// Up to `MAX_OFFSET` either side of it.
    Full,
}

pub struct Candidate {
    pub sequence: Sequence,
    pub radians_per_symbol: f32,
    /// A first estimate, at the middle of the training.
    pub channel: Vec<Row>,
}

/// The new sequences among the best at each offset, of which a few more are tried than devices are `missing`.
/// `covariance` is that of the symbols of `residual`, in which whitening has left `weights` of a device's amplitude.
pub fn candidates(
    residual: &Grid,
    covariance: Hermitian,
    weights: &[f32],
    is_known: impl Fn(Sequence) -> bool,
    missing: usize,
    cfo_range: CfoRange,
) -> Vec<Candidate> {
    let tries = 2 * missing + MAX_FALSE_ALARMS;
    let Some(inverse) = loaded_inverse(covariance, LOADING) else {
        return Vec::new();
    };
    let step = OFFSET_STEP_RADIANS / weights.len() as f32;
    let max_steps = match cfo_range {
        CfoRange::Common => 0,
        CfoRange::Full => (MAX_OFFSET / step).round() as i32,
    };
    let mut ranked = Vec::new();
    for offset in (-max_steps..=max_steps).map(|index| index as f32 * step) {
        let drift: Vec<Complex64> = drift(weights, offset).map(to_double).collect();
        let forms = training::quadratic_forms(
            &inverse
                .map_with_location(|row, column, entry| drift[row].conj() * entry * drift[column]),
        );
        ranked.extend(
            lowest(&forms, tries)
                .into_iter()
                .map(|codeword| (forms[codeword], codeword, offset)),
        );
    }
    ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut accepted: Vec<Candidate> = Vec::new();
    let mut false_alarms: usize = 0;
    for (_, codeword, offset) in ranked {
        if accepted
            .iter()
            .any(|other| other.sequence.codeword == codeword)
        {
            continue;
        }
        let offset = match cfo_range {
            CfoRange::Common => offset,
            CfoRange::Full => best_offset(&inverse, codeword, weights, offset, step),
        };
        let separated = despread(residual, &inverse, &chips(codeword, weights, offset));
        let (variant, score) = best_variant(&separated, codeword);
        let sequence = Sequence { codeword, variant };
        if score > PATTERN_THRESHOLD && !is_known(sequence) {
            let signs = sequence.signs();
            let candidate = Candidate {
                sequence,
                radians_per_symbol: offset,
                channel: separated.iter().map(|&row| row * signs).collect(),
            };
            accepted.push(candidate);
            false_alarms = 0;
        } else if accepted.len() >= missing.max(1)
            || false_alarms >= MAX_FALSE_ALARMS * (1 + max_steps.min(4) as usize)
        {
            break;
        } else {
            false_alarms += 1;
        }
    }
    accepted
}

fn drift(weights: &[f32], radians_per_symbol: f32) -> impl Iterator<Item = Complex32> {
    let turn = move |(symbol, &weight): (usize, &f32)| {
        Complex32::from_polar(weight, radians_per_symbol * time(symbol, weights.len()))
    };
    weights.iter().enumerate().map(turn)
}

fn chips(codeword: usize, weights: &[f32], radians_per_symbol: f32) -> Vec<Complex32> {
    drift(weights, radians_per_symbol)
        .enumerate()
        .map(|(symbol, turn)| training::chip(codeword, symbol) * turn)
        .collect()
}

/// Capon's filter along time, R⁻¹c, which passes `chips` and suppresses the other devices.
fn filter(inverse: &Hermitian, chips: &[Complex32]) -> Vec<Complex32> {
    inverse
        .as_slice()
        .chunks_exact(chips.len())
        .map(|column| {
            column
                .iter()
                .zip(chips)
                .map(|(&entry, chip)| chip.conj() * to_single(entry))
                .sum()
        })
        .collect()
}

/// The CFO within a `step` of `offset` that minimises cᴴR⁻¹c, by parabolic interpolation.
fn best_offset(
    inverse: &Hermitian,
    codeword: usize,
    weights: &[f32],
    offset: f32,
    step: f32,
) -> f32 {
    let [before, middle, after] = [-0.5, 0.0, 0.5].map(|share| {
        let chips = chips(codeword, weights, offset + share * step);
        filter(inverse, &chips)
            .iter()
            .zip(&chips)
            .map(|(weight, chip)| (weight * chip).re)
            .sum::<f32>()
    });
    offset
        + step
            * (0.25 * (before - after) / (before + after - 2.0 * middle).max(f32::MIN_POSITIVE))
                .clamp(-1.0, 1.0)
}

/// The MVDR estimate of the channel that carries `chips`: cᴴR⁻¹y / cᴴR⁻¹c.
fn despread(residual: &Grid, inverse: &Hermitian, chips: &[Complex32]) -> Vec<Row> {
    let weights = filter(inverse, chips);
    let gain: f32 = weights
        .iter()
        .zip(chips)
        .map(|(weight, chip)| (weight * chip).re)
        .sum();
    let mut output = vec![Row::ZERO; residual.antennas()];
    for (symbol, weight) in residual.symbols().zip(weights) {
        add_scaled(&mut output, &Row::splat(weight / gain), symbol);
    }
    output
}

/// The indices of the `count` lowest scores, lowest first.
fn lowest(scores: &[f32], count: usize) -> Vec<usize> {
    let mut best: Vec<usize> = Vec::with_capacity(count + 1);
    let mut threshold: f32 = f32::INFINITY;
    // Most groups hold none below the threshold, which a vector compare finds at once.
    const GROUP: usize = 32;
    vectorized! {
        for (first, group) in (0..).step_by(GROUP).zip(scores.chunks(GROUP)) {
            if !group.iter().fold(false, #[inline(always)] |any, &score| any | (score < threshold)) {
                continue;
            }
            for (index, &score) in (first..).zip(group) {
                if score < threshold {
                    best.insert(best.partition_point(|&held| scores[held] <= score), index);
                    best.truncate(count);
                    threshold = best.get(count - 1).map_or(threshold, |&worst| scores[worst]);
                }
            }
        }
    }
    best
}

/// The sign pattern that makes `separated` smooth across subcarriers, and how well it does.
fn best_variant(separated: &[Row], codeword: usize) -> (usize, f32) {
    let products =
        neighbour_products(separated) * neighbour_signs(training::codeword_sign_bits(codeword));
    let patterns = &VARIANT_SIGNS[..];
    vectorized! {
        let mut best = (0, 0.0);
        for (variant, &signs) in patterns.iter().enumerate() {
            let score = (products * signs).sum().norm_sqr();
            if score > best.1 {
                best = (variant, score);
            }
        }
        (best.0, best.1 / products.power().sum())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::hermitian::covariance;
    use crate::dsp::kernels::{correlate, energy, turn};
    use crate::dsp::random::seeded;
    use crate::receiver::signature::model::Signature;
    use crate::receiver::signature::model::tests::{flat, unit_noise};

    #[test]
    fn a_sequence_is_found_with_its_cfo_and_its_channel_and_noise_gives_none() {
        let mut rng = seeded(&[96]);
        let mut grid = unit_noise(4, 24, &mut rng);
        let found = |grid: &Grid, range| {
            let matrix = covariance(&Vec::from_iter(grid.symbols()));
            candidates(grid, matrix, &[1.0; 24], |_| false, 1, range)
        };
        assert!(found(&grid, CfoRange::Full).is_empty());

        let sequence = Sequence::draw(&mut rng);
        let device = Signature::new(flat(4, 2.0, &mut rng), 0.27, 24);
        let mut sent = sequence.symbols(24);
        turn(&mut sent, device.phasors());
        device.channel.add_to(&mut grid, 1.0, &sent);
        let first = &found(&grid, CfoRange::Full)[0];
        assert_eq!(first.sequence, sequence);
        assert!((first.radians_per_symbol - 0.27).abs() < 0.01);
        let truth = device.channel.mean();
        let overlap = correlate(&first.channel, truth).sum().norm_sqr();
        // With the signal in its own N = 192 snapshots, Capon's filter has an SINR of N/(T − 1) = 8 at best.
        assert!(overlap / energy(&first.channel).sum() / energy(truth).sum() > 0.85);
    }
}
