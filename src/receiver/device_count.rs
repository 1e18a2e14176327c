//! How many devices sent, from the rank of the training.

use super::demodulation::symbols::Opening;
use super::noise::levels::{NOISE_MARGIN, TX_DISTORTION};
use super::{AMPLE_SNR, FEW_ANTENNAS, MANY_ANTENNAS};
use crate::dsp::CARRIERS;
use crate::dsp::hermitian::{covariance, eigenvalues_above, noise_ceiling};

/// With no eigenvalue within this factor above the threshold, none is likely just below it.
const CLEAR_GAP: f64 = 4.0;
/// Dimensions that have to be left to the noise for the rank to mean anything.
const SPARE_SYMBOLS: usize = 2;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct DeviceCount {
    pub heard: usize,
    /// Whether the signal is strong enough that no further device could go unnoticed.
    pub is_complete: bool,
}

impl DeviceCount {
    /// Each device's training has rank one in time, so the covariance's eigenvalues above the noise count them.
    pub fn from_rank(opening: &Opening, max_devices: usize) -> Self {
        let Some(training) = opening.nulled_training() else {
            return Self::default();
        };
        let is_ample = opening.snr > AMPLE_SNR * max_devices as f32;
        let antennas = opening.antennas().min(if is_ample {
            FEW_ANTENNAS
        } else {
            MANY_ANTENNAS
        });
        let symbols = training.symbol_count();
        let matrix = covariance(
            &training
                .symbols()
                .map(|rows| &rows[..antennas])
                .collect::<Vec<_>>(),
        );
        let noise = opening.noise[..antennas].iter().sum::<f32>() / antennas as f32;
        let threshold =
            f64::from(NOISE_MARGIN * noise * noise_ceiling(symbols, antennas * CARRIERS))
                + f64::from(TX_DISTORTION) * matrix.trace().re / max_devices as f64;
        let heard = eigenvalues_above(&matrix, threshold);
        if heard + SPARE_SYMBOLS > symbols {
            return Self::default();
        }
        let is_clear = || heard > 0 && eigenvalues_above(&matrix, CLEAR_GAP * threshold) == heard;
        Self {
            heard,
            is_complete: heard >= max_devices || is_clear(),
        }
    }

    pub fn sure_or(self, otherwise: usize) -> usize {
        if self.is_complete {
            self.heard
        } else {
            otherwise
        }
    }
}
