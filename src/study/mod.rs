//! Studies of the system: sweeps, plots, and what a capture holds.

mod heat_map;
pub mod inspect;
pub mod live;
pub mod plan_chart;
mod plot;
pub mod stage_timing;
pub mod sweep;
