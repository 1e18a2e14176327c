//! ISTA on the complex LASSO, as in the paper.

use ndarray::Array2;

use super::detector::{Detector, Observation};
use super::gram::Gram;
use crate::Result;
use crate::dsp::hermitian::real_form;
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Row, as_lanes, as_lanes_mut};
use crate::waveform::codebook::PerCodebook;

/// The paper gives no ρ. Even without noise it alone drives the iterate out of P's null space, and
/// this is the least that does so within a few hundred iterations.
const NOISELESS_RHO: f32 = 0.03;

/// z ← T(z − μPᴴ(Pz − y)), where T shrinks magnitudes by μρ and μ = 1/λmax(PᴴP). It gives Re z.
pub struct Ista {
    iterations: usize,
    rho: Option<f32>,
    gram: PerCodebook<Gram>,
}

impl Ista {
    /// Without a ρ, it takes √(0.03² + σ²/2) for each slot's noise σ².
    pub fn new(iterations: usize, rho: Option<f32>) -> Self {
        Self {
            iterations,
            rho,
            gram: PerCodebook::default(),
        }
    }
}

impl Detector for Ista {
    fn detect(&mut self, observation: &Observation) -> Result<Array2<f32>> {
        let codebook = observation.codebook;
        let matrix = || {
            real_form(codebook.length(), codebook.levels(), |position, level| {
                codebook.codeword(level)[position]
            })
        };
        let gram = self.gram.get(codebook.id(), || Gram::new(matrix()));
        Ok(observation.solve_in_lanes(|signal, noise| {
            let rho = noise.map(|noise| {
                self.rho
                    .unwrap_or((NOISELESS_RHO.powi(2) + 0.5 * noise).sqrt())
            });
            iterate(gram, signal, rho * gram.step, self.iterations)
        }))
    }
}

fn iterate(gram: &Gram, signal: &[Row], threshold: Lanes, iterations: usize) -> Vec<Lanes> {
    let target = gram.target(as_lanes(signal));
    let target: &[Row] = bytemuck::cast_slice(&target);
    let mut estimate = vec![Row::ZERO; target.len()];
    let mut pull = vec![Row::ZERO; target.len()];
    let mut scratch = Vec::new();
    for _ in 0..iterations {
        gram.apply(as_lanes(&estimate), as_lanes_mut(&mut pull), &mut scratch);
        vectorized! {
            for ((estimate, &pull), &target) in estimate.iter_mut().zip(&pull).zip(target) {
                let stepped = *estimate - pull + target;
                let magnitude = stepped.power().at_least(1e-30).map(f32::sqrt);
                *estimate = stepped * (Lanes::splat(1.0) - threshold / magnitude).at_least(0.0);
            }
        }
    }
    estimate.iter().map(|row| row.re).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::receiver::paper::detect::Rounded;
    use crate::receiver::paper::detect::detector::tests::assert_recovers;
    use crate::waveform::codebook::Codewords;

    #[test]
    fn sparse_counts_are_recovered_from_fewer_symbols_than_levels() {
        assert_recovers(Rounded(Ista::new(300, None)), Codewords::Gaussian, 25);
    }
}
