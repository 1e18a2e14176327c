//! What a whole receiver is, and the stages that run one step or all of them on a burst's frames.

use std::sync::Arc;

use super::counts::{Counts, Decided};
use crate::Result;
use crate::base::stage::Stage;
use crate::phy::symbols::{Frame, Opening, Symbols};

/// A whole receiver: from a block's symbols on every antenna to how many devices sent each codeword.
///
/// A burst's blocks come in order. Different bursts may go to different instances, on different
/// threads, so nothing may carry over from one burst to the next.
pub trait Receive: Send + 'static {
    /// A chance to work on a burst's training while its first block is still in the air.
    fn prepare(&mut self, _opening: &Arc<Opening>) {}

    /// `None` if no device can be made out, which loses the round. An error ends the run.
    fn decode(&mut self, block: &Symbols) -> Result<Option<Counts>>;
}

impl Stage for Box<dyn Receive> {
    type Input = Frame<Symbols>;
    type Output = Frame<Decided>;

    fn process(&mut self, frame: Self::Input, output: &mut Vec<Self::Output>) -> Result<()> {
        if let Frame::Opening(opening) = &frame {
            self.prepare(opening);
        }
        output.push(map_block(frame, |block| {
            Decided::new(self.decode(&block)?, block.place)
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
    type Input = Frame<A>;
    type Output = Frame<B>;

    fn process(&mut self, frame: Frame<A>, output: &mut Vec<Frame<B>>) -> Result<()> {
        output.push(map_block(frame, &mut self.0)?);
        Ok(())
    }
}

fn map_block<A, B>(frame: Frame<A>, step: impl FnOnce(A) -> Result<B>) -> Result<Frame<B>> {
    Ok(match frame {
        Frame::Opening(opening) => Frame::Opening(opening),
        Frame::Block(block) => Frame::Block(step(block)?),
        Frame::Event(event) => Frame::Event(event),
    })
}
