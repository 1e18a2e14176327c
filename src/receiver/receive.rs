//! What a whole receiver is, and the stages that run a receiver, or one step of it, on a frame's parts.

use std::sync::Arc;

use super::counts::{Counts, Decided};
use super::demodulation::symbols::{FramePart, Opening, Symbols};
use crate::Result;
use crate::dsp::stage::Stage;

/// A whole receiver: from a block's symbols on every antenna to how many devices sent each codeword.
///
/// A frame's blocks come in order. Different frames may go to different instances, on different
/// threads, so nothing may carry over from one frame to the next. K is [`Opening::max_devices`].
///
/// To test one, call it on the blocks of [`Symbols::from_arrays`].
pub trait Receive: Send + 'static {
    /// A chance to work on a frame's training while its first block is still in the air.
    fn prepare(&mut self, _opening: &Arc<Opening>) {}

    /// `None` if no device can be made out, which loses the round. An error ends the run.
    fn decode(&mut self, block: &Symbols) -> Result<Option<Counts>>;
}

impl Stage for Box<dyn Receive> {
    type Input = FramePart<Symbols>;
    type Output = FramePart<Decided>;

    fn process(&mut self, part: Self::Input, output: &mut Vec<Self::Output>) -> Result<()> {
        if let FramePart::Opening(opening) = &part {
            self.prepare(opening);
        }
        output.push(map_block(part, |block| {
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

    fn process(&mut self, part: FramePart<A>, output: &mut Vec<FramePart<B>>) -> Result<()> {
        output.push(map_block(part, &mut self.0)?);
        Ok(())
    }
}

fn map_block<A, B>(part: FramePart<A>, step: impl FnOnce(A) -> Result<B>) -> Result<FramePart<B>> {
    Ok(match part {
        FramePart::Opening(opening) => FramePart::Opening(opening),
        FramePart::Block(block) => FramePart::Block(step(block)?),
        FramePart::Event(event) => FramePart::Event(event),
    })
}
