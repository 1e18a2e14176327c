//! Finds the devices in the training block, by successive cancellation.
//!
//! Each pass ranks all codewords by Capon's score on what is still unexplained, checks the best
//! against their sign patterns, and refits all channels found so far. Strong devices come out in
//! the first pass and uncover the weak ones.

use std::sync::LazyLock;

use num_complex::Complex32;

use super::model::{Signature, add_device, add_projection, mean_power, tolerable_background, turned, whiten};
use crate::dsp::hermitian::{Hermitian, covariance, loaded_inverse, to_single};
use crate::dsp::kernels::{add_scaled, correlate, energy};
use crate::dsp::simd::vectorized;
use crate::dsp::smoother::{Smoother, neighbour_products};
use crate::dsp::{CARRIERS, Grid, Lanes, Row};
use crate::phy::symbols::Opening;
use crate::receiver::device_count::DeviceCount;
use crate::scheme::training::{self, Sequence, VARIANTS};

const MOST_PASSES: usize = 8;
/// A residual below this, in units of the measured noise, is noise.
const NOISE_ALONE: f32 = 1.1;
/// A signature below this share of the mean power is faint.
const FAINT: f32 = 0.05;
/// Candidates come best first, so after this many duds in a row the rest are not tried.
const MOST_DUDS: usize = 5;
/// Of at most 46. A wrong sign pattern scores about 1.
const PATTERN_THRESHOLD: f32 = 13.0;

/// Products of neighbouring signs, in which a device's delay shows only as a common phase.
fn neighbour_signs(bits: u64) -> Lanes {
    training::signs(bits ^ bits >> 1)
}

static VARIANT_SIGNS: LazyLock<Vec<Lanes>> =
    LazyLock::new(|| (0..VARIANTS).map(|variant| neighbour_signs(training::variant_sign_bits(variant))).collect());

/// The signatures, strongest first; whether they are all; and what they leave, in units of the noise.
pub fn search(opening: &Opening, devices: usize) -> (Vec<Signature>, DeviceCount, f32) {
    let Some(training) = &opening.training else { return Default::default() };
    let mut search = Search { residual: whiten(training, &opening.noise), found: Vec::new() };
    let room = devices.max(training.symbol_count());
    for _ in 0..MOST_PASSES {
        let known = search.found.len();
        search.add_candidates(2 * devices.saturating_sub(known) + 8, room);
        if search.found.len() > known {
            search.settle();
        }
        let is_all = search.found.len() >= devices && mean_power(&search.residual) < NOISE_ALONE;
        if is_all || search.found.len() <= known {
            break;
        }
    }
    let background = mean_power(&search.residual);
    let mut signatures: Vec<Signature> = search.found.into_iter().map(|found| found.signature).collect();
    signatures.sort_by(|a, b| b.snr().total_cmp(&a.snr()));
    let (heard, is_explained) = (signatures.len(), background <= tolerable_background(&signatures));
    let is_complete =
        heard >= devices || (heard > 0 && is_explained && !could_hide_another(&signatures, &search.residual));
    (signatures, DeviceCount { heard, is_complete }, background)
}

struct Found {
    sequence: Sequence,
    symbols: Vec<Row>,
    signature: Signature,
}

impl Found {
    fn sent(&self) -> Vec<Row> {
        turned(&self.symbols, &self.signature.drift(0, self.symbols.len()))
    }
}

struct Search {
    /// The training less every device found.
    residual: Grid,
    found: Vec<Found>,
}

impl Search {
    fn add_candidates(&mut self, tries: usize, room: usize) {
        // The loading keeps a device from cancelling itself when its carrier drifts.
        let Some(inverse) = loaded_inverse(covariance(&self.residual.symbols().collect::<Vec<_>>()), 0.05) else {
            return;
        };
        let (mut accepted, mut duds) = (Vec::new(), 0);
        for codeword in lowest(&training::quadratic_forms(&inverse), tries) {
            let separated = self.separate(&inverse, codeword);
            let (variant, score) = best_variant(&separated, codeword);
            let sequence = Sequence { codeword, variant };
            if score > PATTERN_THRESHOLD && self.found.iter().all(|found| found.sequence != sequence) {
                accepted.push((sequence, separated));
                duds = 0;
            } else if duds == MOST_DUDS {
                break;
            } else {
                duds += 1;
            }
        }
        let count = self.residual.symbol_count();
        for (sequence, separated) in accepted.into_iter().take(room - self.found.len()) {
            let signs = sequence.signs();
            let mut channel: Vec<Row> = separated.iter().map(|&row| row * signs).collect();
            let smoother = Smoother::least_squares(&channel);
            smoother.apply(&mut channel);
            let signature =
                Signature { channel, smoother, reference_symbol: (count - 1) as f32 / 2.0, radians_per_symbol: 0.0 };
            let symbols = sequence.symbols(count);
            add_device(&mut self.residual, -1.0, &symbols, &signature.channel);
            self.found.push(Found { sequence, symbols, signature });
        }
    }

