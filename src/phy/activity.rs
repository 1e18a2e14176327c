//! Whether something new is on the air: the cue for the second search.
//!
//! A steady interferer is not new, however loud. So a hop is judged by its innovation: what is left once
//! the strongest direction of the hop before has been nulled, and whatever repeats after 64 samples cancelled.

use num_complex::Complex32;

use super::ofdm::FFT_SIZE;
use super::schmidl_cox::{HOP, SchmidlCox, correlation_and_energy};
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::interleaved::{centred, principal_direction, project_out, total_energy};
use crate::dsp::sample_buffer::SampleBuffer;

/// Anything weaker than this over the quiet level does not hide a sync.
const MIN_RISE: f64 = 1.2;
/// The quiet level is let rise by this in each hop, which follows a change of gain within 0.1 s.
const QUIET_RISE: f64 = 1.003;

#[derive(Clone)]
pub struct Activity {
    /// The least power of late, over all antennas.
    quiet_power: f64,
    /// Whether a second search has measured the noise under the tones. Until then, the quiet level may be theirs.
    is_calibrated: bool,
}

impl Default for Activity {
    fn default() -> Self {
        Self {
            quiet_power: f64::INFINITY,
            is_calibrated: false,
        }
    }
}

impl Activity {
    /// Takes in the power of the noise, over all antennas.
    pub fn calibrate(&mut self, noise_power: f64) {
        self.is_calibrated = true;
        if noise_power > 0.0 {
            self.quiet_power = self.quiet_power.min(noise_power);
        }
    }

    /// Whether the newest hop of `repetition` holds something new.
    pub fn observe(&mut self, buffer: &SampleBuffer, repetition: &SchmidlCox) -> bool {
        let samples = FFT_SIZE * (buffer.antennas() - 1).max(1);
        // Both the quiet level and this hop may be at the ends of their scatter.
        let ceiling = f64::from(noise_ceiling(1, samples));
        let limit = self.quiet_power * MIN_RISE * ceiling * ceiling;
        let start = repetition.first_sample(0) + 2 * HOP;
        let mut power = repetition.energy();
        if (power > limit || limit.is_infinite()) && buffer.holds(start, 2 * FFT_SIZE) {
            power = innovation(buffer, start, repetition.dc_offsets.get());
        } else if limit.is_infinite() {
            return false;
        }
        if power > 0.0 {
            self.quiet_power = power.min(self.quiet_power * QUIET_RISE);
        }
        let repeats = repetition.strength(0) > 1.0 - (MIN_RISE * ceiling).recip();
        power > limit || (repeats && !self.is_calibrated)
    }
}

/// Over all antennas, of the second of the two hops from `start`.
fn innovation(buffer: &SampleBuffer, start: i64, dc_offsets: &[Complex32]) -> f64 {
    let antennas = buffer.antennas();
    let mut dc_offsets = dc_offsets.to_vec();
    dc_offsets.resize(antennas, Complex32::ZERO);
    let mut samples = centred(&buffer.slice(start, 2 * FFT_SIZE), &dc_offsets, 1.0);
    if antennas > 1 {
        let direction = principal_direction(&samples[..FFT_SIZE * antennas], antennas);
        project_out(&mut samples, &direction);
    }
    let (earlier, later) = samples.split_at(FFT_SIZE * antennas);
    let (correlation, energy) = correlation_and_energy(later, earlier);
    let unrepeated = (energy + total_energy(earlier)) / 2.0 - correlation.norm();
    unrepeated / FFT_SIZE as f64 * antennas as f64 / (antennas - 1).max(1) as f64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};
    use crate::phy::ofdm::phasor;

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
            let mut repetition = SchmidlCox::default();
            let mut activity = Activity::default();
            activity.calibrate(antennas as f64);
            let observe = || {
                repetition
                    .advance(&buffer, false)
                    .then(|| activity.observe(&buffer, &repetition))
            };
            let first_active = std::iter::from_fn(observe)
                .skip(20)
                .position(|is_active| is_active);
            assert_eq!(first_active, Some(190 - 20), "{antennas} {is_spur}");
        }
    }
}
