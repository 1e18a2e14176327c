//! A trained network as a detector.

use std::sync::Arc;

use ndarray::Array2;

use super::network::Network;
use crate::Result;
use crate::receiver::paper::detect::detector::{Detector, Observation};
use crate::waveform::codebook::CodebookId;

/// Supplies weights for whichever codebook a round turns out to use.
pub type WeightSource = Arc<dyn Fn(CodebookId) -> Result<Arc<Network>> + Send + Sync>;

/// z ← T(z − μₜ(Bz + Ay)), where T shrinks by βₜ, with A, B and each layer's μ and β trained.
#[derive(Clone)]
pub struct Lista(WeightSource);

impl Lista {
    pub(crate) fn with_weights(weights: WeightSource) -> Self {
        Self(weights)
    }
}

impl Detector for Lista {
    fn detect(&mut self, observation: &Observation) -> Result<Array2<f32>> {
        let network = self.0(observation.codebook.id())?;
        Ok(observation.solve_in_lanes(|signal, _| network.counts(signal)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::receiver::paper::detect::Rounded;
    use crate::receiver::paper::detect::detector::tests::assert_recovers;
    use crate::receiver::paper::detect::lista::{Curriculum, train};
    use crate::waveform::codebook::Codebook;
    use crate::waveform::codebook::Codewords;

    #[test]
    fn a_briefly_trained_network_recovers_sparse_counts() {
        let codebook = Codebook::new(Codewords::Gaussian, 25, 32).unwrap();
        let network = Arc::new(
            train(
                &codebook,
                &Curriculum {
                    steps: 60,
                    ..Curriculum::standard(codebook.id(), 4, 10)
                },
                || {},
            )
            .0,
        );
        assert_recovers(
            Rounded(Lista::with_weights(Arc::new(move |_| Ok(network.clone())))),
            Codewords::Gaussian,
            25,
        );
    }
}
