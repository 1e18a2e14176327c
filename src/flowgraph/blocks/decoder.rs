//! A whole receiver as one block.

use crate::flowgraph::runtime::stage_block::StageBlock;
use crate::receiver::receive::Receive;
use crate::{Result, Settings};

/// From symbols to counts, in place of an estimator, a combiner and a detector.
pub type Decoder = StageBlock<Box<dyn Receive>>;

impl Decoder {
    /// The receiver that `settings` choose: `auto`, any other by name, or one of your own.
    pub fn new(settings: &Settings) -> Result<Self> {
        Ok(Self::of(settings.clone().checked()?.receiver_factory()?()))
    }
}
