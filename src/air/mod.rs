//! The simulated air, and the simulated devices' values. Nothing here reaches the receiver except as samples.

pub mod description;
pub mod downlink;
mod emission;
mod front_end;
mod interference;
pub mod interferer;
pub mod loaded;
pub mod name;
pub mod outside;
pub mod paths;
mod propagation;
pub mod purpose;
pub mod responses;
pub mod symbol_level;
mod transmitter;
pub mod truth;
pub mod uplink;
pub mod values;
