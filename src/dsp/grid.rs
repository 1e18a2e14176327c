//! Symbols by antennas by subcarriers.

use num_complex::Complex32;

use super::kernels::{add_scaled, energy, scale_antennas};
use super::lanes::{CARRIERS, Row};

/// OFDM symbols as an array received them: the paper's Y, once per subcarrier.
#[derive(Debug, Clone, PartialEq)]
pub struct Grid {
    antennas: usize,
    rows: Vec<Row>,
}

impl Grid {
    /// `rows` holds every antenna of the first symbol, then of the second, and so on.
    pub fn new(antennas: usize, rows: Vec<Row>) -> Self {
        assert!(antennas > 0 && rows.len().is_multiple_of(antennas));
        Self { antennas, rows }
    }

    /// One to be written over, in the memory of a `spare` one.
    pub fn reusing(spare: Option<Self>, symbols: usize, antennas: usize) -> Self {
        let mut rows = spare.map_or(Vec::new(), |spare| spare.rows);
        rows.resize(symbols * antennas, Row::ZERO);
        Self::new(antennas, rows)
    }

    /// Samples with the antennas interleaved, laid out with an instant in each lane. The last symbol ends in zeros.
    pub fn of_samples(antennas: usize, samples: &[Complex32]) -> Self {
        let symbols = samples.chunks(CARRIERS * antennas);
        let mut grid = Self::new(antennas, vec![Row::ZERO; symbols.len() * antennas]);
        for (rows, samples) in grid.symbols_mut().zip(symbols) {
            for (lane, instant) in (0..CARRIERS).zip(samples.chunks_exact(antennas)) {
                rows.iter_mut()
                    .zip(instant)
                    .for_each(|(row, &sample)| row.set(lane, sample));
            }
        }
        grid
    }

    pub fn antennas(&self) -> usize {
        self.antennas
    }

    pub fn symbol_count(&self) -> usize {
        self.rows.len() / self.antennas
    }

    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    pub fn rows_mut(&mut self) -> &mut [Row] {
        &mut self.rows
    }

    pub fn symbol(&self, index: usize) -> &[Row] {
        &self.rows[index * self.antennas..][..self.antennas]
    }

    pub fn symbols(&self) -> std::slice::ChunksExact<'_, Row> {
        self.rows.chunks_exact(self.antennas)
    }

    pub fn symbols_mut(&mut self) -> std::slice::ChunksExactMut<'_, Row> {
        self.rows.chunks_exact_mut(self.antennas)
    }

    /// The rows of every symbol but the first.
    pub fn after_first(&self) -> &[Row] {
        &self.rows[self.antennas..]
    }

    /// With the antennas in the sorted list `left_out` removed. One at least must remain.
    pub fn without(self, left_out: &[usize]) -> Self {
        let Self { antennas, mut rows } = self;
        let mut index = 0;
        if !left_out.is_empty() {
            rows.retain(|_| {
                index += 1;
                left_out.binary_search(&((index - 1) % antennas)).is_err()
            });
        }
        Self::new(antennas - left_out.len(), rows)
    }

    /// With each antenna multiplied by its gain.
    pub fn scaled(&self, gains: &[f32]) -> Self {
        let mut rows = Vec::with_capacity(self.rows.len());
        // A symbol at a time, while it is in the first-level cache.
        for symbol in self.symbols() {
            rows.extend_from_slice(symbol);
            let first = rows.len() - symbol.len();
            scale_antennas(&mut rows[first..], gains);
        }
        Self::new(self.antennas, rows)
    }

    /// Over all symbols, antennas and subcarriers.
    pub fn mean_power(&self) -> f32 {
        energy(&self.rows).mean() / self.rows.len() as f32
    }

    /// Each antenna's mean over the first `count` symbols.
    pub fn mean_of_first(&self, count: usize) -> Vec<Row> {
        let mut mean = vec![Row::ZERO; self.antennas];
        let share = Row::splat((count as f32).recip().into());
        self.symbols()
            .take(count)
            .for_each(|symbol| add_scaled(&mut mean, &share, symbol));
        mean
    }
}
