//! The words for why a round is not `ok`: the cause, and the fix.

use super::interference::InterferingTone;
use crate::receiver::trust::verdict::{Limit, Membership, Misfit};
use crate::waveform::format::{Alphabet, MAX_TRAINED_DEVICES, is_crowd};
use crate::waveform::header::Unreadable;
use crate::wording::{
    CLAMP, DEVICES, KEYED, LEVELS, MIN_DEVICES, PREAMBLE_LENGTH, RANGE, SAMPLE_RATE, SWAP_IQ,
    TOLERANCE, TRAINING_SYMBOLS,
};

pub const SMALL_WEIGHTS: &str = "the weights are so small that quantization swamps them: scale them so that the largest is near 1";

/// Less than this is within the error of its estimate.
const HARMFUL_LATE_SHARE: f32 = 0.05;
/// Interference that is weaker than this, against the signal, is not what spoils a round.
const HARMFUL_TONE_DB: f32 = -15.0;
const HARMFUL_INTERFERER_DB: f32 = -6.0;
/// Below this SNR for each device, with the array's gain, noise would spoil a round by itself.
const LOW_DEVICE_SNR_DB: f32 = 3.0;

/// What a reason may have to mention.
pub struct Circumstances {
    pub receiver: &'static str,
    pub devices: usize,
    pub max_devices: usize,
    pub antennas: usize,
    pub snr_db: f32,
    pub has_training: bool,
    /// Whether keyed codewords could be used, and are not.
    pub may_key: bool,
    /// A model's frames have a fixed Q.
    pub is_model: bool,
    pub is_clipped: bool,
    /// The share of the signal that comes after the prefix.
    pub late_share: f32,
    /// The strongest interferer that the prefixes show, at its loudest, against the signal.
    pub interferer_db: f32,
    pub tones: Vec<InterferingTone>,
}

fn on_movement() -> String {
    format!(
        "movement: the channels change too quickly to be followed; lower {PREAMBLE_LENGTH}, or raise {SAMPLE_RATE}"
    )
}

impl Circumstances {
    /// What in the samples explains a poor fit, whatever the receiver blames.
    fn disturbance(&self) -> Option<String> {
        let tone = self
            .tones
            .first()
            .filter(|tone| tone.level_db > HARMFUL_TONE_DB && !self.is_overrun());
        let what = match tone {
            _ if self.is_clipped => {
                return Some("clipping: the samples hit full scale; lower the receive gain".into());
            }
            // Echoes show as an interferer too, but as one that is weaker than the signal.
            None if self.has_long_echoes() && self.interferer_db < 0.0 => {
                return Some(format!(
                    "long echoes: {:.0}% of the signal comes after the cyclic prefix, or devices are that far apart in time; lower {SAMPLE_RATE}",
                    100.0 * self.late_share
                ));
            }
            _ if self.interferer_db > HARMFUL_INTERFERER_DB => {
                format!(
                    "another transmitter, at up to {:+.0} dB against the signal, hit the round",
                    self.interferer_db
                )
            }
            Some(InterferingTone {
                offset_hz,
                level_db,
            }) => {
                format!(
                    "a tone at {:+.0} kHz is {level_db:+.0} dB against the signal",
                    offset_hz / 1e3
                )
            }
            None => return None,
        };
        Some(format!("interference: {what}; try another channel"))
    }

    /// What is late acts as noise. It is the cause where it could make up much of the noise that was measured.
    fn has_long_echoes(&self) -> bool {
        self.late_share > HARMFUL_LATE_SHARE && 10.0 * self.late_share.log10() + self.snr_db > -6.0
    }

    fn is_overrun(&self) -> bool {
        is_crowd(self.max_devices, self.antennas) && self.devices > 2 * self.antennas
    }

    fn is_faint(&self) -> bool {
        self.snr_db + 10.0 * (self.antennas as f32 / self.devices as f32).log10()
            < LOW_DEVICE_SNR_DB
    }

    fn too_few_antennas(&self, or_more: &str) -> String {
        let Self {
            antennas, devices, ..
        } = self;
        format!(
            "too few antennas: {antennas} cannot separate {devices} devices{or_more}; {}add antennas or raise {PREAMBLE_LENGTH}",
            if self.may_key {
                format!("use {KEYED}, ")
            } else {
                String::new()
            }
        )
    }
}

