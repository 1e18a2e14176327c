//! From samples to a round: `sync`, `demodulation` and `noise`, then one of the receivers, then `trust` and `report`.
//! No I/O and no FutureSDR.

mod auto;
mod blind_mmse;
pub mod choice;
pub mod counts;
pub mod demodulation;
mod device_count;
pub mod downlink;
mod energy;
pub mod noise;
pub mod paper;
pub mod receive;
pub mod report;
pub mod settings;
mod signature;
pub mod sync;
mod trust;

/// The most iterations of a loop that refines an answer. Nearly all converge sooner.
const MAX_SWEEPS: usize = 6;
/// The prior on a device's power where it cannot be measured: uniform in dB within ± this, as in the impaired air.
const POWER_SPREAD_DB: f32 = 6.0;
/// So many antennas are enough to find a frame or a tone, or to null a few interferers, where the SNR is ample.
pub const FEW_ANTENNAS: usize = 8;
/// At a lower SNR up to so many are used. More add only time.
pub const MANY_ANTENNAS: usize = 64;
/// From this SNR on (7 dB) a few antennas will do: the header then has 15 dB to spare on eight.
pub const AMPLE_SNR: f32 = 5.0;
