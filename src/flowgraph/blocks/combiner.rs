//! The paper's combiner.

use crate::flowgraph::runtime::stage_block::StageBlock;
use crate::receiver::paper::combine::{self, Combined};
use crate::receiver::paper::estimate::Estimated;
use crate::receiver::receive::Step;

/// Multiplies the array's symbols by ĥᴴ, which leaves y = Pz + n.
pub type Combiner = StageBlock<Step<Estimated, Combined>>;

impl Combiner {
    /// It has no settings.
    pub fn new() -> Self {
        let mut combiner = combine::Combiner::default();
        Self::of(Step::new(move |estimated| Ok(combiner.combine(estimated))))
    }
}

impl Default for Combiner {
    fn default() -> Self {
        Self::new()
    }
}
