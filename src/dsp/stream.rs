//! Samples in flight, as timestamped chunks.

use std::ops::Range;
use std::sync::Mutex;

use num_complex::Complex32;

/// A stretch of samples from every antenna.
#[derive(Debug, Clone, Default)]
pub struct Chunk {
    /// The number of its first sample. A jump from the previous chunk is a gap.
    pub start: i64,
    /// Every antenna's first sample, then every antenna's second, and so on.
    pub samples: Vec<Complex32>,
    /// Why samples are missing before this chunk, if the source knows.
    pub gap_reason: Option<String>,
    /// A round whose time ends with this chunk. Only the sender of the beacons knows it.
    pub closes_round: Option<u32>,
}

impl Chunk {
    pub fn new(start: i64, samples: Vec<Complex32>) -> Self {
        Self {
            start,
            samples,
            ..Self::default()
        }
    }

    /// The end of the samples, which ends every round up to `round`.
    pub fn closing(round: u32) -> Self {
        Self {
            start: -1,
            closes_round: Some(round),
            ..Self::default()
        }
    }
}

/// Unbroken samples that any thread can read at any place.
pub trait Store: Send + Sync {
    fn antennas(&self) -> usize;

    fn extent(&self) -> Range<i64>;

    /// Fills `samples`, with zeros for invalid ones, and tells whether all were valid.
    /// Invalid ones within `unseen` are reported, since no one else reads them.
    fn read(&self, from: i64, samples: &mut [Complex32], unseen: Range<i64>)
    -> crate::Result<bool>;
}

/// Samples per antenna in a chunk that stays within a processor's second-level cache.
pub fn chunk_samples(antennas: usize) -> usize {
    (32_768 / antennas).clamp(64, 4096)
}

/// Buffers of chunks that have been used. Zeroing a fresh one costs a third as much as reading into it.
/// The lock is only ever tried, since a forked child may find it held for good.
static SPARE_BUFFERS: Mutex<Vec<Vec<Complex32>>> = Mutex::new(Vec::new());
const MAX_SPARE_BUFFERS: usize = 32;

/// A buffer to be written over: it may hold old samples.
pub fn spare_buffer(length: usize) -> Vec<Complex32> {
    let spare = SPARE_BUFFERS
        .try_lock()
        .ok()
        .and_then(|mut spares| spares.pop());
    let mut buffer = spare.unwrap_or_default();
    buffer.resize(length, Complex32::ZERO);
    buffer
}

pub fn recycle(buffer: Vec<Complex32>) {
    if let Ok(mut spares) = SPARE_BUFFERS.try_lock()
        && spares.len() < MAX_SPARE_BUFFERS
        && !buffer.is_empty()
    {
        spares.push(buffer);
    }
}
