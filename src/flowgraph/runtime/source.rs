//! The block that feeds a flowgraph from a file, a radio or a schedule.

use futuresdr::runtime::dev::prelude::*;

use super::panics::contained;
use super::queue::Outlet;

/// It has a thread of its own, so the iterator may wait.
#[derive(Block)]
#[blocking]
pub struct Source<T: Send + 'static> {
    #[output]
    output: Outlet<T>,
    items: Box<dyn Iterator<Item = crate::Result<T>> + Send>,
}

impl<T: Send + 'static> Source<T> {
    pub fn new(items: impl Iterator<Item = crate::Result<T>> + Send + 'static) -> Self {
        Self {
            output: Outlet::default(),
            items: Box::new(items),
        }
    }

    /// Lets it get so many items ahead of the next block.
    #[cfg(feature = "soapy")]
    pub fn running_ahead(self, items: usize) -> Self {
        Self {
            output: Outlet::holding(items),
            ..self
        }
    }
}

impl<T: Send + 'static> Kernel for Source<T> {
    async fn work(
        &mut self,
        io: &mut WorkIo,
        _messages: &mut MessageOutputs,
        _meta: &mut BlockMeta,
    ) -> Result<()> {
        if self.output.has_room() {
            match contained(|| self.items.next().transpose()) {
                Ok(Some(item)) => self.output.push([item]),
                end => {
                    self.output.fail(end.err());
                    io.finished = true;
                }
            }
            io.call_again = true;
        }
        Ok(())
    }
}
