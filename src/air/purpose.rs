//! Keeps the simulator's random streams apart.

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
    Transmitter,
    Tones,
    Bursts,
    DownlinkFading,
    Placement,
    InterfererPaths,
    InterfererStart,
    PhaseNoise,
    Tickets,
    DeviceSurroundings,
    Network,
    Collisions,
}

impl Purpose {
    pub fn rng(self, seed: u64, round: u32, device: usize) -> crate::dsp::random::Random {
        crate::dsp::random::seeded(&[seed, self as u64, round.into(), device as u64])
    }
}
