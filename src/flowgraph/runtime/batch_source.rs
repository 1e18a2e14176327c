//! The block that feeds a flowgraph from an iterator that never waits for long.

use futuresdr::runtime::dev::prelude::*;

use super::panics::contained;
use super::queue::Outlet;

/// Items, and whether more can follow.
type Batch<T> = (Vec<T>, crate::Result<()>);

/// It shares the workers' threads. One of its own would take a core from them at every turn.
#[derive(Block)]
pub struct BatchSource<T: Send + 'static> {
    #[output]
    output: Outlet<T>,
    batches: Box<dyn Iterator<Item = Batch<T>> + Send>,
}

impl<T: Send + 'static> BatchSource<T> {
    pub fn new(batches: impl Iterator<Item = Batch<T>> + Send + 'static) -> Self {
        Self {
            output: Outlet::default(),
            batches: Box::new(batches),
        }
    }
}

impl<T: Send + 'static> Kernel for BatchSource<T> {
    async fn work(
        &mut self,
        io: &mut WorkIo,
        _messages: &mut MessageOutputs,
        _meta: &mut BlockMeta,
    ) -> Result<()> {
        if self.output.has_room() {
            let batch = contained(|| Ok(self.batches.next()))
                .unwrap_or_else(|error| Some((Vec::new(), Err(error))));
            io.finished = !matches!(batch, Some((_, Ok(()))));
            if let Some((items, outcome)) = batch {
                self.output.push(items);
                self.output.fail(outcome.err());
            }
            io.call_again = true;
        }
        Ok(())
    }
}
