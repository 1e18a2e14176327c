//! Between lanes and the `ndarray` arrays of the public interface, which have a column for each slot.

use ndarray::{Array2, Array3, ArrayView1, ArrayView2};
use num_complex::Complex32;

use super::grid::Grid;
use super::lanes::{CARRIERS, Lanes, Row};

/// At most 48 values, padded with zeros.
pub fn lanes_from(values: ArrayView1<f32>) -> Lanes {
    let mut lanes = Lanes::ZERO;
    values
        .iter()
        .zip(&mut lanes.0)
        .for_each(|(value, lane)| *lane = *value);
    lanes
}

/// At most 48 columns, padded with zeros.
pub fn rows_from(array: ArrayView2<Complex32>) -> Vec<Row> {
    let mut rows = vec![Row::ZERO; array.nrows()];
    for (row, values) in rows.iter_mut().zip(array.rows()) {
        values
            .iter()
            .take(CARRIERS)
            .enumerate()
            .for_each(|(lane, value)| row.set(lane, *value));
    }
    rows
}

pub fn complex_array(rows: &[Row]) -> Array2<Complex32> {
    Array2::from_shape_fn((rows.len(), CARRIERS), |(row, lane)| rows[row].get(lane))
}

pub fn real_array(rows: &[Lanes]) -> Array2<f32> {
    Array2::from_shape_fn((rows.len(), CARRIERS), |(row, lane)| rows[row][lane])
}

/// Symbols by antennas by subcarriers.
pub fn grid_array(grid: &Grid) -> Array3<Complex32> {
    let shape = (grid.symbol_count(), grid.antennas(), CARRIERS);
    Array3::from_shape_fn(shape, |(symbol, antenna, lane)| {
        grid.symbol(symbol)[antenna].get(lane)
    })
}
