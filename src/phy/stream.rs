//! Samples in flight: timestamped chunks, and the backlog that joins them up.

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
        Self { start, samples, ..Self::default() }
    }

    /// The end of the samples, which ends every round up to `round`.
    pub fn closing(round: u32) -> Self {
        Self { start: -1, closes_round: Some(round), ..Self::default() }
    }
}

/// Samples per antenna in a chunk that stays within a processor's second-level cache.
pub fn chunk_samples(antennas: usize) -> usize {
    (32_768 / antennas).clamp(64, 4096)
}

/// The unbroken samples that a stage still needs.
pub struct Backlog {
    antennas: usize,
    start: i64,
    samples: Vec<Complex32>,
}

impl Backlog {
    pub fn new(antennas: usize) -> Self {
        Self { antennas, start: 0, samples: Vec::new() }
    }

    pub fn antennas(&self) -> usize {
        self.antennas
    }

    pub fn start(&self) -> i64 {
        self.start
    }

    pub fn end(&self) -> i64 {
        self.start + (self.samples.len() / self.antennas) as i64
    }

    /// Appends `chunk`. After a gap it starts afresh.
    pub fn push(&mut self, chunk: &Chunk) {
        if chunk.start != self.end() {
            self.start = chunk.start;
            self.samples.clear();
        }
        self.samples.extend_from_slice(&chunk.samples);
    }

    pub fn holds(&self, from: i64, count: usize) -> bool {
        from >= self.start && from + count as i64 <= self.end()
    }

    pub fn slice(&self, from: i64, count: usize) -> &[Complex32] {
        &self.samples[(from - self.start) as usize * self.antennas..][..count * self.antennas]
    }

    pub fn discard_before(&mut self, sample: i64) {
        let count = sample.clamp(self.start, self.end()) - self.start;
        self.samples.drain(..count as usize * self.antennas);
        self.start += count;
    }
}
