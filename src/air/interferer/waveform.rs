//! What an interferer sends: a signal brought to the simulated band, and to unit power while it is on.

use std::sync::LazyLock;

use ndarray::Array1;
use num_complex::Complex32;

use crate::dsp::interpolator::windowed_sinc;
use crate::dsp::random::stable_hash;
use crate::waveform::ofdm::rotate;

/// Of a signal before resampling, and after it. That is 16 s at 1 MS/s, and 128 MiB.
pub const MAX_SAMPLES: usize = 1 << 24;
/// The filter's reach to either side, in zero crossings.
const FILTER_REACH: usize = 16;
/// Entries of its table for each zero crossing. The nearest one errs by under −60 dB.
const FILTER_PHASES: usize = 1024;
/// An offset must leave so much of the narrower of the two bands within the other.
const MIN_OVERLAP: f64 = 0.05;
/// Power is averaged over so many samples to tell on from off: fewer than any packet has, and enough to smooth noise.
const BLOCK_SAMPLES: usize = 16;
/// A block is on if it is within 10 dB of the power at which the energy comes.
const MIN_ON_SHARE: f64 = 0.1;

static FILTER: LazyLock<Vec<f32>> = LazyLock::new(|| {
    let distances = (0..=FILTER_REACH * FILTER_PHASES).map(|n| n as f64 / FILTER_PHASES as f64);
    distances
        .map(|distance| windowed_sinc(distance, FILTER_REACH as f64) as f32)
        .collect()
});

#[derive(Debug, PartialEq)]
pub struct Waveform {
    /// A hash of the signal that it was made from, and of that signal's rate.
    pub digest: u64,
    samples: Array1<Complex32>,
}

impl Waveform {
    /// `signal` was sampled at `rate_hz`, and is to be centred on `offset_hz`.
    pub fn new(
        signal: Vec<Complex32>,
        rate_hz: f64,
        offset_hz: f64,
        sample_rate_hz: f64,
    ) -> Result<Self, String> {
        if !signal.iter().all(|sample| sample.is_finite()) {
            return Err("it holds NaN or infinity: set those samples to 0".into());
        }
        let bits = signal
            .iter()
            .map(|sample| u64::from(sample.re.to_bits()) << 32 | u64::from(sample.im.to_bits()));
        let digest = stable_hash(bits.chain([rate_hz.to_bits()]));
        let mut samples = retune(signal, rate_hz / sample_rate_hz, offset_hz / sample_rate_hz)?;
        let scale = power_while_on(&samples).sqrt().recip() as f32;
        if !scale.is_normal() {
            return Err(
                "it is empty or silent, so it has no level: give one that holds a signal".into(),
            );
        }
        samples.iter_mut().for_each(|sample| *sample *= scale);
        Ok(Self {
            digest,
            samples: samples.into(),
        })
    }

    pub fn period_samples(&self) -> i64 {
        self.samples.len() as i64
    }

    /// `count` samples of its endless repetition.
    pub fn repeated(&self, first: i64, count: usize) -> Vec<Complex32> {
        let first = first.rem_euclid(self.period_samples()) as usize;
        (first..first + count)
            .map(|index| self.samples[index % self.samples.len()])
            .collect()
    }
}

