//! Interferers that send a capture or a built-in signal, each from a place of its own.

pub mod emitter;
pub mod kinds;
pub mod setting;
pub mod waveform;
