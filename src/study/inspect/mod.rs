//! Inspects a capture, and reports on it.

pub(super) mod charts;
pub(super) mod html;
mod inspection;
mod interference;
mod page;
mod samples;
mod tally;

pub(super) use inspection::advise_on_antennas;
pub use inspection::{Inspection, inspect};
pub use page::page;
pub(super) use samples::SampleSurvey;
pub(super) use tally::abridged;
