//! Whether the noise holds a device that was not recognised. It is asked only where fewer than K were heard.

use super::model::{Signature, distortion};
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::{CARRIERS, Lanes, mean, mean_square, median};
use crate::receiver::noise::interference::Interference;
use crate::receiver::noise::levels::NOISE_MARGIN;
use crate::receiver::noise::prefix::PrefixNoise;

/// Looks for a source that is on in most cells, as a device is, and above the devices' own distortion.
/// If it cancels in the cyclic `prefix`, it has the frame's timing and is a device. If not, it is an interferer.
pub fn holds_a_device(
    noise: &Interference,
    prefix: &PrefixNoise,
    gains: &[f32],
    signatures: &[Signature],
) -> bool {
    let antennas = gains.len();
    let typical_power = |weights: &[Lanes]| median(bytemuck::cast_slice(weights)).recip();
    let excess = |weights: &[Lanes]| typical_power(weights) - 1.0;
    let power = noise.weights().skip(1).map(excess).sum::<f32>() / antennas as f32;
    let by_chance = NOISE_MARGIN * (noise_ceiling(antennas, CARRIERS) - 1.0) / antennas as f32;
    // The prefix shows all of an interferer's power and none of a device's, so the threshold lies halfway.
    let is_interferer = || mean(&prefix.powers) * mean_square(gains) - 1.0 > power / 2.0;
    power > by_chance + distortion(signatures) && !is_interferer()
}
