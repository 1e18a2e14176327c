//! The block that waits for a cue and for one item from every input: a round, and each device's turn.

use futuresdr::runtime::dev::prelude::*;

use super::queue::{Inlet, Outlet};

#[derive(Block)]
pub struct Gather<C: Send + 'static, T: Send + 'static> {
    #[input]
    cue: Inlet<C>,
    #[input]
    inputs: Vec<Inlet<T>>,
    #[output]
    output: Outlet<(C, Vec<T>)>,
}

impl<C: Send + 'static, T: Send + 'static> Gather<C, T> {
    pub fn new(inputs: usize) -> Self {
        Self {
            cue: Inlet::default(),
            inputs: (0..inputs).map(|_| Inlet::default()).collect(),
            output: Outlet::default(),
        }
    }
}

impl<C: Send + 'static, T: Send + 'static> Kernel for Gather<C, T> {
    async fn work(
        &mut self,
        io: &mut WorkIo,
        _messages: &mut MessageOutputs,
        _meta: &mut BlockMeta,
    ) -> Result<()> {
        while self.output.has_room()
            && !self.inputs.iter().any(Inlet::is_empty)
            && let Some(cue) = self.cue.pop()
        {
            self.output
                .push([(cue, self.inputs.iter_mut().filter_map(Inlet::pop).collect())]);
        }
        if self.cue.has_ended() || self.inputs.iter().any(Inlet::has_ended) {
            self.output.fail(
                self.inputs
                    .iter_mut()
                    .find_map(Inlet::take_error)
                    .or(self.cue.take_error()),
            );
            io.finished = true;
        }
        Ok(())
    }
}
