//! A page that shows a run as it goes.

mod monitor;
mod page;
mod server;

pub use monitor::Monitor;
pub use server::WebServer;
