//! Why a capture gave no good round, where its bytes would give one if they were taken in another way.

use super::first_bursts::{look, quietly};
use crate::capture::datatype::Datatype;
use crate::capture::track::Track;
use crate::phy::resampler::Tuning;

const OTHER_DATATYPES: [&str; 7] = [
    "ci16_le", "cf64_le", "ci32_le", "ci8", "cu8", "cf32_be", "ci16_be",
];
const MOST_CHANNELS: usize = 16;
const MOST_SAMPLES: usize = 1 << 21;

/// Advice, if another sample type or number of channels shows a burst in the start of `track`.
pub fn misreading(track: &Track, swap_iq: bool, tuning: Tuning) -> Option<String> {
    let has_a_burst = |datatype: Datatype, channels: usize| {
        track.reread_as(datatype, channels).is_some_and(|track| {
            !quietly(|| look(&[track], swap_iq, tuning, 0, 1, MOST_SAMPLES))
                .bursts
                .is_empty()
        })
    };
    let (own, channels) = (track.datatype, track.channels);
    let as_type = |datatype| {
        format!(
            "the samples are taken as {own}, but hold a burst as {datatype}: pass --format {datatype}"
        )
    };
    // Floats that are taken for whole numbers keep their signs, and so may show a burst too. The reverse never does.
    if own != Datatype::CF32 && has_a_burst(Datatype::CF32, channels) {
        return Some(as_type(Datatype::CF32));
    } else if has_a_burst(own, channels) {
        return None;
    }
    let Some(found) = (1..=MOST_CHANNELS).find(|&channels| has_a_burst(own, channels)) else {
        let mut datatypes = OTHER_DATATYPES.iter().filter_map(|name| name.parse().ok());
        return datatypes
            .find(|&datatype| has_a_burst(datatype, channels))
            .map(as_type);
    };
    let advice = match found {
        1 => "if one channel follows another, pass --planar".into(),
        _ => format!("pass --antennas {found} for such a file, or mend its core:num_channels"),
    };
    Some(format!(
        "the samples are taken as {channels} interleaved channels, but hold a burst as {found}: {advice}"
    ))
}
