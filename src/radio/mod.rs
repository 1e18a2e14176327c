//! Radios, through SoapySDR.

pub mod array_gains;
pub mod beacon_watch;
mod continuity;
pub mod driver;
mod echo;
pub mod gain;
pub mod levels;
pub mod link_advice;
mod listener;
mod port;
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
mod writer;

pub use receiver::ArrayReceiver;
pub use rig::{Rig, probe};
pub use sender::{Fate, Sender};
pub use timeline::Timeline;
