//! One device as the array sees it. Everything here works on antennas scaled to unit noise.

use num_complex::Complex32;

use crate::dsp::kernels::{add_scaled, correlate, energy};
use crate::dsp::simd::vectorized;
use crate::dsp::smoother::Smoother;
use crate::dsp::{Grid, Lanes, Row, polynomial};

/// A radio's own distortion lies 25 dB or more below its signal.
const DISTORTION_SHARE: f32 = 0.003;
/// The noise is itself an estimate, and the channels' errors add to it.
const NOISE_MARGIN: f32 = 1.3;
/// A block that leaves less than this, in units of the noise, has nothing to show a review.
pub const QUIET_POWER: f32 = 1.15;
/// So much of a block's phase error is put down to the carrier offset.
const OFFSET_GAIN: f32 = 0.5;
/// A channel that changes by this share of its energy within a block could not be decoded.
const STRAY_SHARE: f32 = 0.1;
/// Two estimates from a dozen symbols each differ by a third of this in each fitted term.
const STRAY_NOISE: f32 = 0.5;
/// A device has stopped if its gain over the last symbols of a block is below this, by this many deviations of noise.
const GONE_GAIN: f32 = 0.35;
const GONE_DEVIATIONS: f32 = 8.0;

#[derive(Clone)]
pub struct Signature {
    /// A row per antenna.
    pub channel: Vec<Row>,
    pub smoother: Smoother,
    /// The phase of the device's carrier in each symbol of the training or block at hand.
    pub phases: Vec<f32>,
    /// Its residual carrier offset at the end of them.
    pub radians_per_symbol: f32,
}

impl Signature {
    /// Power over the noise, per antenna and subcarrier.
    pub fn snr(&self) -> f32 {
        energy(&self.channel).mean() / self.channel.len() as f32
    }

    /// Whether its channel is further from `origin`'s than noise and one block's fading explain.
    pub fn has_strayed_from(&self, origin: &Self) -> bool {
        let change: Vec<Row> = self
            .channel
            .iter()
            .zip(&origin.channel)
            .map(|(&now, &then)| now - then)
            .collect();
        let chance = STRAY_NOISE
            * (self.smoother.terms().max(origin.smoother.terms()) * change.len()) as f32;
        energy(&change).sum() > STRAY_SHARE * energy(&origin.channel).sum() + chance
    }

    /// Its phasor in each symbol, times that symbol's weight.
    pub fn drift(&self, weights: &[f32]) -> Vec<Complex32> {
        self.phases
            .iter()
            .zip(weights)
            .map(|(&phase, &weight)| Complex32::from_polar(weight, phase))
            .collect()
    }

    /// Predicts the phases of the next `count` symbols.
    pub fn advance(&mut self, count: usize) {
        let last = self
            .phases
            .last()
            .map_or(0.0, |last| last % std::f32::consts::TAU);
        self.phases = (1..=count)
            .map(|symbol| last + self.radians_per_symbol * symbol as f32)
            .collect();
    }

    /// Corrects its phases and its offset by what a block showed, and gives the correction of each phase.
    pub fn follow(&mut self, gains: &SymbolGains) -> Vec<f32> {
        let errors = gains.phase_errors(1);
        let (first, last, count) = (errors[0], errors[errors.len() - 1], errors.len() as f32);
        self.radians_per_symbol += if first == last {
            OFFSET_GAIN * last / count
        } else {
            (last - first) / (count - 1.0)
        };
        self.phases
            .iter_mut()
            .zip(&errors)
            .for_each(|(phase, error)| *phase += error);
        errors
    }

    /// Takes `raw`, a noisy estimate of the channel, through a smoother fitted to it.
    pub fn smoothed(&mut self, mut raw: Vec<Row>) -> Vec<Row> {
        self.smoother = Smoother::least_squares(&raw);
        self.smoother.apply(&mut raw);
        raw
    }
}

/// How a device's signal in each symbol compares with `sent` through `channel`.
#[derive(Default)]
pub struct SymbolGains {
    /// 1 where it is as expected.
    pub gains: Vec<Complex32>,
    /// The inverse of each one's variance, in unit noise.
    pub precisions: Vec<f32>,
}

