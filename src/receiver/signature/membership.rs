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
    let power = noise.weights.lines().skip(1).map(excess).sum::<f32>() / antennas as f32;
    let by_chance = NOISE_MARGIN * (noise_ceiling(antennas, CARRIERS) - 1.0) / antennas as f32;
    // The prefix shows all of an interferer's power and none of a device's, so the threshold lies halfway.
    let is_interferer = || mean(&prefix.powers) * mean_square(gains) - 1.0 > power / 2.0;
    power > by_chance + distortion(signatures) && !is_interferer()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::seeded;
    use crate::receiver::noise::decomposition::estimate;
    use crate::receiver::noise::interference::tests::{add_source, noise};

    #[test]
    fn a_steady_source_is_a_device_only_if_the_prefix_cancels_it() {
        let mut rng = seeded(&[100]);
        let mut grid = noise(4, &mut rng);
        add_source(&mut grid, &mut rng, |_, _| true);
        let is_device = |prefix_power: f32| {
            let prefix = PrefixNoise {
                powers: vec![prefix_power; 26],
                ..PrefixNoise::default()
            };
            holds_a_device(&estimate(&grid), &prefix, &[1.0; 4], &[])
        };
        assert!(is_device(1.0) && !is_device(901.0));
    }
}
