//! What the user says about a recording.

use std::path::Path;
use std::time::Duration;

use super::datatype::Datatype;
use super::streams::peer::Patience;
use crate::error::check_range;
use crate::waveform::format::ALLOWED_ANTENNAS;
use crate::wording::{ANTENNAS, FORMAT};
use crate::{Error, Result};

const DEFAULT_TIMEOUT_S: f64 = 15.0;

/// What a recording cannot say about itself, or says wrongly.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct CaptureOptions {
    /// The sample type of raw IQ: a SigMF datatype such as `ci16_le`, or a file ending such as `cu8`.
    pub format: Option<String>,
    /// How many antennas the capture holds.
    pub antennas: Option<usize>,
    /// The rate at which it was sampled, in Hz.
    pub rate_hz: Option<f64>,
    /// Where the signal's centre lies in it, in Hz. Searched for if absent.
    pub offset_hz: Option<f64>,
    /// Whether to exchange I and Q.
    pub swap_iq: bool,
    /// Whether to read a SigMF recording that fails its checksum.
    pub skip_checksum: bool,
    /// How long a stream may stay silent, in seconds. 15 if absent.
    pub timeout_s: Option<f64>,
    /// Whether raw IQ holds one channel after another, rather than interleaved.
    pub planar: bool,
    /// Bytes to pass over at the start of each file, which is then raw IQ whatever they hold.
    pub header_bytes: Option<u64>,
    /// In a file of several arrays, the one that is the capture, or one for each antenna.
    pub arrays: Vec<String>,
    /// Whether several files are antennas that start together, whatever their times and frames say.
    pub as_antennas: bool,
}

impl CaptureOptions {
    pub(super) fn checked_patience(&self) -> Result<Patience> {
        let timeout_s = self.timeout_s.unwrap_or(DEFAULT_TIMEOUT_S);
        check_range("antennas", self.antennas.unwrap_or(1), ALLOWED_ANTENNAS)?;
        check_range("timeout", timeout_s, 0.1..=1e9)?;
        Ok(Patience {
            timeout: Duration::from_secs_f64(timeout_s),
            stop: Default::default(),
        })
    }

    pub(super) fn datatype(&self) -> Result<Option<Datatype>> {
        let parsed = self.format.as_deref().map(str::parse).transpose();
        parsed.map_err(|cause| Error::setting(format!("{FORMAT}: {cause}")))
    }

    /// The channels in each of so many `sources`, if the user has said. Those that cannot share the antennas are parts in time.
    pub(super) fn stated_channels(&self, sources: usize) -> Option<usize> {
        self.antennas.map(|all| {
            if all.is_multiple_of(sources) {
                all / sources
            } else {
                all
            }
        })
    }

    /// For a source that does not tell.
    pub(super) fn channels_in_each(&self, name: &Path, sources: usize) -> Result<usize> {
        self.stated_channels(sources).or((sources > 1).then_some(1)).ok_or_else(|| {
            Error::setting(format!(
                "{}: raw IQ does not tell how many antennas are interleaved: pass {ANTENNAS}, or a file for each",
                name.display()
            ))
        })
    }
}
