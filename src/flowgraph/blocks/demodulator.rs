//! From samples to symbols.

use crate::dsp::stage::{Chain, Stage};
use crate::flowgraph::runtime::stage_block::StageBlock;
use crate::receiver::demodulation::demodulator;
use crate::receiver::report::format_check::FormatCheck;
use crate::{Result, Settings};

/// Turns each frame into OFDM symbols, and turns away one whose header contradicts the settings.
pub type Demodulator = StageBlock<Chain<demodulator::Demodulator, FormatCheck>>;

impl Demodulator {
    /// Follows each frame's header in all that `settings` leave open.
    pub fn new(settings: &Settings) -> Result<Self> {
        Ok(Self::of(
            demodulator::Demodulator::new(settings.devices)
                .then(settings.clone().checked()?.format_check()),
        ))
    }
}
