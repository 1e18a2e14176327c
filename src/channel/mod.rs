//! The simulated air, and the simulated devices' values. Nothing here reaches the receiver except as samples.

pub mod air;
pub mod downlink;
mod front_end;
pub mod paths;
pub mod purpose;
pub mod symbol_level;
pub mod truth;
pub mod uplink;
pub mod values;
