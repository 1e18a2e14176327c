//! A page that shows a run as it goes.

mod monitor;
mod server;
mod shell;

pub use monitor::Monitor;
pub use server::WebServer;
