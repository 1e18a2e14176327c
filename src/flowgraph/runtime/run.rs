//! Starts a flowgraph, and lets the calling thread read its results.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::Thread;
use std::time::{Duration, Instant};

use futures_lite::future::block_on;
use futuresdr::prelude::{Flowgraph, RunningFlowgraph, Runtime};

use super::scheduler::Threads;
use crate::receiver::report::round::Round;
use crate::{Error, Result};

/// How long a flowgraph may stay idle after a stop. Its source may be reading a pipe that never ends.
const LAST_WAIT: Duration = Duration::from_secs(8);
/// How long a run that is in a hurry may take to end. One round of a large array can take minutes.
pub const HURRIED_WAIT: Duration = Duration::from_millis(600);
const POLL: Duration = Duration::from_millis(50);

impl From<futuresdr::runtime::Error> for Error {
    fn from(error: futuresdr::runtime::Error) -> Self {
        Self::failure(format!("the flowgraph failed: {error}"))
    }
}

/// FutureSDR reads any `config.toml` in the working directory, once, and panics on keys that it
/// shares with some other program. So it is made to read its configuration from elsewhere.
pub fn ignore_foreign_config() {
    if let Ok(working) = std::env::current_dir()
        && std::env::set_current_dir(working.ancestors().last().unwrap_or(&working)).is_ok()
    {
        futuresdr::runtime::config::config();
        if let Err(cause) = std::env::set_current_dir(&working) {
            tracing::warn!("could not return to {}: {cause}", working.display());
        }
    }
}

/// Asks a run to end. What is already in the flowgraph still comes out, and recordings are closed.
#[derive(Debug, Clone, Default)]
pub struct Stop(pub(crate) Arc<AtomicBool>);

impl Stop {
    /// Asks the run to end.
    pub fn request(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_requested(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// `items`, until the stop is requested.
    pub(crate) fn guard<I: Iterator>(
        &self,
        mut items: I,
    ) -> impl Iterator<Item = I::Item> + use<I> {
        let stop = self.clone();
        std::iter::from_fn(move || {
            if stop.is_requested() {
                None
            } else {
                items.next()
            }
        })
    }
}

/// The items that reach a flowgraph's sink.
pub struct Running<T> {
    results: async_channel::Receiver<Result<T>>,
    flowgraph: Option<(Runtime<Threads>, RunningFlowgraph)>,
    stop: Stop,
    /// Once this is requested, the flowgraph has only `HURRIED_WAIT` left.
    hurry: Stop,
    hurried_since: Option<Instant>,
    has_given_up: bool,
}

impl<T> Running<T> {
    pub fn stop_handle(&self) -> Stop {
        self.stop.clone()
    }

    pub fn start(
        flowgraph: Flowgraph,
        results: async_channel::Receiver<Result<T>>,
        stop: Stop,
    ) -> Result<Self> {
        // Left alone, FutureSDR logs to standard output and opens a control port that needs no login.
        let _ = tracing::subscriber::set_global_default(tracing::subscriber::NoSubscriber::new());
        futuresdr::runtime::config::set("ctrlport_enable", false);
        let runtime = Runtime::with_scheduler(Threads::start()?);
        let running = block_on(runtime.start_async(flowgraph))?;
        let mut own = Self::attached(results, stop);
        own.flowgraph = Some((runtime, running));
        Ok(own)
    }

    /// For a flowgraph that someone else runs.
    pub fn attached(results: async_channel::Receiver<Result<T>>, stop: Stop) -> Self {
        Self {
            results,
            flowgraph: None,
            stop,
            hurry: Stop::default(),
            hurried_since: None,
            has_given_up: false,
        }
    }
}

impl<T> Running<T> {
    /// `None` where someone else runs the flowgraph. Its sync then sees a stop by itself, so it never has to be given up.
    fn threads(&self) -> Option<&Threads> {
        self.flowgraph
            .as_ref()
            .map(|(runtime, _)| runtime.scheduler())
    }

    /// For a flowgraph that would never end, and so is not waited for either.
    fn give_up(&mut self) {
        self.stop.request();
        self.has_given_up = true;
        std::mem::forget(self.flowgraph.take());
    }
}

impl<T> Iterator for Running<T> {
    type Item = Result<T>;

    fn next(&mut self) -> Option<Result<T>> {
        let mut idle = Duration::ZERO;
        while !self.has_given_up {
            let received = match poll_for(self.results.recv(), POLL) {
                Some(Ok(result)) => return Some(result),
                other => other.map(drop),
            };
            if let Some(error) = self.threads().and_then(Threads::panic) {
                self.has_given_up = true;
                return Some(Err(error));
            } else if received.is_some() {
                break;
            }
            let is_idle = self.stop.is_requested() && self.threads().is_some_and(Threads::is_idle);
            idle = if is_idle { idle + POLL } else { Duration::ZERO };
            if self.hurry.is_requested()
                && self
                    .hurried_since
                    .get_or_insert_with(Instant::now)
                    .elapsed()
                    > HURRIED_WAIT
            {
                tracing::warn!("interrupted: any round that was still being decoded is given up");
                self.give_up();
            } else if idle >= LAST_WAIT {
                tracing::warn!(
                    "the source gave nothing for {LAST_WAIT:?} after the stop: every whole round has come out, and it is left waiting"
                );
                self.give_up();
            }
        }
        None
    }
}

/// `None` if `future` takes longer. It needs no timer, whose thread a forked child would lack.
fn poll_for<F: Future>(future: F, patience: Duration) -> Option<F::Output> {
    struct Unpark(Thread);

    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }

    let waker = Waker::from(Arc::new(Unpark(std::thread::current())));
    let mut future = pin!(future);
    let start = Instant::now();
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Some(output);
        }
        std::thread::park_timeout(patience.checked_sub(start.elapsed())?);
    }
}

