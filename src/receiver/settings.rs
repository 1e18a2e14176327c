//! All that a receiver is told. It is never told the channel, the noise or the values.

use super::detect::WeightSource;
use super::estimate::Estimator;

#[derive(Clone)]
pub struct ReceiverSettings {
    /// The most that may send: the paper's K.
    pub devices: usize,
    pub estimator: Estimator,
    pub ista_iterations: usize,
    /// The paper's ρ; from the measured noise if absent.
    pub ista_rho: Option<f32>,
    pub weights: WeightSource,
}
