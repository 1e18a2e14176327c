//! Learned ISTA, and its training.

mod detector;
mod gradient;
mod network;
mod train;

pub use detector::{Lista, WeightSource};
pub use network::Network;
pub use train::{Curriculum, train};
