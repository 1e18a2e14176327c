//! Studies of the system: plans, sweeps, what a capture holds, and the page.

mod heat_map;
pub mod inspect;
pub mod page;
pub mod plan;
mod plot;
pub mod stage_timing;
pub mod sweep;
