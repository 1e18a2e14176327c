//! The waveform: beacon, OFDM, framing and sync. No I/O and no FutureSDR.

mod acquisition;
mod activity;
#[cfg(target_arch = "x86_64")]
mod array_fft;
pub mod beacon;
pub mod beacon_sync;
mod clipping;
mod dc_offsets;
mod decomposition;
pub mod demodulator;
pub mod device;
pub mod downlink;
pub mod events;
pub mod header;
pub mod interference;
pub mod networks;
pub mod noise;
pub mod ofdm;
pub mod ofdm_demodulator;
pub mod preamble;
pub mod preamble_detector;
pub mod prefix;
pub mod resampler;
pub mod schmidl_cox;
pub mod strip;
pub mod symbols;
#[cfg(test)]
mod test_air;
mod tone_check;
pub mod tones;
pub mod uplink_sync;
mod window;

/// So many antennas are enough to find a frame or a tone, or to null a few interferers, where the SNR is ample.
pub const FEW_ANTENNAS: usize = 8;
/// At a lower SNR up to so many are used. More add only time.
pub const MANY_ANTENNAS: usize = 64;
/// From this SNR on (7 dB) a few antennas will do: the header then has 15 dB to spare on eight.
pub const AMPLE_SNR: f32 = 5.0;