    /// The output of the filter along time that passes `codeword` and suppresses the others.
    fn separate(&self, inverse: &Hermitian, codeword: usize) -> Vec<Row> {
        let chips: Vec<Complex32> = (0..inverse.nrows()).map(|symbol| training::chip(codeword, symbol)).collect();
        let weights: Vec<Complex32> = inverse
            .column_iter()
            .map(|column| column.iter().zip(&chips).map(|(&entry, chip)| chip.conj() * to_single(entry)).sum())
            .collect();
        let gain: f32 = weights.iter().zip(&chips).map(|(weight, chip)| (weight * chip).re).sum();
        let mut output = vec![Row::ZERO; self.residual.antennas()];
        for (symbol, weight) in self.residual.symbols().zip(weights) {
            add_scaled(&mut output, &Row::splat(weight / gain), symbol);
        }
        output
    }

    /// Refits each device's carrier offset and channel in turn, given all the others.
    fn refit(&mut self) {
        for found in &mut self.found {
            let (sent, old) = (found.sent(), found.signature.channel.clone());
            let mut raw = old.clone();
            add_projection(&mut raw, &self.residual, &sent);
            found.signature.radians_per_symbol += phase_slope(&self.residual, &sent, &old);
            found.signature.channel = found.signature.smoothed(raw);
            for ((symbol, before), after) in self.residual.symbols_mut().zip(&sent).zip(found.sent()) {
                add_scaled(symbol, before, &old);
                add_scaled(symbol, &(after * -1.0), &found.signature.channel);
            }
        }
    }

    /// Keeps refitting while more than noise is left and that still helps.
    ///
    /// A wrong sequence can hold a little of the real devices' power, and gives it back only over
    /// several sweeps. So a faint signature has to stop fading before it is believed.
    fn settle(&mut self) {
        let (mut left, mut faintest) = (f32::INFINITY, f32::INFINITY);
        for _ in 0..10 {
            self.refit();
            self.prune();
            let snrs: Vec<f32> = self.found.iter().map(|found| found.signature.snr()).collect();
            let faintest_before = std::mem::replace(&mut faintest, snrs.iter().copied().fold(f32::INFINITY, f32::min));
            let is_fading = faintest < FAINT * snrs.iter().sum::<f32>() / snrs.len() as f32
                && (faintest / faintest_before - 1.0).abs() > 0.1;
            let left_before = std::mem::replace(&mut left, mean_power(&self.residual));
            if !is_fading && (left < NOISE_ALONE || left > 0.9 * left_before) {
                break;
            }
        }
    }

    /// Drops signatures that the best of a million wrong sequences could have fitted.
    fn prune(&mut self) {
        let (antennas, entries) = (self.residual.antennas() as f32, (self.residual.rows().len() * CARRIERS) as f32);
        let excess = (mean_power(&self.residual) - 1.0).max(0.0);
        let tail = |freedoms: f32| freedoms + 7.0 * freedoms.sqrt() + 20.0;
        self.found.retain(|found| {
            let terms = found.signature.smoother.terms() as f32;
            // Unlike noise, interference and misfit add up coherently over the antennas.
            let is_real =
                found.signature.snr() * entries > 1.1 * tail(terms * antennas) + excess * antennas * tail(terms);
            if !is_real {
                add_device(&mut self.residual, 1.0, &found.sent(), &found.signature.channel);
            }
            is_real
        });
    }
}

/// The indices of the `count` lowest scores, lowest first.
fn lowest(scores: &[f32], count: usize) -> Vec<usize> {
    let (mut best, mut bar): (Vec<usize>, f32) = (Vec::with_capacity(count + 1), f32::INFINITY);
    for (index, &score) in scores.iter().enumerate() {
        if score < bar {
            best.insert(best.partition_point(|&held| scores[held] <= score), index);
            best.truncate(count);
            if best.len() == count {
                bar = scores[best[count - 1]];
            }
        }
    }
    best
}

/// The sign pattern that makes `separated` smooth across subcarriers, and how well it does.
fn best_variant(separated: &[Row], codeword: usize) -> (usize, f32) {
    let products = neighbour_products(separated) * neighbour_signs(training::codeword_sign_bits(codeword));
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

/// The phase per symbol by which a device runs ahead of `sent` through `channel`, from what is left
/// in `residual` once that has been taken out.
fn phase_slope(residual: &Grid, sent: &[Row], channel: &[Row]) -> f32 {
    let centre = (sent.len() - 1) as f32 / 2.0;
    let (mut level, mut tilt, mut spread) = (Complex32::from(energy(channel).sum()), Complex32::ZERO, 0.0);
    for (index, (symbol, sent)) in residual.symbols().zip(sent).enumerate() {
        let (matched, time) = (correlate(symbol, channel), index as f32 - centre);
        let gain = vectorized! { (matched * sent.conj()).sum() };
        level += gain / residual.symbol_count() as f32;
        tilt += gain * time;
        spread += time * time;
    }
    let slope = (tilt / level).im / spread;
    if slope.is_finite() { slope.clamp(-0.1, 0.1) } else { 0.0 }
}

/// Whether a device could be sending below the limit of this search.
fn could_hide_another(signatures: &[Signature], residual: &Grid) -> bool {
    let antennas = residual.antennas() as f32;
    let limit = 3.0 * mean_power(residual) / (antennas.sqrt() * residual.symbol_count() as f32);
    let typical = signatures.iter().map(Signature::snr).sum::<f32>() / signatures.len() as f32;
    // Chernoff's bound on a Rayleigh channel, 3 dB weaker than the others, fading below the limit.
    let depth = limit / (0.5 * typical);
    let fade_chance = (depth * (1.0 - depth).exp()).powf(antennas) * (signatures.len() + 1) as f32;
    !(limit < 0.1 * typical && fade_chance < 0.01)
}
