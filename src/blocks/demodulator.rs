//! From samples to symbols.

use super::stage::StageBlock;
use crate::base::stage::{Chain, Stage};
use crate::phy::demodulator;
use crate::report::format_check::FormatCheck;
use crate::{Result, Settings};

/// Turns each frame into OFDM symbols, and turns away one whose header contradicts the settings.
pub type Demodulator = StageBlock<Chain<demodulator::Demodulator, FormatCheck>>;

impl Demodulator {
    /// Follows each frame's header in all that `settings` leave open.
    pub fn new(settings: &Settings) -> Result<Self> {
        Ok(Self::of(
            demodulator::Demodulator::default().then(settings.clone().checked()?.format_check()),
        ))
    }
}
