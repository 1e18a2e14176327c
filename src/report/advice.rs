//! The words for why a round is not `ok`: the cause, and the fix.

use crate::phy::events::Unreadable;
use crate::phy::symbols::Symptoms;
use crate::receiver::counts::Cause;

pub const SMALL_WEIGHTS: &str =
    "the weights are so small that quantization swamps them: scale them so that the largest is near 1";

/// What a reason may have to mention.
pub struct Circumstances {
    pub receiver: &'static str,
    pub devices: usize,
    pub antennas: usize,
    pub snr_db: f32,
    pub symptoms: Symptoms,
}

pub fn on_counts(
    cause: Cause,
    Circumstances { receiver, devices, antennas, snr_db, symptoms }: Circumstances,
) -> String {
    let is_poor_fit = cause != Cause::UnknownDeviceCount;
    match cause {
        _ if is_poor_fit && symptoms.clipping => "clipping: the samples hit full scale; lower the receive gain".into(),
        _ if is_poor_fit && symptoms.interference => {
            "interference: a burst of it hit the round; try another channel".into()
        }
        Cause::Overloaded => {
            format!(
                "too few antennas: {antennas} cannot separate {devices} devices; add antennas or raise --preamble-length"
            )
        }
        Cause::UnequalWeights => format!(
            "too few antennas for the {receiver} receiver: {antennas} leave the {devices} devices unequally weighted, \
             as unequal powers also do; use the signature receiver"
        ),
        Cause::LowSnr => {
            format!(
                "low SNR: {snr_db:.0} dB is too little to tell the codewords apart; raise the gain or lower --levels"
            )
        }
        Cause::MayHideDevices => format!(
            "low SNR: {devices} devices were heard, and at {snr_db:.0} dB another could go unnoticed; raise the gain or lower --devices"
        ),
        Cause::NotConverged => {
            format!(
                "the {receiver} receiver's counts are not whole, or do not fit the signal; use auto, or more iterations"
            )
        }
        Cause::Residual => {
            "interference, a device with other settings, or a changing channel: the counts leave signal unexplained"
                .into()
        }
        Cause::UnknownDeviceCount => {
            "values that vary so little do not show how many devices sent: use training, or give their exact number"
                .into()
        }
        Cause::DeviceDropped => "a device stopped sending during the round".into(),
        Cause::StatedRisk => format!("the {receiver} receiver expects too many devices on wrong codewords"),
    }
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
