//! The threads that run one flowgraph.
//!
//! FutureSDR's own scheduler leans on pools that live as long as the process, and a forked child has their
//! records but not their threads. These are made for each run, and they notice a block that panics.

use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use async_executor::Executor;
use futures_lite::FutureExt;
use futures_lite::future::block_on;
use futuresdr::runtime::channel::mpsc::Sender;
use futuresdr::runtime::dev::Block;
use futuresdr::runtime::scheduler::{Scheduler, Task};
use futuresdr::runtime::{BlockId, FlowgraphMessage};

use super::panics;
use crate::dsp::threads::{STACK_BYTES, cores};
use crate::{Error, Result};

#[derive(Clone)]
pub struct Threads {
    executor: Arc<Executor<'static>>,
    health: Arc<Health>,
    /// The threads end when the last clone of this has gone.
    _alive: async_channel::Sender<()>,
}

#[derive(Default)]
struct Health {
    /// Tasks that are computing now. A source that waits on a thread of its own is not among them.
    working: AtomicUsize,
    panic: OnceLock<Error>,
}

impl Threads {
    /// One for each core.
    pub fn start() -> Result<Self> {
        let executor = Arc::new(Executor::new());
        let (alive, ended) = async_channel::bounded::<()>(1);
        for _ in 0..cores() {
            let executor = executor.clone();
            let ended = ended.clone();
            thread()
                .spawn(move || block_on(executor.run(ended.recv())))
                .map_err(|cause| Error::failure(format!("could not start a thread: {cause}")))?;
        }
        Ok(Self {
            executor,
            health: Arc::default(),
            _alive: alive,
        })
    }

    pub fn is_idle(&self) -> bool {
        self.health.working.load(Ordering::Relaxed) == 0
    }

    /// The first that any block has had.
    pub fn panic(&self) -> Option<Error> {
        self.health.panic.get().cloned()
    }
}

fn thread() -> std::thread::Builder {
    std::thread::Builder::new()
        .name("aircomp".into())
        .stack_size(STACK_BYTES)
}

impl Scheduler for Threads {
    fn run_flowgraph(
        &self,
        blocks: Vec<Box<dyn Block>>,
        main_channel: &Sender<FlowgraphMessage>,
    ) -> Vec<Task<(BlockId, Box<dyn Block>)>> {
        let start = |mut block: Box<dyn Block>| {
            let is_blocking = block.is_blocking();
            let main_channel = main_channel.clone();
            let health = self.health.clone();
            let run = async move {
                let block_id = block.id();
                let run = AssertUnwindSafe(block.run(main_channel.clone()));
                if let Err(payload) = run.catch_unwind().await {
                    health.panic.get_or_init(|| panics::error_of(&*payload));
                    // That ends the other blocks, unless they have ended already.
                    let _ = main_channel
                        .send(FlowgraphMessage::BlockError { block_id })
                        .await;
                }
                (block_id, block)
            };
            if is_blocking {
                self.spawn_blocking(run)
            } else {
                self.spawn(run)
            }
        };
        blocks.into_iter().map(start).collect()
    }

    fn spawn<T: Send + 'static>(
        &self,
        future: impl Future<Output = T> + Send + 'static,
    ) -> Task<T> {
        let health = self.health.clone();
        self.executor.spawn(async move {
            let mut future = pin!(future);
            poll_fn(|context| {
                health.working.fetch_add(1, Ordering::Relaxed);
                let progress = future.as_mut().poll(context);
                health.working.fetch_sub(1, Ordering::Relaxed);
                progress
            })
            .await
        })
    }

    fn spawn_blocking<T: Send + 'static>(
        &self,
        future: impl Future<Output = T> + Send + 'static,
    ) -> Task<T> {
        let executor = Executor::new();
        let (done, is_done) = async_channel::bounded::<()>(1);
        let task = executor.spawn(async move {
            let _done = done;
            future.await
        });
        // Without its thread the task is cancelled, and the flowgraph fails to start.
        let _ = thread().spawn(move || block_on(executor.run(is_done.recv())));
        task
    }
}
