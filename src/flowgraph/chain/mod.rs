//! Stages that are put together from the settings. They need no runtime: a flowgraph wires them, or a loop calls them.

pub mod air_loader;
pub mod decoder;
pub mod device;
pub mod model_air;
pub mod offline_device;
pub mod recording;
pub mod symbol_level;
pub mod tap;
