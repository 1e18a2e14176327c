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
