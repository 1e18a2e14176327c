//! The simulated air, and the simulated devices' values. Nothing here reaches the receiver except as samples.

pub mod air;
pub mod downlink;
mod front_end;
pub mod paths;
pub mod symbol_level;
pub mod truth;
pub mod uplink;
pub mod values;

/// Keeps the simulator's random streams apart.
#[derive(Clone, Copy)]
pub enum Purpose {
    Values,
    Device,
    Clock,
    Downlink,
    Paths,
    Events,
    Noise,
    FrontEnd,
}

impl Purpose {
    pub fn rng(self, seed: u64, round: u32, device: usize) -> crate::scheme::random::Random {
        crate::scheme::random::seeded(&[seed, self as u64, round.into(), device as u64])
    }
}
