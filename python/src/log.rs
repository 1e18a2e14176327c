//! Hands the library's log to Python's `logging`, on the thread that waits for the work.

use std::fmt;
use std::sync::{Mutex, PoisonError};

use pyo3::prelude::*;
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};

/// While nobody waits, later lines than these are dropped.
const MAX_WAITING: usize = 1000;

/// Each line, and the name of the method that logs it.
static WAITING: Mutex<Vec<(&str, String)>> = Mutex::new(Vec::new());

struct Queue;

impl<S: Subscriber> Layer<S> for Queue {
    fn on_event(&self, event: &Event<'_>, _context: Context<'_, S>) {
        let method = if *event.metadata().level() <= Level::WARN {
            "warning"
        } else {
            "info"
        };
        event.record(&mut |_: &Field, message: &dyn fmt::Debug| {
            let mut waiting = WAITING.lock().unwrap_or_else(PoisonError::into_inner);
            if waiting.len() < MAX_WAITING {
                waiting.push((
                    method,
                    format!("{message:?}").replace(char::is_control, " "),
                ));
            }
        });
    }
}

pub fn install() {
    let filter = Targets::new().with_target("aircomp", Level::INFO);
    // This fails only when the module is loaded a second time.
    let _ = tracing::subscriber::set_global_default(
        tracing_subscriber::registry().with(filter).with(Queue),
    );
}

pub fn flush(py: Python<'_>) -> PyResult<()> {
    let lines = std::mem::take(&mut *WAITING.lock().unwrap_or_else(PoisonError::into_inner));
    for (method, line) in lines {
        let logger = py
            .import("logging")?
            .call_method1("getLogger", ("aircomp",))?;
        logger.call_method1(method, (line,))?;
    }
    Ok(())
}
