//! The block that gives every listener a copy of each item: one beacon, many devices.

use futuresdr::runtime::dev::prelude::*;

use super::queue::{Inlet, Outlet};

#[derive(Block)]
pub struct Broadcast<T: Clone + Send + 'static> {
    #[input]
    input: Inlet<T>,
    #[output]
    outputs: Vec<Outlet<T>>,
}

impl<T: Clone + Send + 'static> Broadcast<T> {
    pub fn new(listeners: usize) -> Self {
        Self {
            input: Inlet::default(),
            outputs: (0..listeners).map(|_| Outlet::default()).collect(),
        }
    }
}

impl<T: Clone + Send + 'static> Kernel for Broadcast<T> {
    async fn work(
        &mut self,
        io: &mut WorkIo,
        _messages: &mut MessageOutputs,
        _meta: &mut BlockMeta,
    ) -> Result<()> {
        while self.outputs.iter().all(Outlet::has_room)
            && let Some(item) = self.input.pop()
        {
            self.outputs
                .iter_mut()
                .for_each(|output| output.push([item.clone()]));
        }
        if self.input.has_ended() {
            let error = self.input.take_error();
            self.outputs
                .iter_mut()
                .for_each(|output| output.fail(error.clone()));
            io.finished = true;
        }
        Ok(())
    }
}
