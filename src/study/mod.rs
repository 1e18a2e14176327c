//! Studies of the system: sweeps, plans, and what a capture holds.

pub mod air_time;
pub mod burst_plan;
mod heat_map;
pub mod inspect;
pub mod live;
pub mod plan;
mod plot;
pub mod stage_timing;
pub mod sweep;
