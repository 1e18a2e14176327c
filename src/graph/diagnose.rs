//! Why a capture gave no round, where its bytes would give one if they were taken in another way.

use super::first_bursts::{look, quietly};
use crate::capture::datatype::Datatype;
use crate::capture::track::Track;
use crate::phy::resampler::Tuning;

/// The likeliest first, since a wrong type of the right width can still show a sync.
const DATATYPES: [&str; 8] = [
    "cf32_le", "ci16_le", "cf64_le", "ci32_le", "ci8", "cu8", "cf32_be", "ci16_be",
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
    if track.length().is_none() || has_a_burst(own, channels) {
        return None;
    }
    let mut datatypes = DATATYPES.iter().filter_map(|name| name.parse().ok());
    if let Some(datatype) = datatypes.find(|&datatype| has_a_burst(datatype, channels)) {
        return Some(format!(
            "the samples are taken as {own}, but hold a burst as {datatype}: pass --format {datatype}"
        ));
    }
    let found = (1..=MOST_CHANNELS).find(|&channels| has_a_burst(own, channels))?;
    let advice = match found {
        1 => "if one channel follows another, pass --planar".into(),
        _ => format!("pass --antennas {found} for such a file, or mend its core:num_channels"),
    };
    Some(format!(
        "the samples are taken as {channels} interleaved channels, but hold a burst as {found}: {advice}"
    ))
}
