//! The settings that both ends of the link have. Where one is not fixed, a sender uses its default
//! and a receiver follows each frame's header.

use std::sync::Arc;

use super::centroids::Centroids;
use super::codebook::{CodebookId, Codewords};
use super::format::{Alphabet, DIMENSIONS, Format, default_training_symbols, is_crowd};
use super::network::Network;
use super::range::Range;
use crate::Result;
use crate::dsp::CARRIERS;

/// The paper's L and Q.
const DEFAULT_PREAMBLE_LENGTH: usize = 25;
const DEFAULT_LEVELS: usize = 32;
/// For each antenna and symbol. At 20 dB keys reach the floor up to about 3, and beyond this `energy` does better on clustered values.
const MAX_KEYED_BITS: f64 = 3.5;

#[derive(Debug, Clone)]
pub struct LinkSettings {
    /// The most that may send: the paper's K.
    pub devices: usize,
    pub preamble_length: Option<usize>,
    pub levels: Option<usize>,
    /// Whether the server chooses Q, and L. It then starts from what suits the other settings.
    pub adapts_levels: bool,
    pub adapts_length: bool,
    pub dimension: Option<usize>,
    pub range: Option<Range>,
    pub training_symbols: Option<usize>,
    pub codewords: Option<Codewords>,
    /// Whether DFT codewords are the default, where there are enough of them.
    pub prefers_dft: bool,
    pub network: Network,
    pub keyed: Option<bool>,
    /// Where the sender is a server whose receiver can read keyed codewords: its antennas.
    pub keying_antennas: Option<usize>,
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
        let format = self.format_with(levels.unwrap_or(DEFAULT_LEVELS));
        if format.is_err() && self.adapts_levels {
            let mut fewer = (1..DEFAULT_LEVELS.ilog2()).rev().map(|bits| 1 << bits);
            return fewer
                .find_map(|levels| self.format_with(levels).ok())
                .map_or(format, Ok);
        }
        format
    }

    pub fn format_with(&self, levels: usize) -> Result<Format> {
        let default_length = match self.codewords {
            Some(Codewords::Dft) if self.adapts_length => levels.max(DEFAULT_PREAMBLE_LENGTH),
            _ => DEFAULT_PREAMBLE_LENGTH,
        };
        let preamble_length = self.preamble_length.unwrap_or(default_length);
        let range = self.range.unwrap_or_default();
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
            codebook: CodebookId::new(codewords, preamble_length, levels),
            dimension: self.dimension.unwrap_or(block_values),
            training_symbols: self
                .training_symbols
                .unwrap_or(default_training_symbols(self.devices)),
            alphabet,
            network: None,
            is_keyed: false,
        };
        let is_keyed = self.keyed.unwrap_or_else(|| self.suits_keys(&format));
        let format = self
            .network
            .map_or(format, |id| format.in_network(id, is_keyed));
        format.validate().map(|()| format)
    }

    /// Keys help where devices outnumber antennas. But a crowd that not even keys can tell apart is read from the
    /// codewords' energies, and that takes one codebook.
    fn suits_keys(&self, format: &Format) -> bool {
        let Some(antennas) = self.keying_antennas.filter(|_| format.training_symbols > 0) else {
            return false;
        };
        let codebook = format.codebook;
        let bits = self.devices as f64 * (codebook.levels as f64).log2();
        let is_beyond_keys = bits > MAX_KEYED_BITS * (antennas * codebook.preamble_length) as f64;
        self.devices > antennas && !(is_crowd(self.devices, antennas) && is_beyond_keys)
    }
}
