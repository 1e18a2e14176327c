//! Studies of the system: sweeps, plans, and what a capture holds.

mod heat_map;
pub mod inspect;
pub mod plan;
mod plot;
pub mod stage_timing;
pub mod sweep;