pub fn on_loss(limit: Limit, round: &Circumstances) -> String {
    let Circumstances {
        receiver,
        devices,
        antennas,
        snr_db,
        ..
    } = *round;
    let separation = match (round.has_training, round.max_devices > MAX_TRAINED_DEVICES) {
        (true, _) => "use the signature receiver".into(),
        (false, false) => format!(
            "send training, which {} turns off, and use auto",
            TRAINING_SYMBOLS.at(0)
        ),
        (false, true) => "use auto, or add antennas".into(),
    };
    match (limit, round.disturbance()) {
        (_, Some(clipping)) if round.is_clipped => clipping,
        (Limit::Crowd, _) => format!(
            "{}the mean is read from the codewords' energies, and devices are not counted: see std_error, and give {TOLERANCE}{}",
            if is_crowd(devices, antennas) {
                format!("too few antennas: {antennas} cannot separate {devices} devices, so ")
            } else {
                String::new()
            },
            if round.may_key {
                format!(", or use {KEYED}")
            } else {
                String::new()
            }
        ),
        (Limit::UnequalWeights, _) => format!(
            "too few antennas for the {receiver} receiver: {antennas} leave the {devices} devices unequally weighted, \
             as unequal powers also do; {separation}"
        ),
        (Limit::Unkeyed, _) => format!(
            "too many devices agree: with one codebook for all, {antennas} antennas cannot pin down which of {devices} sent what; use {KEYED}"
        ),
        (_, Some(interference)) => interference,
        (Limit::Overloaded, _) if !round.is_faint() => round.too_few_antennas(""),
        (Limit::Residual, _) if round.is_overrun() => round.too_few_antennas(" or more"),
        (Limit::LowSnr | Limit::Overloaded, _) => {
            let other_fix = if round.is_model {
                PREAMBLE_LENGTH.to_string()
            } else {
                format!("lower {LEVELS}")
            };
            format!(
                "low SNR: {snr_db:.0} dB is too little to tell the codewords apart; raise the gain or {other_fix}"
            )
        }
        (Limit::Movement, _) => on_movement(),
        (Limit::NotConverged, _) => {
            format!(
                "the {receiver} receiver's counts are not whole, or do not fit the signal; use auto, or more iterations"
            )
        }
        (Limit::Residual, _) => {
            "interference, or a changing channel: the counts leave signal unexplained".into()
        }
        (Limit::StatedRisk, _) => {
            format!("the {receiver} receiver expects too many devices on wrong codewords")
        }
    }
}

pub fn on_misfit(misfit: Misfit, round: &Circumstances) -> String {
    round.disturbance().unwrap_or_else(|| match misfit {
        Misfit::Movement => on_movement(),
        Misfit::Jump => "the channels jumped within the round: samples are missing, or another device began to send; check the recorder for overflows, and the devices' timing".into(),
    })
}

pub fn on_membership(membership: Membership, round: &Circumstances) -> String {
    let Circumstances {
        devices, snr_db, ..
    } = *round;
    match (membership, round.disturbance()) {
        (_, Some(clipping)) if round.is_clipped => clipping,
        (Membership::DeviceDropped, _) => "a device stopped sending during the round; check it for underflows".into(),
        (Membership::Uncountable, _) => {
            "values that vary so little do not show how many devices sent, nor do unequal powers: use training, or give their exact number".into()
        }
        _ if round.is_overrun() => round.too_few_antennas(" or more"),
        (_, Some(interference)) => interference,
        _ if round.is_faint() => {
            format!("low SNR: {devices} devices were heard, and at {snr_db:.0} dB another could not be made out; raise the gain")
        }
        _ => "a device was not recognised: it has other settings, answers another round, or is too far off in time or frequency".into(),
    }
}

/// `is_decoded` says that so many devices explain the signal.
pub fn on_surplus(is_decoded: bool, round: &Circumstances) -> String {
    let Circumstances {
        devices,
        max_devices,
        ..
    } = *round;
    round
        .disturbance()
        .filter(|_| !is_decoded)
        .unwrap_or_else(|| {
            format!(
                "{devices} devices were heard, but at most {max_devices} may send: raise {DEVICES}"
            )
        })
}

pub fn on_no_device(round: &Circumstances) -> String {
    round.disturbance().unwrap_or_else(|| {
        "low SNR: no device could be made out in the frame; raise the gain".into()
    })
}

pub fn on_misread_weights() -> String {
    format!(
        "a weighted mean came out beyond the range, so the weights were misread: raise the SNR or {PREAMBLE_LENGTH}"
    )
}

pub fn on_uncounted_quorum(receiver: &str) -> String {
    format!("the {receiver} receiver cannot count the devices here, as {MIN_DEVICES} asks")
}

/// For the marks of so many values `below` and `above` the range.
pub fn on_overload(alphabet: Alphabet, [below, above]: [usize; 2]) -> String {
    let (range, waiver) = match alphabet {
        Alphabet::Scalar(range) => (range, format!("or accept that with {CLAMP}")),
        Alphabet::Weighted(range) => (range, format!("or give the devices {CLAMP}")),
        _ => {
            return format!(
                "values lay far from every centroid: scale them, train the centroids on ones like these, or give the devices {CLAMP}"
            );
        }
    };
    format!(
        "values lay outside the range {range} and were clamped, {below} below it and {above} above: widen {RANGE}, {waiver}"
    )
}

/// Two reasons as one.
pub fn before(first: String, second: Option<String>) -> String {
    match second {
        Some(second) => format!("{first}; and {second}"),
        None => first,
    }
}

