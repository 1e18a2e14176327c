//! The paper's channel estimation.

use crate::flowgraph::runtime::stage_block::StageBlock;
use crate::receiver::demodulation::symbols::Symbols;
use crate::receiver::paper::estimate::{ChannelEstimator, Estimated};
use crate::receiver::receive::Step;
use crate::{Result, Settings};

/// Estimates h̄ from each block's pilot, and counts the devices in the training.
pub type Estimator = StageBlock<Step<Symbols, Estimated>>;

impl Estimator {
    /// By least squares or LMMSE, as [`Settings::estimator`] says.
    pub fn new(settings: &Settings) -> Result<Self> {
        let mut estimator =
            ChannelEstimator::new(settings.estimator, settings.clone().checked()?.devices);
        Ok(Self::of(Step::new(move |symbols| {
            Ok(estimator.estimate(symbols))
        })))
    }
}
