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

/// Whether many samples share the highest magnitude.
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
    at_peak as usize > MIN_CLIPPED
}
