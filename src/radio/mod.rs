//! Radios, through SoapySDR.

mod continuity;
mod driver;
mod echo;
pub mod power;
mod receiver;
mod rig;
pub mod self_test;
mod sender;
pub mod setup;
mod timebase;
mod timeline;
mod transmitter;
pub mod unit;

pub use rig::{Rig, probe};
pub use sender::{Fate, Sender};
pub use timeline::Timeline;
