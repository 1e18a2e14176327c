//! The flags of the live view.

use std::io::IsTerminal;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use super::console::{self, INTERRUPT};
use crate::Result;
use crate::flowgraph::chain::tap::Tap;
use crate::study::page::{Monitor, SampleKind, State, WebServer};

/// The longest wait for an open page to fetch the final state.
const LAST_LOOK: Duration = Duration::from_millis(2500);
/// Long enough for every open page to ask once.
const REFRESH: Duration = Duration::from_millis(700);
const TICK: Duration = Duration::from_millis(50);

/// The page outlasts its command, so that it can tell how that ended.
static PAGE: OnceLock<(Monitor, WebServer)> = OnceLock::new();

#[derive(clap::Args)]
#[command(next_help_heading = "Live view")]
pub struct WebFlags {
    /// Show the run on a web page, and print its address
    #[arg(long)]
    web: bool,
    /// Where that page listens; this implies --web [default: a free port on 127.0.0.1]
    #[arg(long, value_name = "HOST:PORT")]
    web_address: Option<String>,
}

impl WebFlags {
    pub fn start(&self, title: String) -> Result<()> {
        let Some(address) = self.web_address.as_deref().or(self.web.then_some("0")) else {
            return Ok(());
        };
        let monitor = Monitor::new(title, console::warnings);
        let server = WebServer::start(address, monitor.clone())?;
        console::tell(format!("live view: {}", server.url));
        PAGE.get_or_init(|| (monitor, server));
        Ok(())
    }
}

/// `None` unless a page was asked for.
pub fn monitor() -> Option<&'static Monitor> {
    PAGE.get().map(|(monitor, _)| monitor)
}

pub fn tap(antennas: usize, sample_rate_hz: f64, kind: SampleKind) -> Tap {
    monitor()
        .map(|monitor| monitor.tap(antennas, sample_rate_hz, kind))
        .unwrap_or_default()
}

/// Shows the command's `outcome`. At a terminal the page then stays until Ctrl-C. A script is not kept waiting.
pub fn conclude(outcome: &Result<()>) {
    let Some((monitor, server)) = PAGE.get() else {
        return;
    };
    monitor.end(match outcome {
        Err(error) => State::Failed(error.to_string()),
        Ok(()) if INTERRUPT.is_requested() => State::Interrupted(None),
        Ok(()) => State::Ended,
    });
    if outcome.is_ok() && std::io::stderr().is_terminal() && !INTERRUPT.is_requested() {
        console::tell(format!("the page stays at {} until Ctrl-C", server.url));
        while !INTERRUPT.is_requested() {
            std::thread::sleep(TICK);
        }
    } else if server.has_been_seen() {
        let start = Instant::now();
        while !server.has_shown_the_end() && start.elapsed() < LAST_LOOK {
            std::thread::sleep(TICK);
        }
        std::thread::sleep(REFRESH);
    }
}