impl<T> Drop for Running<T> {
    fn drop(&mut self) {
        self.stop.request();
        self.results.close();
        if let Some((runtime, running)) = self.flowgraph.take() {
            // A process that exits while a radio is being closed can crash in its driver.
            wait_for(move || drop((block_on(running.wait_async()), runtime)));
        }
    }
}

/// Runs `ending`, but does not wait for it for ever.
fn wait_for(ending: impl FnOnce() + Send + 'static) {
    let (ended, wait) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        ending();
        ended.send(())
    });
    if wait.recv_timeout(LAST_WAIT).is_err() {
        tracing::warn!("the run did not end within {LAST_WAIT:?}, and is left to end by itself");
    }
}

/// The rounds of a run, in order, as they end. An error, if there is one, comes last.
/// Dropping it stops the run.
pub struct Rounds {
    rounds: Box<dyn Iterator<Item = Result<Round>> + Send>,
    stop: Stop,
    hurry: Stop,
}

impl Rounds {
    /// `annotate` sees each round on its way out, and then `None` at the end.
    pub(crate) fn new(
        mut running: Running<Round>,
        mut annotate: impl FnMut(Option<&mut Round>) + Send + 'static,
    ) -> Self {
        let stop = running.stop_handle();
        let hurry = running.hurry.clone();
        let rounds = std::iter::from_fn(move || {
            let mut next = running.next();
            match &mut next {
                Some(Ok(round)) => annotate(Some(round)),
                Some(Err(_)) => {}
                None => annotate(None),
            }
            next
        });
        Self {
            rounds: Box::new(rounds.fuse()),
            stop,
            hurry,
        }
    }

    /// For an interrupt: these stop the run, and give up the rounds that do not end at once. A radio must not be left so.
    pub(crate) fn hurried_stop(&self) -> [Stop; 2] {
        [self.stop.clone(), self.hurry.clone()]
    }

    /// Stops the run and waits for the flowgraph to drain.
    pub(crate) fn wind_down(self) {
        self.stop.request();
        wait_for(move || self.for_each(drop));
    }

    /// A handle that ends the run from any thread.
    pub fn stop_handle(&self) -> Stop {
        self.stop.clone()
    }
}

impl Iterator for Rounds {
    type Item = Result<Round>;

    fn next(&mut self) -> Option<Result<Round>> {
        self.rounds.next()
    }
}
