//! From symbols to counts: the paper's receiver, and the others. No I/O and no FutureSDR.

mod auto;
mod blind_mmse;
pub mod choice;
pub mod combine;
pub mod counts;
pub mod detect;
mod device_count;
mod energy;
pub mod estimate;
pub mod paper;
pub mod receive;
pub mod settings;
mod signature;
pub mod stages;
mod trust;
pub mod verdict;

/// Loops that refine an answer end when it stops changing, which they have nearly always done by then.
const MAX_SWEEPS: usize = 6;
/// Where the receiver cannot measure the devices' powers, it takes them to lie evenly within ± this, as in the impaired air.
const POWER_SPREAD_DB: f32 = 6.0;
