//! Decision-directed tracking of a device's carrier, from its gain in each symbol.

use num_complex::Complex32;

use super::model::{Signature, time};
use super::spans::coherent_symbols;
use crate::dsp::kernels::{correlate_each, energy, projection};
use crate::dsp::simd::vectorized;
use crate::dsp::{Grid, Lanes, Row, Table, polynomial};
use crate::receiver::noise::interference::Interference;

/// The share of a block's constant phase error that is put down to the CFO, as in a second-order loop that is well
/// damped. A slope in that error is taken in full.
const CFO_LOOP_GAIN: f32 = 0.5;
/// A device has stopped if its gain over the last symbols is nearer to 0 than to 1, with a margin of 3 dB.
const MAX_SILENT_GAIN: f32 = 0.35;
/// That gain also has to be so many standard deviations from 1, which noise alone never is.
pub const SILENCE_DEVIATIONS: f32 = 8.0;

/// How a device's signal in each symbol compares with what was expected.
#[derive(Default)]
pub struct SymbolGains {
    /// The least-squares gain 1 + Σ x* hᴴR⁻¹r / Σ |x|² hᴴR⁻¹h over the subcarriers: 1 where it is as expected.
    pub gains: Vec<Complex32>,
    /// The inverse of each one's variance, in unit noise.
    pub precisions: Vec<f32>,
}

impl SymbolGains {
    pub fn clear(&mut self) {
        self.gains.clear();
        self.precisions.clear();
    }

    /// The `residual` is what is left once every device has been taken out, this one as `sent`, and has these parts
    /// `along` the beams of the `noise`.
    pub fn measure(
        residual: &Grid,
        noise: &Interference,
        along: &Table<Row>,
        signature: &Signature,
        sent: &[Row],
    ) -> Self {
        let antennas = residual.antennas();
        let mut gains = Self::default();
        let mut overlaps = Table::default();
        let mut matched = vec![Row::ZERO; sent.len()];
        let is_constant = coherent_symbols(std::slice::from_ref(signature)) >= sent.len();
        let step = if is_constant { sent.len() } else { 1 };
        for (first, rows) in (0..)
            .step_by(step)
            .zip(residual.rows().chunks(step * antennas))
        {
            let channel = signature.channel.at(if is_constant {
                0.0
            } else {
                time(first, sent.len())
            });
            let plain = energy(&channel);
            noise.project(&channel, antennas, &mut overlaps);
            correlate_each(rows, &channel, antennas, &mut matched[first..], 0);
            for symbol in first..first + step {
                let (matched, energy) = vectorized! {
                    (
                        noise.product(symbol, matched[symbol], #[inline(always)] |beam| [overlaps[beam][0], along[beam][symbol]]),
                        noise.energy(symbol, plain, #[inline(always)] |beam| overlaps[beam][0].power()),
                    )
                };
                gains.add(&matched, &sent[symbol], &energy);
            }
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

    /// Turns the gains into the phases to add: a weighted polynomial fit to their angles, of at least `min_terms`.
    /// An oscillator that is pulled at the start of a frame needs a cubic.
    pub fn take_phase_errors(&mut self, min_terms: usize, errors: &mut Vec<f32>) {
        let weighted = self.gains.iter().zip(&self.precisions);
        let mean: Complex32 = weighted.map(|(gain, precision)| gain * precision).sum();
        let mean_angle = mean.arg();
        let back = Complex32::cis(-mean_angle);
        self.gains
            .iter_mut()
            .for_each(|gain| *gain = (mean_angle + (*gain * back).arg()).into());
        polynomial::smooth(&mut self.gains, &self.precisions, min_terms, 4);
        errors.extend(
            self.gains
                .iter()
                .map(|angle| if angle.re.is_finite() { angle.re } else { 0.0 }),
        );
        self.clear();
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::kernels::turn;
    use crate::dsp::random::seeded;
    use crate::receiver::signature::model::tests::{flat, unit_noise};

    /// Of a device with 6 dB on 4 antennas, whose 20 symbols come multiplied by `gain`.
    fn measured(gain: impl Fn(usize) -> Complex32) -> SymbolGains {
        let mut rng = seeded(&[97]);
        let signature = Signature::new(flat(4, 2.0, &mut rng), 0.0, 20);
        let sent = vec![Row::splat(Complex32::ONE); 20];
        let mut surplus = sent.clone();
        turn(&mut surplus, (0..20).map(|symbol| gain(symbol) - 1.0));
        let mut residual = unit_noise(4, 20, &mut rng);
        signature.channel.add_to(&mut residual, 1.0, &surplus);
        SymbolGains::measure(
            &residual,
            &Interference::default(),
            &Table::default(),
            &signature,
            &sent,
        )
    }

    #[test]
    fn a_phase_ramp_is_measured_to_the_cramer_rao_bound() {
        let mut gains = measured(|symbol| Complex32::cis(0.02 * symbol as f32));
        let precision = 4.0 * 4.0 * 48.0;
        assert!(
            (gains.energy() / (20.0 * precision) - 1.0).abs() < 1e-3 && !gains.has_stopped(1.0)
        );
        let mut errors = Vec::new();
        gains.take_phase_errors(2, &mut errors);
        // The slope's variance is 6/(precision · N³).
        let deviation = (6.0 / (precision * 20f32.powi(3))).sqrt();
        assert!(((errors[19] - errors[0]) / 19.0 - 0.02).abs() < 3.0 * deviation);
    }

    #[test]
    fn silence_in_the_last_symbols_is_a_stop_and_half_a_turn_is_not() {
        let from_the_17th =
            |gain: f32| measured(|symbol| if symbol < 16 { 1.0 } else { gain }.into());
        assert!(from_the_17th(0.0).has_stopped(1.0));
        assert!(
            !measured(|_| -Complex32::ONE).has_stopped(1.0) && !from_the_17th(0.8).has_stopped(1.0)
        );
    }
}
