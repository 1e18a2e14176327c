//! Arithmetic on all subcarriers at once, and on streams of samples. It knows nothing of the scheme.

pub mod arrays;
pub mod convolutional;
pub mod gaussian;
mod grid;
pub mod hermitian;
pub mod interleaved;
pub mod interpolator;
pub mod k_means;
pub mod kernels;
mod lanes;
pub mod polynomial;
pub mod random;
pub mod sample_buffer;
pub mod simd;
pub mod smoother;
pub mod stage;
mod statistics;
pub mod stream;
mod table;
pub mod threads;

pub use grid::Grid;

pub use lanes::{CARRIERS, Lanes, Row, as_lanes, as_lanes_mut, carrier_number};
pub use statistics::{
    db_from_power, lower_quartile, max_power, mean, mean_square, median, median_over_time,
    power_from_db,
};
pub use table::Table;
