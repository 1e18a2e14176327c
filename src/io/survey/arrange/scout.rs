//! Short looks at a capture's files.

use std::ops::Range;

use num_complex::Complex32;

use crate::io::capture::Reader;
use crate::io::capture::track::Track;
use crate::io::survey::first_frames::{FoundFrames, look, quietly};
use crate::receiver::sync::resampler::Tuning;
use crate::waveform::preamble::frame_samples;
use crate::wording::AS_ANTENNAS;

pub const COMPARED_FRAMES: usize = 6;
/// Antenna samples that are searched for frames, over all files.
const MAX_SAMPLES: usize = 1 << 27;

/// How every refusal to join files ends.
pub fn way_out() -> String {
    format!("{AS_ANTENNAS} reads them as one array all the same")
}

pub struct Scout {
    tuning: Tuning,
    swap_iq: bool,
    max_samples: usize,
}

impl Scout {
    pub fn new(tuning: Tuning, swap_iq: bool, files: usize) -> Self {
        Self {
            tuning,
            swap_iq,
            max_samples: MAX_SAMPLES / files.max(8),
        }
    }

    /// The capture's samples in one of the waveform's.
    pub fn ratio(&self) -> f64 {
        self.tuning.ratio
    }

    pub fn look(&self, tracks: &[Track], first_round: u32, count: usize) -> FoundFrames {
        quietly(|| {
            look(
                tracks,
                self.swap_iq,
                self.tuning,
                first_round,
                count,
                self.max_samples,
            )
        })
    }

    pub fn first_round(&self, tracks: &[Track]) -> Option<u32> {
        Some(self.look(tracks, 0, 1).frames.first()?.header.round)
    }

    /// The last frames, and the stretch in which they were looked for.
    pub fn last_frames(&self, tracks: &[Track]) -> (FoundFrames, Range<i64>) {
        let antennas: usize = tracks.iter().map(|track| track.channels).sum();
        let tail = from(
            tracks,
            tracks[0].span().end - (self.max_samples / antennas / 2) as i64,
        );
        (self.look(&tail, u32::MAX, 2), tail[0].span())
    }

    /// How long after the end of `span`, in which they were `seen`, the frame of `round` is due; and the rounds' period.
    pub fn due_after(
        &self,
        seen: &FoundFrames,
        span: Range<i64>,
        round: u32,
    ) -> Option<(f64, f64)> {
        let last = seen
            .frames
            .last()
            .filter(|last| seen.has_seen_all && last.header.round < round)?;
        let first = &seen.frames[0];
        let period = match last.header.round.checked_sub(first.header.round) {
            Some(rounds @ 1..) => {
                (last.start_sample - first.start_sample) as f64 / f64::from(rounds)
            }
            _ => (frame_samples(&last.header.format) + last.header.turnaround_samples) as f64,
        };
        let due = last.start_sample as f64 + f64::from(round - last.header.round) * period;
        Some((
            due * self.ratio() - (span.end - span.start) as f64,
            period * self.ratio(),
        ))
    }

    /// Whether `round` cannot have fitted before the last sample. A weak antenna may simply have missed it.
    pub fn ends_before(&self, seen: &FoundFrames, span: Range<i64>, round: u32) -> bool {
        let half_a_frame = |seen: &FoundFrames| {
            frame_samples(&seen.frames[0].header.format) as f64 * self.ratio() / 2.0
        };
        self.due_after(seen, span, round)
            .is_some_and(|(due, _)| due + half_a_frame(seen) > 0.0)
    }
}

/// What lies from `position` on.
pub fn from(tracks: &[Track], position: i64) -> Vec<Track> {
    let mut tracks = tracks.to_vec();
    // Only a stream can fail to advance.
    quietly(|| {
        tracks
            .iter_mut()
            .for_each(|track| drop(track.advance_to(position)))
    });
    tracks
}

/// The first few samples from `position` on.
pub fn samples_at(tracks: &[Track], position: i64) -> Vec<Complex32> {
    let chunk = quietly(|| Reader::new(from(tracks, position), false).next());
    chunk
        .and_then(Result::ok)
        .map(|chunk| chunk.samples)
        .unwrap_or_default()
}
