//! The graphs, a file for each: `simulate`, `replay`, `serve` and `transmit`. `receive` is the server that the first three share.
//!
//! `blocks`, `stages` and `live` are public. `runtime` runs a graph, `chain` has the stages that settings put
//! together, and `adaptation` chooses each round's frame.

pub mod adaptation;
pub mod average;
pub mod blocks;
pub mod chain;
#[cfg(feature = "soapy")]
pub mod live;
pub mod receive;
pub mod replay;
pub mod runtime;
#[cfg(feature = "soapy")]
pub mod serve;
pub mod simulate;
pub mod stages;
pub mod stepwise;
#[cfg(feature = "soapy")]
pub mod transmit;
