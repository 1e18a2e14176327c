//! Standard output, the log on standard error, and the signals that end a run.

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, Mutex, PoisonError};

use signal_hook::consts::{SIGINT, SIGTERM};
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};

use crate::printable::{self, is_special};
use crate::progress;
use crate::{Error, Result, Stop};

static WRITES_FILES: AtomicBool = AtomicBool::new(false);
static WARNINGS: Mutex<Vec<String>> = Mutex::new(Vec::new());
const MAX_WARNINGS_KEPT: usize = 30;

const CLOSED_PIPE: &str = "standard output was closed";

/// Prints a line of results. Once nobody reads them it fails, and the command ends quietly, unless it is writing files.
pub fn print(lines: impl Display) -> Result<()> {
    print_as_it_is(printable(&lines.to_string()))
}

/// For text that is the program's own.
pub fn print_as_it_is(line: impl Display) -> Result<()> {
    let line = format!("{line}\n");
    match progress::pause(|| io::stdout().write_all(line.as_bytes())) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::failure(format!("standard output: {cause}")))
        }
        Err(_) if !WRITES_FILES.load(Ordering::Relaxed) => Err(Error::failure(CLOSED_PIPE)),
        _ => Ok(()),
    }
}

/// From now on a closed pipe does not end the command, so that its files come out whole.
pub fn outlast_a_closed_pipe() {
    WRITES_FILES.store(true, Ordering::Relaxed);
}

/// A limit on the size of files then fails a write, as a full disk does, and does not end the process in mid-row.
pub fn outlast_a_size_limit() {
    #[cfg(unix)]
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, std::sync::Arc::default());
}

/// Writes a line on standard error, whatever the log's level.
pub fn tell(line: impl Display) {
    // With standard error gone there is nowhere left to complain.
    let _ = progress::pause(|| io::stderr().write_all(format!("{line}\n").as_bytes()));
}

pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    let json = serde_json::to_string(value).map_err(|cause| Error::failure(cause.to_string()))?;
    if json.bytes().all(|byte| byte < 0x7f) {
        return print_as_it_is(json);
    }
    // JSON lets the control characters from DEL on stand as they are.
    let escaped = |letter: char| match is_special(letter) {
        true => format!("\\u{:04x}", letter as u32),
        false => letter.into(),
    };
    print_as_it_is(String::from_iter(json.chars().map(escaped)))
}

pub fn is_closed_pipe(error: &Error) -> bool {
    error.to_string() == CLOSED_PIPE
}

/// Text from a file, made harmless for a terminal.
pub fn printable(text: &str) -> String {
    text.split('\n')
        .map(printable::printable)
        .collect::<Vec<_>>()
        .join("\n")
}

/// Only a signal requests it.
pub static INTERRUPT: LazyLock<Stop> = LazyLock::new(Stop::default);

/// The first Ctrl-C or SIGTERM requests `stops`, which end the run in good order. A second Ctrl-C
/// ends the process. Only the first call has an effect.
pub fn stop_on_signals(stops: &[Stop]) -> Result<()> {
    static IS_WATCHING: AtomicBool = AtomicBool::new(false);
    if IS_WATCHING.swap(true, Ordering::Relaxed) {
        return Ok(());
    }
    let watch = || {
        signal_hook::flag::register_conditional_default(SIGINT, INTERRUPT.0.clone())?;
        for stop in stops.iter().chain([&*INTERRUPT]) {
            signal_hook::flag::register(SIGINT, stop.0.clone())?;
            signal_hook::flag::register(SIGTERM, stop.0.clone())?;
        }
        Ok(())
    };
    watch()
        .map_err(|cause: io::Error| Error::failure(format!("could not watch for Ctrl-C: {cause}")))
}

/// The first few that were logged, and the latest few.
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
            line += &printable(&format!("{message:?}"))
        });
        let mut warnings = WARNINGS.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(warning) = line.strip_prefix("warning: ") {
            if warnings.len() == MAX_WARNINGS_KEPT {
                warnings.remove(MAX_WARNINGS_KEPT / 2);
            }
            warnings.push(warning.into());
        }
        drop(warnings);
        tell(line);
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
