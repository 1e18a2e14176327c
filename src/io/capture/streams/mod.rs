//! Samples that arrive live.

pub mod kraken;
pub mod peer;
pub mod zeromq;
mod zmtp;
