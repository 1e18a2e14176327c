//! The air's outside channels and interferers, read and made ready for one sample rate and one array.

use std::path::PathBuf;
use std::sync::Arc;

use super::interferer::waveform::Waveform;
use super::outside::delay_line::DelayLines;

/// It is empty until a simulation needs it, so a config's files need not exist where it only sends or receives.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Loaded {
    pub channels: Option<Arc<DelayLines>>,
    /// One for each interferer.
    pub waveforms: Vec<Arc<Waveform>>,
    /// What was read, which no output may replace.
    pub files: Vec<PathBuf>,
}
