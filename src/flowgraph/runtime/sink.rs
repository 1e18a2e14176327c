//! The block that hands a flowgraph's results, and then its error if it had one, to the program.

use futuresdr::runtime::dev::prelude::*;

use super::queue::Inlet;

pub const WAITING_RESULTS: usize = 16;

#[derive(Block)]
pub struct Sink<T: Send + 'static> {
    #[input]
    input: Inlet<T>,
    results: async_channel::Sender<crate::Result<T>>,
}

impl<T: Send + 'static> Sink<T> {
    /// The block and its results. Dropping them stops the flowgraph.
    pub fn new() -> (Self, async_channel::Receiver<crate::Result<T>>) {
        let (results, receiver) = async_channel::bounded(WAITING_RESULTS);
        (
            Self {
                input: Inlet::default(),
                results,
            },
            receiver,
        )
    }
}

impl<T: Send + 'static> Kernel for Sink<T> {
    async fn work(
        &mut self,
        io: &mut WorkIo,
        _messages: &mut MessageOutputs,
        _meta: &mut BlockMeta,
    ) -> Result<()> {
        while let Some(item) = self.input.pop() {
            io.finished |= self.results.send(Ok(item)).await.is_err();
        }
        if self.input.has_ended() {
            if let Some(error) = self.input.take_error() {
                // Nobody may be listening any more.
                let _ = self.results.send(Err(error)).await;
            }
            io.finished = true;
        }
        Ok(())
    }

    async fn deinit(
        &mut self,
        _messages: &mut MessageOutputs,
        _meta: &mut BlockMeta,
    ) -> Result<()> {
        self.results.close();
        Ok(())
    }
}
