//! The block that runs any one stage.

use futuresdr::runtime::dev::prelude::*;

use super::{Inlet, Outlet};
use crate::scheme::stage::Stage;

#[derive(Block)]
pub struct StageBlock<S: Stage> {
    #[input]
    input: Inlet<S::Input>,
    #[output]
    output: Outlet<S::Output>,
    stage: S,
}

impl<S: Stage> StageBlock<S> {
    pub fn new(stage: S) -> Self {
        Self { input: Inlet::default(), output: Outlet::default(), stage }
    }
}

impl<S: Stage> Kernel for StageBlock<S> {
    async fn work(&mut self, io: &mut WorkIo, _messages: &mut MessageOutputs, _meta: &mut BlockMeta) -> Result<()> {
        let mut outputs = Vec::new();
        while self.output.has_room() && !io.finished {
            let error = if let Some(output) = self.stage.resume() {
                outputs.push(output);
                None
            } else if let Some(input) = self.input.pop() {
                self.stage.process(input, &mut outputs).err()
            } else if self.input.has_ended() {
                io.finished = true;
                self.input.take_error().or(self.stage.finish(&mut outputs).err())
            } else {
                break;
            };
            if !outputs.is_empty() {
                self.output.push(outputs.drain(..));
            }
            if error.is_some() {
                self.output.fail(error);
                io.finished = true;
            }
        }
        Ok(())
    }
}
