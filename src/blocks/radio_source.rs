//! The block that feeds a flowgraph from an array of radios.

use std::time::Duration;

use super::Source;
use crate::phy::stream::Chunk;
use crate::radio::ArrayReceiver;

impl Source<Chunk> {
    /// Ends when `is_over` says so. That is asked before each read, with how long the chunk has taken.
    pub fn from_radios(mut receiver: ArrayReceiver, is_over: impl Fn(Duration) -> bool + Send + 'static) -> Self {
        Self::new(std::iter::from_fn(
            move || if is_over(Duration::ZERO) { None } else { receiver.next_chunk(&is_over) },
        ))
    }
}
