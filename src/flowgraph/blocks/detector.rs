//! The paper's sparse recovery.

use crate::flowgraph::runtime::stage_block::StageBlock;
use crate::receiver::counts::Decided;
use crate::receiver::paper::Detection;
use crate::receiver::paper::combine::Combined;
use crate::receiver::paper::detect;
use crate::receiver::receive::Step;
use crate::{Result, Settings};

/// Recovers the counts from the combined signal with any detector, and tests whether they explain it.
pub type Detector = StageBlock<Step<Combined, Decided>>;

impl Detector {
    /// Rounds give `name` as their receiver.
    pub fn new(
        name: &'static str,
        detector: impl detect::Detector,
        settings: &Settings,
    ) -> Result<Self> {
        let mut detection = Detection::new(name, detector, settings.clone().checked()?.devices);
        Ok(Self::of(Step::new(move |combined| {
            Decided::new(Some(detection.detect(&combined)?), combined.context)
        })))
    }
}
