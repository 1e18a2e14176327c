//! Band-limited interpolation between samples, for fractional delays and clock offsets.

use std::f64::consts::PI;
use std::sync::LazyLock;

use num_complex::Complex32;

use super::simd::vectorized;

/// The waveform fills three quarters of its band, which leaves 16 taps an error below −40 dB.
const TAPS: usize = 16;
const PHASES: usize = 2048;
/// How far a sample's influence reaches on either side.
pub const REACH: usize = TAPS / 2;

/// A sinc under a three-term cosine taper, `reach` samples to either side.
pub fn windowed_sinc(distance: f64, reach: f64) -> f64 {
    if distance.abs() >= reach {
        return 0.0;
    }
    let angle = PI * distance / reach;
    let sinc = if distance.fract() == 0.0 {
        f64::from(distance == 0.0)
    } else {
        (PI * distance).sin() / (PI * distance)
    };
    sinc * (0.46 + 0.5 * angle.cos() + 0.04 * (2.0 * angle).cos())
}

/// Each tap twice over, for I and for Q, so that the sum is over plain floats.
static TABLE: LazyLock<Vec<[f32; 2 * TAPS]>> = LazyLock::new(|| {
    let tap = |phase: usize, tap: usize| {
        windowed_sinc(
            (tap + 1) as f64 - REACH as f64 - phase as f64 / PHASES as f64,
            REACH as f64,
        ) as f32
    };
    (0..PHASES)
        .map(|phase| std::array::from_fn(|index| tap(phase, index / 2)))
        .collect()
});

/// `count` values of `samples` at positions `first`, `first + step`, …; zero outside it.
pub fn interpolate(samples: &[Complex32], first: f64, step: f64, count: usize) -> Vec<Complex32> {
    let oldest = first.floor() as i64 + 1 - REACH as i64;
    let sample = |index: i64| {
        usize::try_from(index)
            .ok()
            .and_then(|index| samples.get(index))
            .copied()
            .unwrap_or_default()
    };
    let padded: Vec<Complex32> = (oldest..)
        .take((count as f64 * step) as usize + TAPS + 2)
        .map(sample)
        .collect();
    let table = &TABLE[..];
    let parts: &[f32] = bytemuck::cast_slice(&padded);
    let first_phase = (first - first.floor()) * PHASES as f64 + 0.5;
    let mut values = vec![Complex32::ZERO; count];
    vectorized! {
        for (index, value) in (0u32..).zip(&mut values) {
            let position = (first_phase + f64::from(index) * step * PHASES as f64) as i64 as usize;
            let near = &parts[position / PHASES * 2..][..2 * TAPS];
            let mut sums = [0.0f32; 8];
            for (parts, taps) in near.as_chunks::<8>().0.iter().zip(table[position % PHASES].as_chunks::<8>().0) {
                for lane in 0..8 {
                    sums[lane] += parts[lane] * taps[lane];
                }
            }
            *value = Complex32::new((sums[0] + sums[4]) + (sums[2] + sums[6]), (sums[1] + sums[5]) + (sums[3] + sums[7]));
        }
    }
    values
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::waveform::ofdm::phasor;

    #[test]
    fn a_tone_on_any_subcarrier_is_reproduced_between_its_samples() {
        for carrier in [1.0, -9.0, 17.0, 24.0] {
            let samples: Vec<Complex32> = (0..200)
                .map(|time| phasor(carrier / 64.0 * f64::from(time)))
                .collect();
            for (index, value) in interpolate(&samples, 20.3, 1.013, 100)
                .into_iter()
                .enumerate()
            {
                assert!(
                    (value - phasor(carrier / 64.0 * (20.3 + 1.013 * index as f64))).norm() < 0.01
                );
            }
        }
    }
}
