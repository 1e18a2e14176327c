//! Makes sense of a capture before it is decoded: its tuning, how its files line up, and how it may have been misread.

pub mod arrange;
pub mod diagnose;
mod first_frames;
pub mod tuning;
