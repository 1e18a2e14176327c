//! Learned ISTA: z ← T_β(z − μ(Bz + Ay)), with A, B and each layer's μ and β trained.
//!
//! Counts are real, so the network is too: A acts on the real and imaginary parts of y side by side.

use ndarray::{Array1, Array2};
use serde::{Deserialize, Serialize};

use crate::dsp::kernels::multiply;
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Row, as_lanes};

/// The network's parameters. Training checks its gradients on `f64`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Network<T = f32> {
    /// The paper's A, Q × 2L.
    pub input: Array2<T>,
    /// The paper's B, Q × Q.
    pub feedback: Array2<T>,
    /// The paper's μ, per layer.
    pub steps: Array1<T>,
    /// The paper's β, per layer.
    pub thresholds: Array1<T>,
}

impl Network {
    pub fn counts(&self, signal: &[Row]) -> Vec<Lanes> {
        let mut drive = vec![Lanes::ZERO; self.input.nrows()];
        let mut counts = drive.clone();
        let mut pull = drive.clone();
        multiply(&self.input, as_lanes(signal), &mut drive);
        for (layer, (&step, &threshold)) in self.steps.iter().zip(&self.thresholds).enumerate() {
            if layer > 0 {
                multiply(&self.feedback, &counts, &mut pull);
            }
            vectorized! {
                for ((count, &pull), &drive) in counts.iter_mut().zip(&pull).zip(&drive) {
                    let stepped = *count - (pull + drive) * step;
                    *count = stepped - stepped.at_least(-threshold).min(Lanes::splat(threshold));
                }
            }
        }
        counts
    }
}
