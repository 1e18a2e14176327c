//! Why a capture gave no good round, where its bytes would give one if they were taken in another way.

use num_complex::Complex32;

use super::first_frames::{look, quietly};
use crate::dsp::median;
use crate::io::capture::datatype::Datatype;
use crate::io::capture::track::Track;
use crate::receiver::sync::resampler::Tuning;
use crate::wording::{ANTENNAS, CAPTURE_RATE, FORMAT, PLANAR};

const OTHER_DATATYPES: [&str; 7] = [
    "ci16_le", "cf64_le", "ci32_le", "ci8", "cu8", "cf32_be", "ci16_be",
];
const MAX_CHANNELS: usize = 16;
const MAX_SAMPLES: usize = 1 << 21;

/// Enough to tell the sign by, and little for a live pipe to wait for.
const SIGN_BYTES: u64 = 1 << 14;
/// Recorders state a rate that counts I and Q, or the channels, apart; or they halve it.
const RATE_FACTORS: [f64; 5] = [0.5, 2.0, 0.25, 4.0, 0.125];

/// Advice, if signed numbers seem to be taken as unsigned, or the reverse. Small values then lie at both ends
/// of the scale, which looks like clipping. But clipping leaves the quiet between frames alone.
pub fn wrong_sign(track: &Track) -> Option<String> {
    let own = track.datatype;
    let other = own.with_other_sign()?;
    let bytes = track.segments.front()?.region.head(SIGN_BYTES).ok()?;
    let magnitudes = |datatype: Datatype| {
        let mut samples = vec![Complex32::ZERO; bytes.len() / datatype.bytes()];
        datatype.decode(&bytes, &mut samples);
        Vec::from_iter(
            samples
                .iter()
                .flat_map(|sample| [sample.re.abs(), sample.im.abs()]),
        )
    };
    let as_taken = Some(magnitudes(own)).filter(|parts| !parts.is_empty())?;
    let near_zero = as_taken.iter().filter(|&&part| part < 0.25).count();
    (median(&as_taken) > 2.0 * median(&magnitudes(other)) && near_zero * 100 < as_taken.len()).then(|| {
        format!(
            "the samples are taken as {own}, and lie at both ends of its scale as {other} would: pass {}, unless they really clip", FORMAT.at(other)
        )
    })
}

/// Advice, if another rate, sample type or number of channels shows a frame in the start of `track`.
/// The last two are in doubt only if it `is_bare`.
pub fn misreading(
    track: &Track,
    is_bare: bool,
    swap_iq: bool,
    tuning: Tuning,
    waveform_rate_hz: f64,
) -> Option<String> {
    let shows_a_frame = |datatype: Datatype, channels: usize, tuning: Tuning| {
        track.reread_as(datatype, channels).is_some_and(|track| {
            !quietly(|| look(&[track], swap_iq, tuning, 0, 1, MAX_SAMPLES))
                .frames
                .is_empty()
        })
    };
    let layout = || {
        other_layout(track, |datatype, channels| {
            shows_a_frame(datatype, channels, tuning)
        })
    };
    let layout = is_bare.then(layout).flatten();
    let at_ratio =
        |ratio: f64| shows_a_frame(track.datatype, track.channels, Tuning { ratio, ..tuning });
    if at_ratio(tuning.ratio) {
        return layout;
    }
    let mut ratios = RATE_FACTORS
        .iter()
        .map(|factor| factor * tuning.ratio)
        .chain([1.0]);
    let rate = ratios.find(|&ratio| ratio >= 1.0 && at_ratio(ratio)).map(|ratio| {
        let [taken_hz, found_hz] = [tuning.ratio, ratio].map(|ratio| ratio * waveform_rate_hz);
        format!("the capture's rate is taken as {taken_hz} Hz, but it holds a frame at {found_hz} Hz: pass {}", CAPTURE_RATE.at(found_hz))
    });
    match (rate, layout) {
        // One channel at twice the rate looks just like two.
        (Some(rate), Some(layout)) => Some(format!(
            "{rate}. If the rate was right after all, then {layout}"
        )),
        (rate, layout) => rate.or(layout),
    }
}

fn other_layout(track: &Track, has_a_frame: impl Fn(Datatype, usize) -> bool) -> Option<String> {
    let own = track.datatype;
    let channels = track.channels;
    let as_type = |datatype| {
        format!(
            "the samples are taken as {own}, but hold a frame as {datatype}: pass {}",
            FORMAT.at(datatype)
        )
    };
    // Floats that are taken for whole numbers keep their signs, and so may show a frame too. The reverse never does.
    if own != Datatype::CF32 && has_a_frame(Datatype::CF32, channels) {
        return Some(as_type(Datatype::CF32));
    } else if has_a_frame(own, channels) {
        return None;
    }
    let Some(found) = (1..=MAX_CHANNELS).find(|&channels| has_a_frame(own, channels)) else {
        let mut datatypes = OTHER_DATATYPES.iter().filter_map(|name| name.parse().ok());
        return datatypes
            .find(|&datatype| has_a_frame(datatype, channels))
            .map(as_type);
    };
    let advice = match found {
        1 => format!("if one channel follows another, pass {PLANAR}"),
        _ => format!(
            "pass {} for such a file, or mend its core:num_channels",
            ANTENNAS.at(found)
        ),
    };
    Some(format!(
        "the samples are taken as {channels} interleaved channels, but hold a frame as {found}: {advice}"
    ))
}
