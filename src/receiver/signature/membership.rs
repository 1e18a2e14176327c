//! Whether a device could be sending that was not heard. It is asked only where fewer than K were.

use super::model::{Signature, distortion};
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::{CARRIERS, Lanes, db_from_power, mean, mean_square, median};
use crate::phy::interference::Interference;
use crate::phy::noise::NOISE_MARGIN;
use crate::phy::prefix::PrefixNoise;
use crate::receiver::POWER_SPREAD_DB;
use crate::receiver::verdict::Membership;

/// The search finds a device down to an SNR of this / (T√M), where its sign pattern scores about twice the threshold.
const DETECTION_LIMIT: f32 = 1.5;
/// The detection limit has to lie so many deviations below the devices heard. A Gaussian goes that low once in 30,000.
const HEADROOM_DEVIATIONS: f32 = 4.0;

/// Whether one more device, of a power like those of the devices heard, could lie below the search's limit.
pub fn below_the_limit(signatures: &[Signature], noise: &Interference) -> Membership {
    let decibels = |power: f32| db_from_power(power.into()) as f32;
    let antennas = signatures[0].channel.mean().len() as f32;
    let symbols = signatures[0].phases.len() as f32;
    let count = signatures.len() as f32;
    let snrs_db: Vec<f32> = signatures.iter().map(|own| decibels(own.snr())).collect();
    let mean_db = mean(&snrs_db);
    // The prior variance, x²/3 for ±x dB, weighs as much as two devices.
    // Rayleigh fading on M antennas adds about 19/(M − ½) dB².
    let prior_db2 = POWER_SPREAD_DB.powi(2) / 3.0 + 19.0 / (antennas - 0.5);
    let scatter_db2: f32 = snrs_db
        .iter()
        .map(|snr_db| (snr_db - mean_db).powi(2))
        .sum();
    let deviation_db = ((2.0 * prior_db2 + scatter_db2) / (count + 1.0)).sqrt();
    let faintest_db = mean_db - HEADROOM_DEVIATIONS * deviation_db;

    let limit_db = decibels(DETECTION_LIMIT / (symbols * antennas.sqrt()));
    let mean_weight = |weights: &[Lanes]| Lanes::total(weights.iter().copied()).mean() / symbols;
    let min_weight = noise.weights().map(mean_weight).fold(1.0, f32::min);
    if faintest_db < limit_db {
        Membership::MayHideWeak
    } else if faintest_db + decibels(min_weight) < limit_db {
        Membership::MayHideBehindInterferer
    } else {
        Membership::Counted
    }
}

/// Looks in the noise for a source that is on in most cells, as a device is, and above the devices' own distortion.
/// If it cancels in the cyclic `prefix`, it has the frame's timing and is a device.
/// If not, it is an interferer, which may hide one.
pub fn steady_source(
    noise: &Interference,
    prefix: &PrefixNoise,
    gains: &[f32],
    signatures: &[Signature],
) -> Membership {
    let antennas = gains.len();
    let typical_power = |weights: &[Lanes]| median(bytemuck::cast_slice(weights)).recip();
    let excess = |weights: &[Lanes]| typical_power(weights) - 1.0;
    let power = noise.weights().skip(1).map(excess).sum::<f32>() / antennas as f32;
    if power
        <= NOISE_MARGIN * (noise_ceiling(antennas, CARRIERS) - 1.0) / antennas as f32
            + distortion(signatures)
    {
        return Membership::Counted;
    }
    let power_gain = mean_square(gains);
    // The prefix shows all of an interferer's power and none of a device's, so the threshold lies halfway.
    if mean(&prefix.powers) * power_gain - 1.0 > power / 2.0 {
        Membership::MayHideBehindInterferer
    } else {
        Membership::UnknownDevice
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::power_from_db;
    use crate::dsp::random::seeded;
    use crate::phy::interference::Beam;
    use crate::receiver::signature::model::tests::flat;

    fn heard(snrs_db: &[f64]) -> Vec<Signature> {
        let mut rng = seeded(&[68]);
        let channel = |&snr_db: &f64| flat(8, power_from_db(snr_db).sqrt() as f32, &mut rng);
        snrs_db
            .iter()
            .map(channel)
            .map(|channel| Signature::new(channel, 0.0, 24))
            .collect()
    }

    /// One direction with this weight in so many of 24 symbols.
    fn beam(weight: f32, symbols: usize) -> Interference {
        let weights =
            (0..24).map(|symbol| Lanes::splat(if symbol < symbols { weight } else { 1.0 }));
        Interference {
            beams: vec![Beam {
                steering: Vec::new(),
                weights: weights.collect(),
            }],
            rest: vec![Lanes::splat(1.0); 24],
        }
    }

    #[test]
    fn a_device_may_hide_where_powers_reach_down_to_the_limit_or_along_an_interferer_that_never_rests()
     {
        let even = heard(&[16.0, 13.0, 11.0, 8.0, 6.0]);
        let white = Interference::default();
        assert_eq!(below_the_limit(&even, &white), Membership::Counted);
        assert_eq!(
            below_the_limit(&heard(&[19.0, 12.0, 3.0, -4.0]), &white),
            Membership::MayHideWeak
        );
        assert_eq!(below_the_limit(&even, &beam(1e-4, 6)), Membership::Counted);
        assert_eq!(
            below_the_limit(&even, &beam(1e-4, 24)),
            Membership::MayHideBehindInterferer
        );
    }

    #[test]
    fn a_steady_source_is_a_device_if_it_cancels_in_the_prefix() {
        let source = |noise: &Interference, prefix_power: f32| {
            let prefix = PrefixNoise {
                powers: vec![prefix_power; 24],
                ..PrefixNoise::default()
            };
            steady_source(noise, &prefix, &[1.0; 8], &heard(&[12.0, 10.0]))
        };
        assert_eq!(
            source(&beam(1.0 / 80.0, 24), 1.0),
            Membership::UnknownDevice
        );
        assert_eq!(
            source(&beam(1.0 / 80.0, 24), 11.0),
            Membership::MayHideBehindInterferer
        );
        assert_eq!(source(&beam(1.0 / 80.0, 6), 3.0), Membership::Counted);
    }
}
