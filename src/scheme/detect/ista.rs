//! ISTA on the complex LASSO, as in the paper.

use super::gram::Gram;
use crate::scheme::codebook::Codebook;
use crate::scheme::math::hermitian::real_form;
use crate::scheme::math::simd::vectorized;
use crate::scheme::math::{Lanes, Row, as_lanes, as_lanes_mut};

/// The paper gives no ρ. It has to stand above the noise, and even without noise it alone drives
/// the iterate out of P's null space within a few hundred iterations.
pub fn rho_for_noise(noise: Lanes) -> Lanes {
    noise.map(|noise| (0.03f32.powi(2) + 0.5 * noise).sqrt())
}

pub struct Ista {
    gram: Gram,
    levels: usize,
}

impl Ista {
    pub fn new(codebook: &Codebook) -> Self {
        let matrix =
            real_form(codebook.length(), codebook.levels(), |position, level| codebook.codeword(level)[position]);
        Self { gram: Gram::new(matrix), levels: codebook.levels() }
    }

    /// The real part of the iterate.
    pub fn counts(&self, signal: &[Row], rho: Lanes, iterations: usize) -> Vec<Lanes> {
        let (target, threshold) = (self.gram.target(as_lanes(signal)), rho * self.gram.step);
        let target: &[Row] = bytemuck::cast_slice(&target);
        let (mut estimate, mut pull, mut scratch) =
            (vec![Row::ZERO; self.levels], vec![Row::ZERO; self.levels], Vec::new());
        for _ in 0..iterations {
            self.gram.apply(as_lanes(&estimate), as_lanes_mut(&mut pull), &mut scratch);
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
}
