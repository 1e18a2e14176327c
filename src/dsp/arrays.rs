//! Between lanes and the `ndarray` arrays of the public interface, which have a column for each slot.

use ndarray::{Array2, Array3, ArrayView1, ArrayView2};
use num_complex::Complex32;

use super::grid::Grid;
use super::lanes::{CARRIERS, Lanes, Row};
use super::simd::vectorized;

/// At most 48 values, padded with zeros.
pub fn lanes_from(values: ArrayView1<f32>) -> Lanes {
    let mut lanes = Lanes::ZERO;
    let count = values.len().min(CARRIERS);
    match values.as_slice() {
        Some(values) => lanes.0[..count].copy_from_slice(&values[..count]),
        None => (0..count).for_each(|lane| lanes[lane] = values[lane]),
    }
    lanes
}

/// At most 48 columns, padded with zeros.
pub fn rows_from(array: ArrayView2<Complex32>) -> Vec<Row> {
    let mut rows = vec![Row::ZERO; array.nrows()];
    let array = array.as_standard_layout();
    let values = array.as_slice().unwrap_or_default();
    vectorized! {
        for (row, values) in rows.iter_mut().zip(values.chunks(array.ncols().max(1))) {
            for ((re, im), value) in row.re.0.iter_mut().zip(&mut row.im.0).zip(values) {
                *re = value.re;
                *im = value.im;
            }
        }
    }
    rows
}

pub fn complex_array(rows: &[Row]) -> Array2<Complex32> {
    let mut values = vec![[Complex32::ZERO; CARRIERS]; rows.len()];
    vectorized! {
        for (values, row) in values.iter_mut().zip(rows) {
            (0..CARRIERS).for_each(#[inline(always)] |lane| values[lane] = row.get(lane));
        }
    }
    values.into()
}

pub fn real_array(rows: &[Lanes]) -> Array2<f32> {
    ndarray::aview2(bytemuck::cast_slice::<_, [f32; CARRIERS]>(rows)).to_owned()
}

/// Symbols by antennas by subcarriers.
pub fn grid_array(grid: &Grid) -> Array3<Complex32> {
    let shape = (grid.symbol_count(), grid.antennas(), CARRIERS);
    Array3::from_shape_fn(shape, |(symbol, antenna, lane)| {
        grid.symbol(symbol)[antenna].get(lane)
    })
}
