//! The id that tells a server and its devices from others on the same channel.

use rand::RngExt;

use crate::dsp::random::Random;

pub const ID_BITS: usize = 13;
pub const IDS: std::ops::RangeInclusive<u16> = 0..=(1 << ID_BITS) - 1;

/// Frames of the first two air interfaces have no id, and count as one network.
pub type Network = Option<u16>;

/// Never 0, which is that of a sender without a server.
pub fn draw_id(rng: &mut Random) -> u16 {
    rng.random_range(1..=*IDS.end())
}
