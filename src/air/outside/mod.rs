//! Channels from a ray tracer or a channel model, in place of the simulator's own fading.

pub mod channels;
pub mod cir;
pub mod delay_line;
pub mod links;
