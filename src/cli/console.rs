//! Standard output, the log on standard error, and the signals that end a run.

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

use signal_hook::consts::{SIGINT, SIGTERM};
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};

use crate::{Error, Result, Stop, progress};

static CLOSED: AtomicBool = AtomicBool::new(false);
static WARNINGS: Mutex<Vec<String>> = Mutex::new(Vec::new());
const MOST_WARNINGS_KEPT: usize = 30;

/// Prints a line of results. It fails, and the command ends quietly, once nobody reads them.
pub fn print(line: impl Display) -> Result<()> {
    let line = format!("{line}\n");
    progress::pause(|| io::stdout().write_all(line.as_bytes())).map_err(|cause| {
        CLOSED.store(cause.kind() == io::ErrorKind::BrokenPipe, Ordering::Relaxed);
        Error::failure(format!("standard output: {cause}"))
    })
}

pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(serde_json::to_string(value).map_err(|cause| Error::failure(cause.to_string()))?)
}

pub fn is_closed() -> bool {
    CLOSED.load(Ordering::Relaxed)
}

/// Text from a file, made harmless for a terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|letter| {
            if letter.is_control() && letter != '\n' {
                ' '
            } else {
                letter
            }
        })
        .collect()
}

/// The first Ctrl-C or SIGTERM requests `stop`, which ends the run in good order. A second Ctrl-C
/// ends the process. Only the first call has an effect.
pub fn stop_on_signals(stop: &Stop) -> Result<()> {
    static IS_WATCHING: AtomicBool = AtomicBool::new(false);
    if IS_WATCHING.swap(true, Ordering::Relaxed) {
        return Ok(());
    }
    signal_hook::flag::register_conditional_default(SIGINT, stop.0.clone())
        .and_then(|_| signal_hook::flag::register(SIGINT, stop.0.clone()))
        .and_then(|_| signal_hook::flag::register(SIGTERM, stop.0.clone()))
        .map(drop)
        .map_err(|cause| Error::failure(format!("could not watch for Ctrl-C: {cause}")))
}

/// The first few that were logged.
pub fn warnings() -> Vec<String> {
    WARNINGS
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .clone()
}

struct Logger;

impl<S: Subscriber> Layer<S> for Logger {
    fn on_event(&self, event: &Event<'_>, _context: Context<'_, S>) {
        let mut line = String::from(match *event.metadata().level() {
            Level::ERROR => "error: ",
            Level::WARN => "warning: ",
            _ => "",
        });
        event.record(&mut |_: &Field, message: &dyn fmt::Debug| {
            line += &printable(&format!("{message:?}\n"))
        });
        let mut warnings = WARNINGS.lock().unwrap_or_else(PoisonError::into_inner);
        if *event.metadata().level() == Level::WARN && warnings.len() < MOST_WARNINGS_KEPT {
            warnings.push(line.trim_end().into());
        }
        // With standard error gone there is nowhere left to complain.
        let _ = progress::pause(|| io::stderr().write_all(line.as_bytes()));
    }
}

/// `AIRCOMP_LOG` may be `error`, `warn`, `info` or `debug`.
pub fn install_logger() {
    let level = std::env::var("AIRCOMP_LOG")
        .ok()
        .and_then(|level| level.parse().ok())
        .unwrap_or(Level::INFO);
    let subscriber = tracing_subscriber::registry()
        .with(Targets::new().with_target("aircomp", level))
        .with(Logger);
    // This fails only if the program that embeds us has its own.
    let _ = tracing::subscriber::set_global_default(subscriber);
}
