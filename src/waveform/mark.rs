//! The codewords that follow those of the Q levels, by which a device says that it has no level to send.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mark {
    /// The value is below the range.
    Below,
    /// It is above the range, or it is a vector far from every centroid.
    Above,
    /// There is no value.
    Missing,
}

pub const MARKS: usize = 3;

impl Mark {
    /// Its codeword's number, in a codebook for so many `levels`.
    pub fn codeword(self, levels: usize) -> usize {
        levels + self as usize
    }
}

/// Where a codeword lies among the `levels`, for the cost of mistaking it. A missing value moves a mean as a middle one does.
pub fn position(codeword: usize, levels: usize) -> f32 {
    let highest = (levels - 1) as f32;
    match codeword.checked_sub(levels) {
        None => codeword as f32,
        Some(mark) => [0.0, highest, highest / 2.0][mark],
    }
}
