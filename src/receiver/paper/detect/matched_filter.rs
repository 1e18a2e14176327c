//! The paper's detector for orthogonal codewords.

use ndarray::Array2;

use super::detector::{Detector, Observation};
use crate::Result;

/// ẑ = Re(Pᴴy), which is exact for orthogonal codewords.
#[derive(Debug, Clone, Copy, Default)]
pub struct MatchedFilter;

impl Detector for MatchedFilter {
    fn detect(&mut self, observation: &Observation) -> Result<Array2<f32>> {
        Ok(observation.solve_in_lanes(|signal, _| observation.codebook.matched_filter(signal)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::receiver::paper::detect::Rounded;
    use crate::receiver::paper::detect::detector::tests::assert_recovers;
    use crate::waveform::codebook::Codewords;

    #[test]
    fn counts_on_orthogonal_codewords_are_recovered() {
        assert_recovers(Rounded(MatchedFilter), Codewords::Dft, 32);
    }
}
