//! Monte Carlo over any settings, in jobs that can be spread over cores and machines.

mod description;
mod fingerprint;
mod journal;
mod outputs;
mod run;
mod trials;

pub use description::Sweep;
pub use run::{INTERRUPTED, Shard};
