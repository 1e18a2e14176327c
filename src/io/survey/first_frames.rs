//! The first frames in some of a capture's antennas, found without decoding them.

use crate::dsp::stage::Stage;
use crate::io::capture::Reader;
use crate::io::capture::track::Track;
use crate::receiver::sync::array::compare::Excerpt;
use crate::receiver::sync::networks::Follow;
use crate::receiver::sync::resampler::{Resampler, Tuning};
use crate::receiver::sync::uplink::{Segment, UplinkSync, segment_extent};
use crate::waveform::format::Header;
use crate::waveform::preamble::PREAMBLE_SAMPLES;

/// Those whose training is kept.
const MAX_ANTENNAS: usize = 4;

pub struct FoundFrame {
    pub header: Header,
    /// At the waveform's rate, from the tracks' first sample.
    pub start_sample: i64,
    /// For each antenna. Each is empty for a frame without training.
    pub training: Vec<Excerpt>,
}

/// What was found before the samples ended, or the patience.
pub struct FoundFrames {
    pub frames: Vec<FoundFrame>,
    pub has_seen_all: bool,
}

/// What a look at a capture would warn of is said when it is read.
pub fn quietly<T>(look: impl FnOnce() -> T) -> T {
    tracing::subscriber::with_default(tracing::subscriber::NoSubscriber::new(), look)
}

/// Reads up to `max_samples` of all antennas together, and keeps up to `count` frames: the last ones
/// before `first_round`, until there are some from it on.
pub fn look(
    tracks: &[Track],
    swap_iq: bool,
    tuning: Tuning,
    first_round: u32,
    count: usize,
    max_samples: usize,
) -> FoundFrames {
    let antennas = tracks.iter().map(|track| track.channels).sum();
    let origin = tracks[0].span().start;
    let mut sync =
        Resampler::new(antennas, tuning).then(UplinkSync::following(Follow::All, 0, antennas));
    let mut left = max_samples;
    let mut frames = Vec::<FoundFrame>::new();
    let mut chunks = Reader::new(tracks.to_vec(), swap_iq).counting_from(origin);
    let is_wanted = |frame: &FoundFrame| frame.header.round >= first_round;
    while left > 0 && frames.iter().filter(|frame| is_wanted(frame)).count() < count {
        let Some(Ok(chunk)) = chunks.next() else {
            return FoundFrames {
                frames,
                has_seen_all: true,
            };
        };
        left = left.saturating_sub(chunk.samples.len());
        for segment in sync.process_all(vec![chunk]).unwrap_or_default() {
            let Segment::Opening {
                arrival, samples, ..
            } = segment
            else {
                continue;
            };
            let (start, length) = segment_extent(&arrival, 0);
            let training = arrival.start_sample + PREAMBLE_SAMPLES as i64..start + length as i64;
            let excerpt = |antenna: usize| {
                let own = samples.of_antenna(antenna, training.clone()).collect();
                Excerpt::new(arrival.start_sample, arrival.cfo_cycles, own)
            };
            frames.push(FoundFrame {
                header: arrival.header,
                start_sample: arrival.start_sample,
                training: (0..antennas.min(MAX_ANTENNAS)).map(excerpt).collect(),
            });
        }
        let surplus = frames.len().saturating_sub(count);
        frames.drain(
            ..frames[..surplus]
                .iter()
                .take_while(|frame| !is_wanted(frame))
                .count(),
        );
    }
    FoundFrames {
        frames,
        has_seen_all: false,
    }
}
