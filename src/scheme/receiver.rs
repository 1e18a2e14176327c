//! The choice of receiver, and what it is told. It is never told the channel, noise or values.

use std::fmt;
use std::sync::Arc;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::centroids::Centroids;
use super::codebook::CodebookId;
use super::format_check::Expected;
use super::lista::Lista;
use crate::Result;

/// How the counts are recovered from the array's signal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Receiver {
    /// Signature first; where that does not fit, the others that the array is large enough for.
    #[default]
    Auto,
    /// Separates the anonymous devices by their channels. Works from two antennas up.
    Signature,
    /// Equalises the devices' weights from the array's covariance. Needs more antennas than devices.
    BlindMmse,
    /// The paper's combiner, with counts that are real, non-negative and add up.
    Constrained,
    /// The paper's ISTA.
    Ista,
    /// The paper's ISTA, rounded to whole counts.
    ImprovedIsta,
    /// The paper's learned ISTA.
    Lista,
    /// The paper's learned ISTA, rounded to whole counts.
    ImprovedLista,
    /// The paper's matched filter, for DFT codewords.
    MatchedFilter,
}

impl Receiver {
    pub(crate) fn uses_signatures(self) -> bool {
        matches!(self, Self::Auto | Self::Signature)
    }

    pub(crate) fn uses_conjugate_combiner(self) -> bool {
        !matches!(self, Self::Signature | Self::BlindMmse)
    }

    pub(crate) fn uses_lista(self) -> bool {
        matches!(self, Self::Lista | Self::ImprovedLista)
    }
}

impl fmt::Display for Receiver {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// How h̄, the sum of the devices' channels, is estimated from the common pilot.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Estimator {
    /// Least squares on each subcarrier.
    #[default]
    Ls,
    /// A Wiener filter across subcarriers, with statistics measured over the array.
    Lmmse,
}

/// Supplies LISTA weights for whichever codebook a round turns out to use.
pub type WeightSource = Arc<dyn Fn(CodebookId) -> Result<Arc<Lista>> + Send + Sync>;

#[derive(Clone)]
pub struct ReceiverSetup {
    pub receiver: Receiver,
    pub estimator: Estimator,
    /// The most that may send: the paper's K.
    pub devices: usize,
    pub min_devices: usize,
    pub ista_iterations: usize,
    /// The paper's ρ; from the measured noise if absent.
    pub ista_rho: Option<f32>,
    pub weights: WeightSource,
    pub expected: Expected,
    pub centroids: Option<Arc<Centroids>>,
    pub histograms: bool,
    pub sample_rate_hz: f64,
}
