//! Wiring: one receive chain and one device chain, whatever feeds them.

pub mod air_loader;
mod arrange;
#[cfg(feature = "soapy")]
mod beacon_sink;
#[cfg(feature = "soapy")]
pub mod beacons;
pub mod burst_planner;
mod conditions;
pub mod device;
pub mod diagnose;
pub mod direct;
mod file_sync;
mod first_bursts;
#[cfg(feature = "soapy")]
pub mod follow;
#[cfg(feature = "soapy")]
mod pacer;
pub mod planner;
pub mod receive;
pub mod recording;
pub mod replay;
#[cfg(feature = "soapy")]
mod rows;
mod schedule;
#[cfg(feature = "soapy")]
pub mod serve;
pub mod simulate;
pub mod stepwise;
pub mod tap;
pub mod transmit;
mod tuning;
