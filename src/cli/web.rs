//! The flags of the live view.

use std::io::IsTerminal;
use std::time::Duration;

use crate::flowgraph::chain::tap::Tap;
use crate::study::inspect::SampleKind;
use crate::study::page::{Monitor, WebServer};
use crate::{Result, Stop};

/// Long enough for an open page to fetch the final state, even on a busy machine.
const LAST_LOOK: Duration = Duration::from_millis(2500);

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

/// It does nothing unless a page was asked for.
pub struct LiveView(Option<(Monitor, WebServer)>);

impl WebFlags {
    pub fn start(&self, title: String) -> Result<LiveView> {
        let Some(address) = self.web_address.as_deref().or(self.web.then_some("0")) else {
            return Ok(LiveView(None));
        };
        let monitor = Monitor::default();
        let server = WebServer::start(address, title, monitor.clone())?;
        super::console::tell(format!("live view: {}", server.url));
        Ok(LiveView(Some((monitor, server))))
    }
}

impl LiveView {
    pub fn monitor(&self) -> Option<&Monitor> {
        self.0.as_ref().map(|(monitor, _)| monitor)
    }

    pub fn tap(&self, antennas: usize, sample_rate_hz: f64, kind: SampleKind) -> Tap {
        self.monitor()
            .map(|monitor| monitor.tap(antennas, sample_rate_hz, kind))
            .unwrap_or_default()
    }

    /// At a terminal the page outlasts the run, until `interrupt`. A script is not kept waiting.
    pub fn linger(&self, interrupt: &Stop) {
        let Some((monitor, server)) = &self.0 else {
            return;
        };
        monitor.end();
        if std::io::stderr().is_terminal() && !interrupt.is_requested() {
            super::console::tell(format!("the page stays at {} until Ctrl-C", server.url));
            while !interrupt.is_requested() {
                std::thread::sleep(Duration::from_millis(50));
            }
        } else if server.has_been_seen() && !interrupt.is_requested() {
            std::thread::sleep(LAST_LOOK);
        }
    }
}
