//! Chooses Q and the length of the frame, by simulating candidates at symbol level.

pub mod chooser;
pub mod conditions;
pub mod frame;
pub mod levels;
pub mod race;
