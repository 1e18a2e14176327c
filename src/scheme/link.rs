//! The settings that both ends of the link have. Where one is not fixed, a sender uses its default
//! and a receiver follows each burst's header.

use std::sync::Arc;

use super::centroids::Centroids;
use super::codebook::{CodebookId, Codewords};
use super::format::{Alphabet, DIMENSIONS, Format, default_training_symbols};
use super::range::Range;
use crate::Result;
use crate::dsp::CARRIERS;

/// The paper's L and Q.
const DEFAULT_PREAMBLE_LENGTH: usize = 25;
const DEFAULT_LEVELS: usize = 32;

#[derive(Debug, Clone)]
pub struct LinkSettings {
    /// The most that may send: the paper's K.
    pub devices: usize,
    pub preamble_length: Option<usize>,
    pub levels: Option<usize>,
    pub dimension: Option<usize>,
    pub range: Option<Range>,
    pub training_symbols: Option<usize>,
    pub codewords: Option<Codewords>,
    /// Whether DFT codewords are the default, where there are enough of them.
    pub prefers_dft: bool,
    pub weighted: bool,
    pub centroids: Option<Arc<Centroids>>,
    pub sample_rate_hz: f64,
}

impl LinkSettings {
    /// The format that a sender uses.
    pub fn format(&self) -> Result<Format> {
        let levels = self
            .centroids
            .as_ref()
            .map(|centroids| centroids.len())
            .or(self.levels);
        self.format_with(levels.unwrap_or(DEFAULT_LEVELS))
    }

    pub fn format_with(&self, levels: usize) -> Result<Format> {
        let (preamble_length, range) = (
            self.preamble_length.unwrap_or(DEFAULT_PREAMBLE_LENGTH),
            self.range.unwrap_or_default(),
        );
        let (alphabet, block_values) = match &self.centroids {
            Some(centroids) => (
                centroids.alphabet(),
                centroids.width() * CARRIERS.min(DIMENSIONS.end() / centroids.width()),
            ),
            None if self.weighted => (Alphabet::Weighted(range), CARRIERS - 1),
            None => (Alphabet::Scalar(range), CARRIERS),
        };
        let suits_dft = (self.centroids.is_some() || self.prefers_dft) && preamble_length >= levels;
        let codewords = self.codewords.unwrap_or(if suits_dft {
            Codewords::Dft
        } else {
            Codewords::Gaussian
        });
        let format = Format {
            codebook: CodebookId {
                codewords,
                preamble_length,
                levels,
            },
            dimension: self.dimension.unwrap_or(block_values),
            training_symbols: self
                .training_symbols
                .unwrap_or(default_training_symbols(self.devices)),
            alphabet,
        };
        format.validate().map(|()| format)
    }
}
