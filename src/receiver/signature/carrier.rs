//! Decision-directed tracking of a device's carrier, from its gain in each symbol.

use num_complex::Complex32;

use super::model::{Signature, time};
use crate::dsp::kernels::projection;
use crate::dsp::{Grid, Lanes, Row, polynomial};
use crate::receiver::noise::interference::{Interference, MatchedFilter};

/// The share of a block's constant phase error that is put down to the CFO, as in a second-order loop that is well
/// damped. A slope in that error is taken in full.
const CFO_LOOP_GAIN: f32 = 0.5;
/// A device has stopped if its gain over the last symbols is nearer to 0 than to 1, with a margin of 3 dB.
const MAX_SILENT_GAIN: f32 = 0.35;
/// That gain also has to be so many standard deviations from 1, which noise alone never is.
pub const SILENCE_DEVIATIONS: f32 = 8.0;

/// How a device's signal in each symbol compares with what was expected.
pub struct SymbolGains {
    /// The least-squares gain 1 + Σ x* hᴴR⁻¹r / Σ |x|² hᴴR⁻¹h over the subcarriers: 1 where it is as expected.
    pub gains: Vec<Complex32>,
    /// The inverse of each one's variance, in unit noise.
    pub precisions: Vec<f32>,
}

impl SymbolGains {
    pub fn with_capacity(symbols: usize) -> Self {
        Self {
            gains: Vec::with_capacity(symbols),
            precisions: Vec::with_capacity(symbols),
        }
    }

    /// The `residual` is what is left once every device has been taken out, this one as `sent`.
    pub fn measure(
        residual: &Grid,
        noise: &Interference,
        signature: &Signature,
        sent: &[Row],
    ) -> Self {
        let mut gains = Self::with_capacity(sent.len());
        let filter_in = |index: usize| {
            let channel = signature.channel.at(time(index, sent.len()));
            MatchedFilter::new(noise, channel)
        };
        let mut filter = filter_in(0);
        for (index, (symbol, value)) in residual.symbols().zip(sent).enumerate() {
            if index > 0 && !signature.channel.is_at_rest() {
                filter = filter_in(index);
            }
            let (matched, channel_energy) = filter.apply(index, symbol);
            gains.add(&matched, value, &channel_energy);
        }
        gains
    }

    /// Adds a symbol, from hᴴR⁻¹ times its residual, and hᴴR⁻¹h.
    pub fn add(&mut self, matched: &Row, sent: &Row, channel_energy: &Lanes) {
        let (error, precision) = projection(matched, sent, channel_energy);
        let precision = precision.max(f32::MIN_POSITIVE);
        self.gains.push(1.0 + error / precision);
        self.precisions.push(precision);
    }

    /// The device's energy in all symbols, after whitening.
    pub fn energy(&self) -> f32 {
        self.precisions.iter().sum()
    }

    /// For each symbol, the energy that a right phase would take off the residual.
    pub fn phase_costs(&self) -> impl Iterator<Item = f32> {
        let symbols = self.gains.iter().zip(&self.precisions);
        symbols.map(|(gain, precision)| precision * gain.im * gain.im)
    }

    /// Whether the device fell silent before the last symbols, in `noise` of this power.
    pub fn has_stopped(&self, noise: f32) -> bool {
        let mut sum = Complex32::ZERO;
        let mut precision = 0.0;
        let from_last = self.gains.iter().zip(&self.precisions).rev();
        from_last.enumerate().any(|(count, (gain, own))| {
            sum += gain * own;
            precision += own;
            count > 0
                && sum.norm_sqr() < (MAX_SILENT_GAIN * precision).powi(2)
                && (1.0 - sum.norm() / precision).powi(2) * precision
                    > SILENCE_DEVIATIONS.powi(2) * noise
        })
    }

    /// The phases to add: a weighted polynomial fit to the gains' angles, of at least `min_terms`.
    /// An oscillator that is pulled at the start of a frame needs a cubic.
    pub fn phase_errors(&self, min_terms: usize) -> Vec<f32> {
        let weighted = self.gains.iter().zip(&self.precisions);
        let mean: Complex32 = weighted.map(|(gain, precision)| gain * precision).sum();
        let mean_angle = mean.arg();
        let back = Complex32::cis(-mean_angle);
        let angle = |gain: &Complex32| Complex32::from(mean_angle + (gain * back).arg());
        let angles: Vec<Complex32> = self.gains.iter().map(angle).collect();
        let curve = polynomial::fit(&angles, &self.precisions, min_terms, 4);
        let finite = |angle: &Complex32| if angle.re.is_finite() { angle.re } else { 0.0 };
        curve.iter().map(finite).collect()
    }
}

impl Signature {
    /// Corrects its phases by `errors`, and its CFO by their slope.
    pub fn follow(&mut self, errors: &[f32]) {
        let (first, last) = (errors[0], errors[errors.len() - 1]);
        let count = errors.len() as f32;
        self.radians_per_symbol += if first == last {
            CFO_LOOP_GAIN * last / count
        } else {
            (last - first) / (count - 1.0)
        };
        for (phase, error) in self.phases.iter_mut().zip(errors) {
            *phase += error;
        }
    }
}
