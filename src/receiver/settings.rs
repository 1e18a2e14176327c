//! All that a receiver is told. It is never told the channel, the noise or the values.

use super::paper::detect::WeightSource;
use super::paper::estimate::Estimator;

#[derive(Clone)]
pub struct ReceiverSettings {
    /// The most devices that may send: the paper's K.
    pub devices: usize,
    pub estimator: Estimator,
    pub ista_iterations: usize,
    /// The paper's ρ, the weight of ISTA's ℓ₁ penalty. If absent, it follows from the measured noise.
    pub ista_rho: Option<f32>,
    pub weights: WeightSource,
}
