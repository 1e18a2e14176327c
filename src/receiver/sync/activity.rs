//! An energy detector: the cue for acquisition's second search.
//!
//! A steady interferer must not trigger it, however loud. So a hop is judged by its innovation: what is left once
//! the strongest direction of the hop before has been nulled, and whatever repeats after 64 samples cancelled.

use num_complex::Complex32;

use super::schmidl_cox::{HOP, SchmidlCox};
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::interleaved::centred;
use crate::dsp::kernels::{correlate, energy};
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::{CARRIERS, Grid};
use crate::receiver::noise::direction::{Direction, cell_powers};
use crate::waveform::ofdm::FFT_SIZE;

/// A rise over the quiet level of less than this (0.8 dB) does not hide a sync.
const MIN_RISE: f64 = 1.2;
/// The quiet level may rise by this in each hop. At 1 MS/s it follows 20 dB more gain within 0.1 s.
const QUIET_RISE: f64 = 1.003;

#[derive(Clone, Default)]
pub struct Activity {
    /// The noise floor by minimum tracking, over all antennas. `None` until a power has been measured.
    quiet_power: Option<f64>,
    /// Whether a second search has measured the noise under the tones. Until then, the quiet level may be theirs.
    is_calibrated: bool,
}

impl Activity {
    /// Takes in the power of the noise, over all antennas.
    pub fn calibrate(&mut self, noise_power: f64) {
        self.is_calibrated = true;
        self.track_minimum(noise_power, 1.0);
    }

    /// quiet ← min(power, rise · quiet). A power of zero stands for missing samples.
    fn track_minimum(&mut self, power: f64, rise: f64) {
        if power > 0.0 {
            let quiet = self
                .quiet_power
                .map_or(power, |quiet| power.min(quiet * rise));
            self.quiet_power = Some(quiet).filter(|quiet| quiet.is_finite());
        }
    }

    /// Whether the newest hop of `schmidl_cox` is active: its innovation stands above the quiet level, or it
    /// repeats as a tone does, and the noise under that has not been measured.
    pub fn observe(&mut self, buffer: &SampleBuffer, schmidl_cox: &SchmidlCox) -> bool {
        let samples = CARRIERS * (buffer.antennas() - 1).max(1);
        // Both the quiet level and this hop may be at the ends of their scatter.
        let ceiling = f64::from(noise_ceiling(1, samples));
        let limit = self
            .quiet_power
            .map(|quiet| quiet * MIN_RISE * ceiling * ceiling);
        let start = schmidl_cox.first_sample(0) + 2 * HOP;
        let mut power = schmidl_cox.energy();
        if limit.is_none_or(|limit| power > limit) && buffer.holds(start, 2 * FFT_SIZE) {
            power = innovation(buffer, start, schmidl_cox);
        } else if limit.is_none() {
            return false;
        }
        self.track_minimum(power, QUIET_RISE);
        let repeats = schmidl_cox.strength(0) > 1.0 - (MIN_RISE * ceiling).recip();
        limit.is_some_and(|limit| power > limit) || (repeats && !self.is_calibrated)
    }
}

/// The power over all antennas that does not repeat in the two hops y₁ and y₂ from `start`:
/// (|y₁|² + |y₂|²)/2 − |y₁ᴴy₂|, with the strongest direction of y₁ nulled in both.
fn innovation(buffer: &SampleBuffer, start: i64, schmidl_cox: &SchmidlCox) -> f64 {
    let antennas = buffer.antennas();
    let mut dc_offsets = schmidl_cox.dc_offsets.get().to_vec();
    dc_offsets.resize(antennas, Complex32::ZERO);
    let unit = schmidl_cox.energy().max(f64::from(f32::MIN_POSITIVE));
    // A row holds the end of a hop, where a signal that has begun in it is sure to be.
    let first = start + HOP - CARRIERS as i64;
    let [mut earlier, mut later] = [first, first + HOP].map(|first| {
        let samples = centred(
            &buffer.slice(first, CARRIERS),
            &dc_offsets,
            unit.sqrt().recip() as f32,
        );
        Grid::of_samples(antennas, &samples)
    });
    if antennas > 1 {
        let direction = Direction::strongest(&earlier, &cell_powers(&earlier), &[]);
        direction.remove_from(&mut earlier);
        Direction::along(&later, direction.steering, &[]).remove_from(&mut later);
    }
    let powers = energy(earlier.rows()) + energy(later.rows());
    let unrepeated = powers.sum() / 2.0 - correlate(later.rows(), earlier.rows()).sum().norm();
    f64::from(unrepeated) * unit / CARRIERS as f64 * antennas as f64 / (antennas - 1).max(1) as f64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};
    use crate::waveform::ofdm::phasor;

    #[test]
    fn a_steady_interferer_is_not_active_and_a_weaker_signal_under_it_is() {
        for (antennas, is_spur) in [(1, true), (2, true), (8, true), (8, false)] {
            let mut rng = seeded(&[64]);
            let mut samples = Vec::new();
            for time in 0..200 * HOP {
                let tone = phasor(0.123 * time as f64);
                let interferer = if is_spur {
                    tone
                } else {
                    complex_normal(&mut rng)
                } * 30.0;
                let signal = complex_normal(&mut rng) * 5.0 * f32::from(time >= 190 * HOP);
                for sign in [1.0, -1.0].into_iter().cycle().take(antennas) {
                    samples.push(interferer + signal * sign + complex_normal(&mut rng));
                }
            }
            let buffer = SampleBuffer::of(antennas, 0, samples);
            let mut schmidl_cox = SchmidlCox::default();
            let mut activity = Activity::default();
            activity.calibrate(antennas as f64);
            let observe = || {
                schmidl_cox
                    .advance(&buffer, false)
                    .then(|| activity.observe(&buffer, &schmidl_cox))
            };
            let first_active = std::iter::from_fn(observe)
                .skip(20)
                .position(|is_active| is_active);
            assert_eq!(first_active, Some(190 - 20), "{antennas} {is_spur}");
        }
    }
}
