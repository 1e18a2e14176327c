//! What one file or stream holds.

use std::path::PathBuf;

use super::sigmf::metadata::Metadata;
use super::track::Track;

/// Some antennas of an array, for some of the time.
#[derive(Clone)]
pub struct Part {
    pub name: PathBuf,
    pub tracks: Vec<Track>,
    pub rate_hz: Option<f64>,
    pub metadata: Option<Metadata>,
    /// Whether its layout is the user's word or a description's, and not given by the form of the file.
    pub is_bare: bool,
    /// The number of its first sample in a longer stream, if it says.
    pub first_index: Option<i64>,
    pub first_time: Option<Time>,
}

#[derive(Debug, Clone, Copy)]
pub struct Time {
    pub since_epoch_ns: i128,
    /// How far it may be off.
    pub error_s: f64,
}

impl Time {
    pub fn seconds_after(self, earlier: Self) -> f64 {
        (self.since_epoch_ns - earlier.since_epoch_ns) as f64 / 1e9
    }
}

impl Part {
    pub fn new(name: impl Into<PathBuf>, tracks: Vec<Track>, rate_hz: Option<f64>) -> Self {
        Self {
            name: name.into(),
            tracks,
            rate_hz,
            metadata: None,
            is_bare: false,
            first_index: None,
            first_time: None,
        }
    }

    pub fn antennas(&self) -> usize {
        self.tracks.iter().map(|track| track.channels).sum()
    }

    /// The positions that it covers. Empty for a stream.
    pub fn span(&self) -> std::ops::Range<i64> {
        self.tracks.first().map(Track::span).unwrap_or_default()
    }

    pub fn shift(&mut self, samples: i64) {
        for segment in self.tracks.iter_mut().flat_map(|track| &mut track.segments) {
            segment.position = segment
                .position
                .saturating_add(samples)
                .clamp(-(1 << 61), 1 << 61);
        }
    }
}
