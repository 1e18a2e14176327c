//! The waveform: beacon, OFDM, framing and sync. No I/O and no FutureSDR.

mod acquisition;
pub mod analyzer;
#[cfg(target_arch = "x86_64")]
mod array_fft;
pub mod beacon;
mod clipping;
mod dc_offsets;
pub mod demodulator;
pub mod device;
pub mod events;
pub mod finder;
pub mod header;
pub mod interference;
pub mod noise;
pub mod ofdm;
pub mod preamble;
pub mod prefix;
pub mod repetition;
pub mod resampler;
pub mod symbols;
pub mod tones;
pub mod uplink_sync;
mod window;
