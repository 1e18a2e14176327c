//! The shape of every processing step, free of any runtime.

use super::frame::{Block, Frame, Opening};
use crate::Result;

/// One step of a chain. A flowgraph runs it as a block; a sweep or a test calls it directly.
pub trait Stage: Send + 'static {
    type Input: Send + 'static;
    type Output: Send + 'static;

    fn process(&mut self, input: Self::Input, output: &mut Vec<Self::Output>) -> Result<()>;

    /// Gives more output for the last input, if there is more. A stage whose output is far larger
    /// than its input hands it over piece by piece here.
    fn resume(&mut self) -> Option<Self::Output> {
        None
    }

    /// Called once, when the input has ended.
    fn finish(&mut self, _output: &mut Vec<Self::Output>) -> Result<()> {
        Ok(())
    }

    /// Processes `inputs` on the calling thread, without ending the stream.
    fn process_all(&mut self, inputs: Vec<Self::Input>) -> Result<Vec<Self::Output>> {
        let mut outputs = Vec::new();
        for input in inputs {
            self.process(input, &mut outputs)?;
            outputs.extend(std::iter::from_fn(|| self.resume()));
        }
        Ok(outputs)
    }

    /// Processes `inputs` on the calling thread, as the whole stream.
    fn process_to_end(&mut self, inputs: Vec<Self::Input>) -> Result<Vec<Self::Output>> {
        let mut outputs = self.process_all(inputs)?;
        self.finish(&mut outputs).map(|()| outputs)
    }
}

/// A receiver stage that only annotates: it learns from each opening, then works on the blocks.
pub trait BurstStage: Send + 'static {
    /// What the stage remembers during a burst.
    type Burst: Send + 'static;

    /// `None` lets the burst's blocks pass untouched.
    fn open(&mut self, opening: &mut Opening) -> Result<Option<Self::Burst>>;

    fn block(&mut self, _burst: &mut Self::Burst, _block: &mut Block) {}
}

/// Runs a [`BurstStage`] as a [`Stage`].
pub struct PerBurst<S: BurstStage> {
    stage: S,
    burst: Option<S::Burst>,
}

impl<S: BurstStage> PerBurst<S> {
    pub fn new(stage: S) -> Self {
        Self { stage, burst: None }
    }
}

impl<S: BurstStage> Stage for PerBurst<S> {
    type Input = Frame;
    type Output = Frame;

    fn process(&mut self, mut frame: Frame, output: &mut Vec<Frame>) -> Result<()> {
        match (&mut frame, &mut self.burst) {
            (Frame::Opening(opening), burst) => *burst = self.stage.open(opening)?,
            (Frame::Block(block), Some(burst)) => self.stage.block(burst, block),
            _ => {}
        }
        output.push(frame);
        Ok(())
    }
}
