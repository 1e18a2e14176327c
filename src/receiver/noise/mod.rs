//! All that is not the devices: each antenna's noise, tones and interferers.

pub mod decomposition;
pub mod direction;
pub mod interference;
pub mod levels;
pub mod prefix;
pub mod steady;
pub mod tone_check;
pub mod tones;
