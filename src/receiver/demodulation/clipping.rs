//! Tells whether a converter has clipped.

use std::borrow::Cow;
use std::ops::Range;

use num_complex::Complex32;

use crate::Result;
use crate::dsp::simd::vectorized;
use crate::receiver::sync::uplink::SegmentSamples;

/// Samples within this of the highest count as being at a rail. Gaussian ones hardly ever come so near.
const RAIL_SHARE: f32 = 0.999;
/// More than this at a rail is clipping: a wide margin over the one or two that noise alone puts there.
const MIN_CLIPPED: usize = 16;
/// Antenna samples that are looked at, in each of a few stretches of a segment.
const STRETCH_SAMPLES: usize = 1024;
const STRETCHES: usize = 4;
/// With a lower peak, the converter's steps are within 25 dB of the signal.
const MIN_STEPS: f32 = 16.0;

/// Judged from a few stretches of `extent`.
pub fn is_clipped(samples: &SegmentSamples, extent: Range<i64>) -> Result<bool> {
    let spacing = (extent.end - extent.start) as usize / STRETCHES;
    let length = (STRETCH_SAMPLES / samples.antennas()).clamp(1, spacing);
    let stretch =
        |index: usize| samples.look_back(extent.end - (index * spacing + length) as i64, length);
    Ok(has_rails(
        &(0..STRETCHES).map(stretch).collect::<Result<Vec<_>>>()?,
    ))
}

/// Many samples have to share the highest magnitude, which is quick to rule out.
fn has_rails(stretches: &[Cow<[Complex32]>]) -> bool {
    let stretches = || {
        stretches
            .iter()
            .map(|samples| bytemuck::cast_slice::<_, u32>(samples))
    };
    let mut peak = 0;
    let mut at_peak = 0;
    vectorized! {
        // Without its sign, a float's bits order as its magnitude does.
        for parts in stretches() {
            peak = parts.iter().fold(peak, |peak, part| peak.max(part << 1));
        }
        let near_peak = (f32::from_bits(peak >> 1) * RAIL_SHARE).to_bits() << 1;
        for parts in stretches() {
            at_peak += parts.iter().map(|part| u32::from(part << 1 >= near_peak)).sum::<u32>();
        }
    }
    let mut rails = Rails::default();
    at_peak as usize > MIN_CLIPPED && {
        stretches()
            .flat_map(bytemuck::cast_slice)
            .for_each(|&sample| rails.add(sample));
        rails.clipped() > 0
    }
}

/// The outermost values of I and Q, at either end.
///
/// Whole numbers share their peak too, but there are fewer at each step outwards. At a rail, all that lay beyond piles up.
#[derive(Clone, Default)]
pub struct Rails([Edge; 2]);

/// The highest value and the next, each with how often it came.
#[derive(Clone)]
struct Edge {
    outer: (f32, usize),
    inner: (f32, usize),
}

impl Default for Edge {
    fn default() -> Self {
        Self {
            outer: (f32::MIN, 0),
            inner: (f32::MIN, 0),
        }
    }
}

impl Edge {
    fn add(&mut self, value: f32) {
        if value < self.inner.0 {
            return;
        }
        if (value - self.outer.0).abs() <= (1.0 - RAIL_SHARE) * value.abs() {
            self.outer = (value.max(self.outer.0), self.outer.1 + 1);
        } else if value > self.outer.0 {
            self.inner = std::mem::replace(&mut self.outer, (value, 1));
        } else {
            self.inner = (
                value,
                if value == self.inner.0 {
                    self.inner.1 + 1
                } else {
                    1
                },
            );
        }
    }

    fn is_rail(&self) -> bool {
        self.outer.0 != 0.0 && self.outer.1 > 2 * self.inner.1
    }
}

impl Rails {
    pub fn add(&mut self, sample: Complex32) {
        for part in [sample.re, sample.im] {
            self.0[0].add(part);
            self.0[1].add(-part);
        }
    }

    /// The largest magnitude.
    pub fn peak(&self) -> f32 {
        self.0[0].outer.0.max(self.0[1].outer.0).max(0.0)
    }

    /// How many values lay at a rail.
    pub fn clipped(&self) -> usize {
        let rails = self.0.iter().filter(|edge| edge.is_rail());
        Some(rails.map(|edge| edge.outer.1).sum())
            .filter(|&count| count > MIN_CLIPPED)
            .unwrap_or(0)
    }

    /// Whether the values are whole steps, and the peak only a few of them.
    pub fn is_coarse(&self) -> bool {
        let is_stepped = |edge: &Edge| {
            edge.inner.1 > 1 && MIN_STEPS * (edge.outer.0 - edge.inner.0) > self.peak()
        };
        self.0.iter().all(is_stepped) && self.clipped() == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};

    #[test]
    fn eight_bits_clip_at_their_rails_and_not_at_a_weak_peak() {
        for (deviation_steps, is_clipped, is_coarse) in [
            (0.3, false, true),
            (1.2, false, true),
            (20.0, false, false),
            (80.0, true, false),
        ] {
            let mut rng = seeded(&[1]);
            let step = |part: f32| {
                (part * deviation_steps * 2f32.sqrt())
                    .round()
                    .clamp(-128.0, 127.0)
                    / 128.0
            };
            let samples = (0..4096).map(|_| complex_normal(&mut rng));
            let samples = Vec::from_iter(
                samples.map(|sample| Complex32::new(step(sample.re), step(sample.im))),
            );
            let mut rails = Rails::default();
            samples.iter().for_each(|&sample| rails.add(sample));
            assert_eq!(
                (has_rails(&[samples.into()]), rails.is_coarse()),
                (is_clipped, is_coarse),
                "{deviation_steps}"
            );
        }
    }
}