/// Keeps the part of `signal` that the offset leaves within the simulated band, so that nothing aliases.
/// `ratio` is its rate over the simulation's, and frequencies are in cycles per simulated sample.
fn retune(
    mut signal: Vec<Complex32>,
    ratio: f64,
    offset_cycles: f64,
) -> Result<Vec<Complex32>, String> {
    if ratio == 1.0 && offset_cycles == 0.0 {
        return Ok(signal);
    }
    let low = (offset_cycles - ratio / 2.0).max(-0.5);
    let high = (offset_cycles + ratio / 2.0).min(0.5);
    if high - low < MIN_OVERLAP * ratio.min(1.0) {
        return Err(
            "its offset puts it outside the simulated band: give a smaller offset_hz".into(),
        );
    }
    let centre = (low + high) / 2.0;
    rotate(&mut signal, 1, 0.0, (offset_cycles - centre) / ratio);
    let crossings_per_input = (high - low) / ratio;
    let reach = FILTER_REACH as f64 / crossings_per_input;
    let filtered = |output: usize| {
        let position = output as f64 * ratio;
        let first = (position - reach).ceil() as usize;
        let end = signal.len().min((position + reach) as usize + 1);
        let weighted = (first..end).map(|input| {
            let crossings = (input as f64 - position).abs() * crossings_per_input;
            signal[input] * FILTER[(crossings * FILTER_PHASES as f64 + 0.5) as usize]
        });
        weighted.sum::<Complex32>() * crossings_per_input as f32
    };
    let count = MAX_SAMPLES.min((signal.len() as f64 / ratio) as usize);
    let mut samples: Vec<Complex32> = (0..count).map(filtered).collect();
    rotate(&mut samples, 1, 0.0, centre);
    Ok(samples)
}

/// The mean power of the blocks that are on. The reference is Σp²/Σp, which neither silence nor a noise floor moves much.
fn power_while_on(samples: &[Complex32]) -> f64 {
    let power = |block: &[Complex32]| {
        let squares = block
            .iter()
            .map(|sample| f64::from(sample.re).powi(2) + f64::from(sample.im).powi(2));
        squares.sum::<f64>() / block.len() as f64
    };
    let mut powers: Vec<f64> = samples.chunks(BLOCK_SAMPLES).map(power).collect();
    let reference = powers.iter().map(|p| p * p).sum::<f64>() / powers.iter().sum::<f64>();
    powers.retain(|&power| power > MIN_ON_SHARE * reference);
    powers.iter().sum::<f64>() / powers.len() as f64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};
    use crate::waveform::ofdm::phasor;

    #[test]
    fn the_level_is_that_of_the_packets_whatever_lies_between_them() {
        let mut rng = seeded(&[1]);
        for floor in [0.0, 0.003] {
            let amplitude = |time: usize| if time % 20_000 < 1000 { 0.1 } else { floor };
            let signal = (0..100_000).map(|time| complex_normal(&mut rng) * amplitude(time));
            let packet = Waveform::new(signal.collect(), 1e6, 0.0, 1e6)
                .unwrap()
                .repeated(-100_000, 1000);
            let power = packet.iter().map(Complex32::norm_sqr).sum::<f32>() / 1000.0;
            assert!((power - 1.0).abs() < 0.1, "{power}");
        }
        for signal in [vec![], vec![Complex32::ZERO; 99], vec![f32::NAN.into()]] {
            assert!(Waveform::new(signal, 2e6, 0.0, 1e6).is_err());
        }
    }

    #[test]
    fn a_tone_lands_at_its_offset_and_one_beyond_the_band_does_not_alias() {
        for (rate_hz, tones_hz, offset_hz) in [
            (3.7e6, &[-0.9e6, 0.2e6][..], 1e6),
            (1e6, &[-0.2e6, 0.35e6], 0.3e6),
            (0.25e6, &[0.05e6], 0.05e6),
        ] {
            let sample = |time: i32| {
                let tones = tones_hz
                    .iter()
                    .map(|hz| phasor(hz / rate_hz * f64::from(time)));
                tones.sum()
            };
            let waveform =
                Waveform::new((0..20_000).map(sample).collect(), rate_hz, offset_hz, 1e6);
            for (time, sample) in (1000..).zip(waveform.unwrap().repeated(1000, 1000)) {
                assert!(
                    (sample - phasor(0.1 * f64::from(time))).norm() < 0.01,
                    "{rate_hz}"
                );
            }
        }
        assert!(Waveform::new(vec![Complex32::ONE; 99], 1e6, 1e6, 1e6).is_err());
    }
}
