//! What a whole receiver is, and the stages that run one step or all of them on a frame's frames.

use std::sync::Arc;

use super::counts::{Counts, Decided};
use crate::Result;
use crate::base::stage::Stage;
use crate::phy::symbols::{FramePart, Opening, Symbols};

/// A whole receiver: from a block's symbols on every antenna to how many devices sent each codeword.
///
/// A frame's blocks come in order. Different frames may go to different instances, on different
/// threads, so nothing may carry over from one frame to the next.
pub trait Receive: Send + 'static {
    /// A chance to work on a frame's training while its first block is still in the air.
    fn prepare(&mut self, _opening: &Arc<Opening>) {}

    /// `None` if no device can be made out, which loses the round. An error ends the run.
    fn decode(&mut self, block: &Symbols) -> Result<Option<Counts>>;
}

impl Stage for Box<dyn Receive> {
    type Input = FramePart<Symbols>;
    type Output = FramePart<Decided>;

    fn process(&mut self, frame: Self::Input, output: &mut Vec<Self::Output>) -> Result<()> {
        if let FramePart::Opening(opening) = &frame {
            self.prepare(opening);
        }
        output.push(map_block(frame, |block| {
            Decided::new(self.decode(&block)?, block.context)
        })?);
        Ok(())
    }
}

/// One step of a receiver, as a stage.
pub struct Step<A, B>(Box<dyn FnMut(A) -> Result<B> + Send>);

impl<A, B> Step<A, B> {
    pub fn new(step: impl FnMut(A) -> Result<B> + Send + 'static) -> Self {
        Self(Box::new(step))
    }
}

impl<A: Send + 'static, B: Send + 'static> Stage for Step<A, B> {
    type Input = FramePart<A>;
    type Output = FramePart<B>;

    fn process(&mut self, frame: FramePart<A>, output: &mut Vec<FramePart<B>>) -> Result<()> {
        output.push(map_block(frame, &mut self.0)?);
        Ok(())
    }
}

fn map_block<A, B>(frame: FramePart<A>, step: impl FnOnce(A) -> Result<B>) -> Result<FramePart<B>> {
    Ok(match frame {
        FramePart::Opening(opening) => FramePart::Opening(opening),
        FramePart::Block(block) => FramePart::Block(step(block)?),
        FramePart::Event(event) => FramePart::Event(event),
    })
}
