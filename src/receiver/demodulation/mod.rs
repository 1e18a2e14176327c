//! From a frame's samples to its symbols.

#[cfg(target_arch = "x86_64")]
pub mod array_fft;
pub mod clipping;
pub mod demodulator;
pub mod ofdm_demodulator;
pub mod symbols;
pub mod window;