impl SymbolGains {
    /// `residual` is what is left once that has been taken out.
    pub fn measure(residual: &Grid, sent: &[Row], channel: &[Row]) -> Self {
        let (mut gains, channel_energy) = (Self::default(), energy(channel));
        for (symbol, sent) in residual.symbols().zip(sent) {
            gains.add(&correlate(symbol, channel), sent, &channel_energy);
        }
        gains
    }

    /// Adds a symbol, from its residual as the device's matched filter gives it.
    pub fn add(&mut self, matched: &Row, sent: &Row, channel_energy: &Lanes) {
        vectorized! {
            let precision = (*channel_energy * sent.power()).sum().max(f32::MIN_POSITIVE);
            self.gains.push(1.0 + (*matched * sent.conj()).sum() / precision);
            self.precisions.push(precision);
        }
    }

    /// For each symbol, the energy that a right phase would take off the residual.
    pub fn phase_costs(&self) -> impl Iterator<Item = f32> {
        let symbols = self.gains.iter().zip(&self.precisions);
        symbols.map(|(gain, precision)| precision * gain.im * gain.im)
    }

    /// As if each symbol had been multiplied by its weight.
    pub fn weigh(&mut self, weights: &[f32]) {
        for (precision, weight) in self.precisions.iter_mut().zip(weights) {
            *precision *= weight * weight;
        }
    }

    /// Whether the device fell silent before the last symbols, in `noise` of this power.
    pub fn has_stopped(&self, noise: f32) -> bool {
        let (mut sum, mut precision) = (Complex32::ZERO, 0.0);
        let from_last = self.gains.iter().zip(&self.precisions).rev();
        from_last.enumerate().any(|(count, (gain, own))| {
            (sum, precision) = (sum + gain * own, precision + own);
            let gain = (sum / precision).norm_sqr().sqrt();
            count > 0
                && gain < GONE_GAIN
                && (1.0 - gain).powi(2) * precision > GONE_DEVIATIONS.powi(2) * noise
        })
    }

    /// The phases to add. An oscillator that is pulled at the start of a burst needs a curve.
    pub fn phase_errors(&self, sure_terms: usize) -> Vec<f32> {
        let mean: Complex32 = self
            .gains
            .iter()
            .zip(&self.precisions)
            .map(|(gain, precision)| gain * precision)
            .sum();
        let mean_angle = mean.arg();
        let back = Complex32::cis(-mean_angle);
        let angles: Vec<Complex32> = self
            .gains
            .iter()
            .map(|gain| (mean_angle + (gain * back).arg()).into())
            .collect();
        let curve = polynomial::fit(&angles, &self.precisions, sure_terms, 4);
        curve
            .iter()
            .map(|angle| if angle.re.is_finite() { angle.re } else { 0.0 })
            .collect()
    }
}

/// What devices' own distortion may leave unexplained, in units of the noise.
pub fn distortion<'a>(signatures: impl IntoIterator<Item = &'a Signature>) -> f32 {
    DISTORTION_SHARE * signatures.into_iter().map(Signature::snr).sum::<f32>()
}

/// The most that right answers leave unexplained. More may be a device that was missed.
pub fn tolerable_residual<'a>(signatures: impl IntoIterator<Item = &'a Signature>) -> f32 {
    NOISE_MARGIN + distortion(signatures)
}

pub fn turned(symbols: &[Row], phasors: &[Complex32]) -> Vec<Row> {
    let mut turned = Vec::with_capacity(symbols.len());
    vectorized! {
        for (&symbol, &phasor) in symbols.iter().zip(phasors) {
            turned.push(symbol * phasor);
        }
    }
    turned
}

/// Adds `sign` times what the array receives when `sent` passes through `channel`.
pub fn add_device(grid: &mut Grid, sign: f32, sent: &[Row], channel: &[Row]) {
    for (symbol, &sent) in grid.symbols_mut().zip(sent) {
        add_scaled(symbol, &(sent * sign), channel);
    }
}

/// Adds to `channel` the least-squares channel of `sent` in `grid`. Tells the energy of `sent` on a subcarrier.
pub fn add_projection(channel: &mut [Row], grid: &Grid, sent: &[Row]) -> f32 {
    let sent_energy = energy(sent).at_least(f32::MIN_POSITIVE);
    let scale = sent_energy.recip();
    for (symbol, &sent) in grid.symbols().zip(sent) {
        add_scaled(channel, &(sent.conj() * scale), symbol);
    }
    sent_energy.mean()
}
