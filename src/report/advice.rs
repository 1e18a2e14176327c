//! The words for why a round is not `ok`: the cause, and the fix.

use super::interference::{InterferingBurst, InterferingTone};
use crate::phy::events::Unreadable;
use crate::phy::symbols::Symptoms;
use crate::receiver::counts::Cause;
use crate::scheme::format::{MOST_TRAINED_DEVICES, is_crowd};

pub const SMALL_WEIGHTS: &str = "the weights are so small that quantization swamps them: scale them so that the largest is near 1";

/// Interference that is weaker than this, against the signal, is not what spoils a round.
const HARMFUL_TONE_DB: f32 = -15.0;
const HARMFUL_BURST_DB: f32 = -6.0;
/// Below this SNR for each device, with the array's gain, noise would spoil a round by itself.
const LOW_DEVICE_SNR_DB: f32 = 3.0;

/// What a reason may have to mention.
pub struct Circumstances {
    pub receiver: &'static str,
    pub devices: usize,
    pub most_devices: usize,
    pub antennas: usize,
    pub snr_db: f32,
    pub has_training: bool,
    pub symptoms: Symptoms,
    pub tones: Vec<InterferingTone>,
    pub bursts: Vec<InterferingBurst>,
    pub has_steady_interferer: bool,
}

impl Circumstances {
    fn interference(&self) -> Option<String> {
        let burst = self
            .bursts
            .iter()
            .map(|burst| burst.level_db)
            .reduce(f32::max)
            .filter(|&level_db| level_db > HARMFUL_BURST_DB);
        let what = match (
            burst,
            self.tones
                .first()
                .filter(|tone| tone.level_db > HARMFUL_TONE_DB),
        ) {
            (Some(level_db), _) => {
                format!("a burst of it, at {level_db:+.0} dB against the signal, hit the round")
            }
            _ if self.symptoms.interference => "a burst of it hit the round".into(),
            (_, Some(tone)) => {
                format!(
                    "a tone at {:+.0} kHz is {:+.0} dB against the signal",
                    tone.offset_hz / 1e3,
                    tone.level_db
                )
            }
            _ if self.has_steady_interferer => {
                "another transmitter is on throughout the round".into()
            }
            _ => return None,
        };
        Some(format!("interference: {what}; try another channel"))
    }
}

pub fn on_counts(cause: Cause, round: &Circumstances) -> String {
    let Circumstances {
        receiver,
        devices,
        most_devices,
        antennas,
        snr_db,
        ..
    } = *round;
    let is_poor_fit = !matches!(cause, Cause::UnknownDeviceCount | Cause::DeviceDropped);
    let is_overrun = is_crowd(most_devices, antennas) && devices > 2 * antennas;
    let is_faint = snr_db + 10.0 * (antennas as f32 / devices as f32).log10() < LOW_DEVICE_SNR_DB;
    let separation = match (round.has_training, most_devices > MOST_TRAINED_DEVICES) {
        (true, _) => "use the signature receiver",
        (false, false) => "send training, which --training-symbols 0 turns off, and use auto",
        (false, true) => "use auto, or add antennas",
    };
    match (cause, round.interference()) {
        (Cause::UnknownDevice | Cause::Residual, _) if is_overrun && !round.symptoms.clipping && !round.symptoms.interference => {
            format!("too few antennas: {antennas} cannot separate {devices} devices or more; add antennas or raise --preamble-length")
        }
        _ if is_poor_fit && round.symptoms.clipping => "clipping: the samples hit full scale; lower the receive gain".into(),
        (Cause::Crowd, _) if !round.symptoms.interference => format!(
            "{}the mean is read from the codewords' energies, and devices are not counted: see std_error, and give --tolerance",
            if is_crowd(devices, antennas) { format!("too few antennas: {antennas} cannot separate {devices} devices, so ") } else { String::new() }
        ),
        (Cause::UnequalWeights, _) => format!(
            "too few antennas for the {receiver} receiver: {antennas} leave the {devices} devices unequally weighted, \
             as unequal powers also do; {separation}"
        ),
        (_, Some(interference)) if is_poor_fit && (round.symptoms.interference || !is_overrun) => interference,
        (Cause::Overloaded, _) if !is_faint => {
            format!("too few antennas: {antennas} cannot separate {devices} devices; add antennas or raise --preamble-length")
        }
        (Cause::LowSnr | Cause::Overloaded, _) => {
            format!("low SNR: {snr_db:.0} dB is too little to tell the codewords apart; raise the gain or lower --levels")
        }
        (Cause::UnknownDevice, _) if !is_faint => {
            "a device was not recognised: it has other settings, or is too far off in time or frequency".into()
        }
        (Cause::MayHideDevices | Cause::UnknownDevice, _) => format!(
            "low SNR: {devices} devices were heard, and at {snr_db:.0} dB another could go unnoticed; raise the gain or lower --devices"
        ),
        (Cause::NotConverged, _) => {
            format!("the {receiver} receiver's counts are not whole, or do not fit the signal; use auto, or more iterations")
        }
        (Cause::Residual | Cause::Crowd, _) => "interference, or a changing channel: the counts leave signal unexplained".into(),
        (Cause::UnknownDeviceCount, _) => {
            "values that vary so little do not show how many devices sent, nor do unequal powers: use training, or give their exact number".into()
        }
        (Cause::DeviceDropped, _) => "a device stopped sending during the round".into(),
        (Cause::StatedRisk, _) => format!("the {receiver} receiver expects too many devices on wrong codewords"),
    }
}

/// `cause` is why the counts are in doubt, if they are.
pub fn on_tolerance(rms_error: f64, tolerance: f64, cause: Option<String>) -> String {
    let cause = cause.unwrap_or_else(|| {
        "quantization alone leaves that; raise --levels or narrow --range".into()
    });
    format!("the expected error, {rms_error:.2e}, is above --tolerance {tolerance}: {cause}")
}

pub fn on_header(why: Unreadable) -> &'static str {
    match why {
        Unreadable::Damaged => {
            "a burst's header was unreadable: low SNR, interference, or devices whose settings differ"
        }
        Unreadable::Unknown => "a burst uses a newer air interface: upgrade aircomp",
        Unreadable::SwappedIq => "I and Q are swapped, or the spectrum is inverted: pass --swap-iq",
    }
}
