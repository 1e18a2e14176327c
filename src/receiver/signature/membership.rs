//! Whether a device could be sending that was not heard. It is asked only where fewer than K were.

use super::model::{Signature, distortion};
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::{CARRIERS, Lanes, db_from_power, median};
use crate::phy::interference::Interference;
use crate::phy::noise::NOISE_MARGIN;
use crate::phy::prefix::PrefixNoise;
use crate::receiver::verdict::Membership;

/// The search finds nine in ten devices whose SNR is this over T√M, as measured on 2 to 64 antennas.
const DETECTION_LIMIT: f32 = 1.5;
/// Before any is heard, devices' powers are taken to scatter by this: ±6 dB, evenly.
const POWER_DEVIATION_DB: f32 = 3.5;
/// The detection limit has to lie so many deviations below the devices that were heard.
const HEADROOM_DEVIATIONS: f32 = 4.0;

/// Whether one more device, of a power like those of the devices heard, could lie below the search's limit.
pub fn below_the_limit(signatures: &[Signature], noise: &Interference) -> Membership {
    let decibels = |power: f32| db_from_power(power.into()) as f32;
    let antennas = signatures[0].channel.mean().len() as f32;
    let symbols = signatures[0].phases.len() as f32;
    let count = signatures.len() as f32;
    let snrs_db: Vec<f32> = signatures.iter().map(|own| decibels(own.snr())).collect();
    let mean_db = snrs_db.iter().sum::<f32>() / count;
    // The prior counts as two more devices. Rayleigh fading on M antennas adds about 19/(M − ½) dB².
    let prior_db2 = POWER_DEVIATION_DB.powi(2) + 19.0 / (antennas - 0.5);
    let scatter_db2: f32 = snrs_db.iter().map(|snr_db| (snr_db - mean_db).powi(2)).sum();
    let deviation_db = ((2.0 * prior_db2 + scatter_db2) / (count + 1.0)).sqrt();
    let faintest_db = mean_db - super::knob("HEADROOM", HEADROOM_DEVIATIONS) * deviation_db;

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

/// What a source means that is on in most cells, as a device is, and is stronger than the devices' own distortion.
/// If it cancels in the `prefix`, it keeps the frame's timing and is one. If not, one may lie along it.
pub fn steady_source(noise: &Interference, prefix: &PrefixNoise, gains: &[f32], signatures: &[Signature]) -> Membership {
    let antennas = gains.len();
    let typical_power = |weights: &[Lanes]| median(bytemuck::cast_slice(weights)).recip();
    let excess = |weights: &[Lanes]| typical_power(weights) - 1.0;
    let power = noise.weights().skip(1).map(excess).sum::<f32>() / antennas as f32;
    if power <= NOISE_MARGIN * (noise_ceiling(antennas, CARRIERS) - 1.0) / antennas as f32 + distortion(signatures) {
        return Membership::Counted;
    }
    let power_gain = gains.iter().map(|gain| gain * gain).sum::<f32>() / antennas as f32;
    if prefix.mean_power * power_gain - 1.0 > power / 2.0 {
        Membership::MayHideBehindInterferer
    } else {
        Membership::UnknownDevice
    }
}
