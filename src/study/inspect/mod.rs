//! Inspects a capture, and reports on it.

mod charts;
mod inspection;
mod interference;
mod page;
mod samples;
mod tally;

pub use inspection::{Inspection, inspect};
pub use page::page;
