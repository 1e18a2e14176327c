//! The waveform: beacon, OFDM, framing and sync. No I/O and no FutureSDR.

pub mod analyzer;
#[cfg(target_arch = "x86_64")]
mod array_fft;
pub mod backlog;
pub mod beacon;
mod convolutional;
mod dc_offsets;
pub mod demodulator;
pub mod device;
pub mod finder;
pub mod header;
pub mod interpolator;
pub mod ofdm;
pub mod preamble;
pub mod repetition;
pub mod resampler;
pub mod stream;
pub mod uplink_sync;
