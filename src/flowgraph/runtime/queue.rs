//! A FutureSDR buffer that moves whole items, such as a block of symbols, from one block to the next.
//!
//! The stock buffers hold plain samples, and message ports never push back. This one is bounded,
//! so memory stays flat, and it carries an error downstream behind the items that came before it.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futuresdr::runtime::buffer::{PortCore, PortEndpoint};
use futuresdr::runtime::dev::prelude::{
    BlockId, BlockInbox, BufferReader, BufferWriter, PortId, async_trait,
};
use futuresdr::runtime::{BlockMessage, Error as RuntimeError};

use crate::Error;

/// Enough to keep both ends busy. At 1,024 antennas an item takes 10 MB.
const CAPACITY: usize = 2;

struct Shared<T> {
    items: VecDeque<T>,
    error: Option<Error>,
}

/// One end of a queue.
struct Port<T> {
    core: PortCore,
    peer: Option<PortEndpoint>,
    shared: Arc<Mutex<Shared<T>>>,
}

impl<T> Default for Port<T> {
    fn default() -> Self {
        Self {
            core: PortCore::new_disconnected(),
            peer: None,
            shared: Arc::new(Mutex::new(Shared {
                items: VecDeque::new(),
                error: None,
            })),
        }
    }
}

impl<T> Port<T> {
    fn shared(&self) -> MutexGuard<'_, Shared<T>> {
        self.shared.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wake_peer(&self) {
        self.peer.iter().for_each(|peer| peer.inbox().notify());
    }

    fn validate(&self) -> Result<(), RuntimeError> {
        self.peer
            .as_ref()
            .map(drop)
            .ok_or_else(|| self.core.not_connected_error())
    }

    fn endpoint(&self) -> Option<PortEndpoint> {
        Some(PortEndpoint::new(self.core.inbox(), self.core.port_id()))
    }
}

async fn tell(peer: Option<PortEndpoint>, message: fn(PortId) -> BlockMessage) {
    if let Some(peer) = peer {
        // A peer that has already ended needs no telling.
        let _ = peer.inbox().send(message(peer.port_id())).await;
    }
}

/// The writing end.
pub struct Outlet<T> {
    port: Port<T>,
    capacity: usize,
}

impl<T> Default for Outlet<T> {
    fn default() -> Self {
        Self::holding(CAPACITY)
    }
}

impl<T> Outlet<T> {
    pub(crate) fn holding(items: usize) -> Self {
        Self {
            port: Port::default(),
            capacity: items,
        }
    }

    pub(crate) fn has_room(&self) -> bool {
        self.waiting() < self.capacity
    }

    pub(crate) fn waiting(&self) -> usize {
        self.port.shared().items.len()
    }

    /// Never refuses: a block asks for room before it starts on an input, not before each output.
    pub(crate) fn push(&mut self, items: impl IntoIterator<Item = T>) {
        self.port.shared().items.extend(items);
        self.port.wake_peer();
    }

    /// Leaves `error` for the reader to find after the last item.
    pub(crate) fn fail(&mut self, error: Option<Error>) {
        self.port.shared().error = error;
    }
}

impl<T: Send + 'static> BufferWriter for Outlet<T> {
    type Reader = Inlet<T>;

    fn init(&mut self, block_id: BlockId, port_id: PortId, inbox: BlockInbox) {
        self.port.core.init(block_id, port_id, inbox);
    }

    fn validate(&self) -> Result<(), RuntimeError> {
        self.port.validate()
    }

    fn connect(&mut self, inlet: &mut Inlet<T>) {
        self.port.peer = inlet.port.endpoint();
        inlet.port.peer = self.port.endpoint();
        inlet.port.shared = self.port.shared.clone();
    }

    async fn notify_finished(&mut self) {
        tell(self.port.peer.clone(), |input_id| {
            BlockMessage::StreamInputDone { input_id }
        })
        .await;
    }

    fn block_id(&self) -> BlockId {
        self.port.core.block_id()
    }

    fn port_id(&self) -> PortId {
        self.port.core.port_id()
    }
}

/// The reading end.
pub struct Inlet<T> {
    port: Port<T>,
    writer_finished: bool,
}

impl<T> Default for Inlet<T> {
    fn default() -> Self {
        Self {
            port: Port::default(),
            writer_finished: false,
        }
    }
}

impl<T> Inlet<T> {
    pub(crate) fn is_empty(&self) -> bool {
        self.port.shared().items.is_empty()
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        let item = self.port.shared().items.pop_front()?;
        self.port.wake_peer();
        Some(item)
    }

    /// Whether every item has been read and no more will come.
    pub(crate) fn has_ended(&self) -> bool {
        self.writer_finished && self.is_empty()
    }

    pub(crate) fn take_error(&mut self) -> Option<Error> {
        self.port.shared().error.take()
    }
}

#[async_trait]
impl<T: Send + 'static> BufferReader for Inlet<T> {
    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn init(&mut self, block_id: BlockId, port_id: PortId, inbox: BlockInbox) {
        self.port.core.init(block_id, port_id, inbox);
    }

    fn validate(&self) -> Result<(), RuntimeError> {
        self.port.validate()
    }

    async fn notify_finished(&mut self) {
        tell(self.port.peer.clone(), |output_id| {
            BlockMessage::StreamOutputDone { output_id }
        })
        .await;
    }

    fn finish(&mut self) {
        self.writer_finished = true;
    }

    fn finished(&self) -> bool {
        self.writer_finished
    }

    fn block_id(&self) -> BlockId {
        self.port.core.block_id()
    }

    fn port_id(&self) -> PortId {
        self.port.core.port_id()
    }
}
