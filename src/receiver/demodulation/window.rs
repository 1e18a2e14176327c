//! One FFT window of a few antennas, as either FFT takes it.

use num_complex::Complex32;

use crate::dsp::Row;

/// Antennas that are transformed together: one cache line of the interleaved input.
pub const GROUP: usize = 8;

/// One window of up to eight neighbouring antennas.
pub struct Group<'a> {
    /// From the group's first antenna on.
    pub samples: &'a [Complex32],
    /// Antennas in the whole array.
    pub stride: usize,
    pub dc_offsets: [Complex32; GROUP],
    /// What to multiply the subcarriers by.
    pub factor: &'a Row,
}
