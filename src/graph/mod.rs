//! Wiring: one receive chain and one device chain, whatever feeds them.

mod device;
pub mod direct;
pub mod planner;
pub mod receive;
pub mod replay;
pub mod runtime;
mod schedule;
pub mod simulate;
pub mod transmit;
mod tuning;
