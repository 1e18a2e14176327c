//! Symbols by antennas by subcarriers.

use super::kernels::{add_scaled, energy, scaled};
use super::lanes::Row;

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

    pub fn antennas(&self) -> usize {
        self.antennas
    }

    pub fn symbol_count(&self) -> usize {
        self.rows.len() / self.antennas
    }

    pub fn rows(&self) -> &[Row] {
        &self.rows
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
        Self::new(self.antennas, scaled(&self.rows, gains))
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
