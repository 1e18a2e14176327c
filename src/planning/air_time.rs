//! How long a round takes, over the air and with the devices taking turns.

use crate::Settings;
use crate::dsp::{CARRIERS, power_from_db};
use crate::phy::ofdm::SYMBOL;
use crate::phy::preamble::{SYNC_SAMPLES, frame_samples};
use crate::scheme::format::Format;

/// How far short of capacity a simple coded link falls.
const CAPACITY_GAP_DB: f64 = 6.0;
/// 64-QAM.
const MAX_BITS_PER_CARRIER: f64 = 6.0;

pub fn over_the_air_s(settings: &Settings, format: &Format) -> f64 {
    frame_samples(format) as f64 / settings.sample_rate
}

/// Each device in turn, at its own power: a sync, its bits, and a symbol of silence.
pub fn one_at_a_time_s(settings: &Settings, format: &Format) -> f64 {
    let snr = power_from_db(settings.snr_db - CAPACITY_GAP_DB) * settings.antennas as f64
        / settings.devices as f64;
    let bits_per_symbol =
        CARRIERS as f64 * snr.ln_1p().min(MAX_BITS_PER_CARRIER * 2f64.ln()) / 2f64.ln();
    let symbols =
        (format.slots() as f64 * (format.codebook.levels as f64).log2() / bits_per_symbol).ceil()
            + 1.0;
    settings.devices as f64 * (SYNC_SAMPLES as f64 + symbols * SYMBOL as f64) / settings.sample_rate
}
