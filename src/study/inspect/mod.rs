//! Inspects a capture, and reports on it.

pub(super) mod charts;
pub(super) mod html;
mod inspection;
mod interference;
pub(super) mod means;
mod page;
mod reasons;
mod sample_kind;
mod samples;
mod tally;
mod verdict;

pub(super) use inspection::advise_on_antennas;
pub use inspection::{Inspection, inspect};
pub use page::page;
pub(super) use reasons::Reasons;
pub use sample_kind::SampleKind;
pub(super) use samples::SampleSurvey;
pub use tally::MAX_CHARTED;
pub(super) use tally::{LatestAnswer, abridged};
pub(super) use verdict::Verdict;