pub fn on_lateness(samples: i64) -> String {
    format!(
        "the frame came {samples:+} samples from its time: a device slipped, or samples are missing; check the radios for overflows and underflows"
    )
}

/// `cause` is why the counts are in doubt, if they are.
pub fn on_tolerance(rms_error: f64, tolerance: f64, cause: Option<String>) -> String {
    let cause = cause.unwrap_or_else(|| {
        format!("quantization alone leaves that; raise {LEVELS} or narrow {RANGE}")
    });
    format!(
        "the expected error, {rms_error:.2e}, is above {}: {cause}",
        TOLERANCE.at(tolerance)
    )
}

pub fn on_header(why: Unreadable) -> String {
    match why {
        Unreadable::Damaged => {
            "a frame's header was unreadable: low SNR, interference, or devices whose settings differ; raise the gain, try another channel, or compare the settings".into()
        }
        Unreadable::Unknown => "a frame uses a newer air interface: upgrade aircomp".into(),
        Unreadable::SwappedIq => {
            format!("I and Q are swapped, or the spectrum is inverted: pass {SWAP_IQ}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten devices on eight antennas, at 20 dB in clear air, and then `change`.
    fn round(change: impl FnOnce(&mut Circumstances)) -> Circumstances {
        let mut round = Circumstances {
            receiver: "signature",
            may_key: false,
            devices: 10,
            max_devices: 10,
            antennas: 8,
            snr_db: 20.0,
            has_training: true,
            is_model: false,
            is_clipped: false,
            late_share: 0.0,
            interferer_db: f32::NEG_INFINITY,
            tones: Vec::new(),
        };
        change(&mut round);
        round
    }

    fn with_tone(level_db: f32) -> Circumstances {
        round(|round| {
            round.tones.push(InterferingTone {
                offset_hz: 120e3,
                level_db,
            })
        })
    }

    #[track_caller]
    fn assert_says(reason: String, words: &str) {
        assert!(reason.contains(words), "{reason}");
    }

    #[test]
    fn clipping_is_blamed_before_anything_else() {
        let clipped = round(|round| {
            round.is_clipped = true;
            round.interferer_db = 10.0;
        });
        assert_says(on_loss(Limit::Crowd, &clipped), "clipping");
        assert_says(on_misfit(Misfit::Movement, &clipped), "clipping");
        assert_says(
            on_membership(Membership::DeviceDropped, &clipped),
            "clipping",
        );
    }

    #[test]
    fn interference_is_blamed_only_where_it_is_strong_enough_to_harm() {
        let reason = |round| on_loss(Limit::LowSnr, &round);
        assert_says(reason(with_tone(-10.0)), "a tone at +120 kHz is -10 dB");
        assert_says(reason(with_tone(-20.0)), "low SNR");
        assert_says(
            reason(round(|round| round.interferer_db = 3.0)),
            "another transmitter, at up to +3 dB",
        );
        assert_says(
            reason(round(|round| round.interferer_db = -10.0)),
            "low SNR",
        );
    }

    #[test]
    fn a_faint_round_blames_the_snr_and_not_the_array_or_a_device() {
        let strong = round(|_| {});
        let faint = round(|round| round.snr_db = 0.0);
        assert_says(
            on_loss(Limit::Overloaded, &strong),
            "8 cannot separate 10 devices",
        );
        assert_says(on_loss(Limit::Overloaded, &faint), "low SNR");
        assert_says(
            on_membership(Membership::UnknownDevice, &strong),
            "not recognised",
        );
        assert_says(on_membership(Membership::UnknownDevice, &faint), "low SNR");
    }

    #[test]
    fn a_crowd_that_overruns_the_array_is_not_taken_for_a_tone_or_an_unknown_device() {
        let crowd = Circumstances {
            devices: 30,
            max_devices: 60,
            ..with_tone(-10.0)
        };
        assert_says(on_loss(Limit::Residual, &crowd), "30 devices or more");
        assert_says(
            on_membership(Membership::UnknownDevice, &crowd),
            "30 devices or more",
        );
    }

    #[test]
    fn unequal_weights_get_a_fix_that_the_frame_allows() {
        let reason = |has_training, max_devices| {
            on_loss(
                Limit::UnequalWeights,
                &Circumstances {
                    has_training,
                    max_devices,
                    ..round(|_| {})
                },
            )
        };
        assert_says(reason(true, 10), "use the signature receiver");
        assert_says(reason(false, 10), "send training");
        assert_says(reason(false, MAX_TRAINED_DEVICES + 1), "add antennas");
    }

    #[test]
    fn surplus_devices_are_put_down_to_interference_only_if_they_do_not_decode() {
        let round = Circumstances {
            devices: 12,
            ..with_tone(0.0)
        };
        assert_says(
            on_surplus(true, &round),
            "12 devices were heard, but at most 10",
        );
        assert_says(on_surplus(false, &round), "interference");
    }
}
