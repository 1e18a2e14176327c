//! The page that shows a run or a capture, live or saved. A `View` holds what is known, and `body` draws it.

mod body;
mod charts;
mod findings;
mod html;
mod interference;
mod means;
mod monitor;
mod reasons;
mod sample_kind;
mod samples;
mod server;
mod shell;
mod tally;
mod verdict;
mod view;

pub use means::MAX_NAMED;
pub use monitor::Monitor;
pub use sample_kind::SampleKind;
pub use samples::{SampleSurvey, SyncSurvey};
pub use server::WebServer;
pub use shell::saved;
pub use view::{State, View};
