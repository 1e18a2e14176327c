//! What devices and server must agree on for a round. The header carries all of it.

use std::ops::RangeInclusive;

use num_complex::Complex32;

use super::codebook::CodebookId;
use super::network::Network;
use super::poll::{self, Poll};
use super::range::Range;
use super::training::Sequence;
use crate::dsp::CARRIERS;
use crate::error::check_range;
use crate::wording::{
    ANTENNAS, DIMENSION, FUNCTIONS, HISTOGRAM, KEYED, LEVELS, PREAMBLE_LENGTH, TRAINING_SYMBOLS,
    WEIGHTED,
};
use crate::{Error, Result};

pub const ALLOWED_DEVICES: RangeInclusive<usize> = 1..=1024;
pub const ALLOWED_ANTENNAS: RangeInclusive<usize> = 1..=4096;
pub const DIMENSIONS: RangeInclusive<usize> = 1..=65_536;
/// Shorter sequences are too alike to be told apart. Zero, for no training, is allowed too.
pub const ALLOWED_TRAINING_SYMBOLS: RangeInclusive<usize> = 12..=511;
/// A device holds its whole frame in memory.
const MAX_DATA_SYMBOLS: usize = 200_000;
/// The receiver holds a few blocks, and the training, on every antenna.
const MAX_SYMBOLS_TIMES_ANTENNAS: usize = 1 << 19;

/// What wrong codewords may be expected to add to an `ok` round's error, against quantization's own.
const TOLERABLE_FLOORS: f32 = 2.0;
/// With few levels or with centroids the floor is so high that it would let a wrong histogram pass.
const MAX_MISPLACED_SHARE: f32 = 0.005;
/// For more, the training would take ten blocks' time.
pub const MAX_TRAINED_DEVICES: usize = 200;

/// What the Q codewords stand for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Alphabet {
    /// Evenly spaced levels.
    Scalar(Range),
    /// As `Scalar`, with a first slot for the device's weight.
    Weighted(Range),
    /// The centroids of a shared vector codebook, each of `width` values.
    Vector { width: usize, fingerprint: u64 },
    /// Each device's own reply to a poll for a model. Nothing is added up on the air.
    Model(Poll),
}

impl Alphabet {
    /// Whether neighbouring levels stand for values that are near each other.
    pub fn is_ordered(self) -> bool {
        matches!(self, Self::Scalar(_) | Self::Weighted(_))
    }

    pub fn is_model(self) -> bool {
        matches!(self, Self::Model(_))
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Format {
    pub codebook: CodebookId,
    /// Values per device: the paper's W.
    pub dimension: usize,
    pub training_symbols: usize,
    pub alphabet: Alphabet,
    /// With an id the round has air interface 3.
    pub network: Network,
    /// Whether each device turns its codewords' symbols by the key of its training.
    pub is_keyed: bool,
}

impl Format {
    /// The same in air interface 3, which has the marks.
    pub fn in_network(self, id: u16, is_keyed: bool) -> Self {
        Self {
            codebook: self.codebook.with_marks(),
            network: Some(id),
            is_keyed,
            ..self
        }
    }

    pub fn validate(&self) -> Result<()> {
        self.codebook.validate()?;
        if self.is_keyed && self.training_symbols == 0 {
            return Err(Error::setting(format!(
                "a device's key follows from its training: set {TRAINING_SYMBOLS} above 0, or drop {KEYED}"
            )));
        }
        check_range("dimension (W)", self.dimension, DIMENSIONS)?;
        if self.training_symbols != 0 {
            check_range(
                format!("{}, unless 0,", TRAINING_SYMBOLS.name()),
                self.training_symbols,
                ALLOWED_TRAINING_SYMBOLS,
            )?;
        }
        if let Alphabet::Vector { width, .. } = self.alphabet
            && !self.dimension.is_multiple_of(width)
        {
            return Err(Error::setting(format!(
                "dimension (W) is {}, but must be a multiple of the centroids' width, {width}",
                self.dimension
            )));
        }
        let fills_blocks =
            self.dimension.is_multiple_of(CARRIERS) && self.codebook.levels == poll::POLL_LEVELS;
        if self.alphabet.is_model() && !fills_blocks {
            return Err(Error::setting(
                "a reply to a poll has whole blocks of 64 levels",
            ));
        }
        if self.data_symbols() > MAX_DATA_SYMBOLS {
            return Err(Error::setting(format!(
                "{DIMENSION} {} at {PREAMBLE_LENGTH} {} takes {} symbols, past the limit of \
                 {MAX_DATA_SYMBOLS} a round: spread the values over several rounds",
                self.dimension,
                self.codebook.preamble_length,
                self.data_symbols()
            )));
        }
        Ok(())
    }

    /// Refuses a format whose blocks would not fit in memory on an array of this size.
    pub fn validate_for_array(&self, antennas: usize) -> Result<()> {
        let symbols = self.block_symbols().max(self.training_symbols);
        if symbols * antennas > MAX_SYMBOLS_TIMES_ANTENNAS {
            return Err(Error::setting(format!(
                "{symbols} symbols on {antennas} antennas are past the limit of {MAX_SYMBOLS_TIMES_ANTENNAS} \
                 for their product: lower {PREAMBLE_LENGTH}, {TRAINING_SYMBOLS} or {ANTENNAS}"
            )));
        }
        Ok(())
    }

    /// Codewords that a device sends.
    pub fn slots(&self) -> usize {
        match self.alphabet {
            Alphabet::Scalar(_) | Alphabet::Model(_) => self.dimension,
            Alphabet::Weighted(_) => self.dimension + 1,
            Alphabet::Vector { width, .. } => self.dimension / width,
        }
    }

    /// Numbers that a device supplies for a round.
    pub fn row_length(&self) -> usize {
        self.dimension + usize::from(matches!(self.alphabet, Alphabet::Weighted(_)))
    }

    /// Refuses a row that no scale of the weights would make fit. The error is worded to follow the row's name.
    pub fn check_unscaled_row(&self, row: &[f64]) -> Result<()> {
        check_values(row, self.row_length())?;
        match self.weight_in(row) {
            Some(weight) if weight < 0.0 => Err(Error::setting(format!(
                "has the weight {weight}, and a weight cannot be negative"
            ))),
            _ => Ok(()),
        }
    }

    /// Refuses a row that a device cannot send as it was meant.
    pub fn check_row(&self, row: &[f64]) -> Result<()> {
        self.check_unscaled_row(row)?;
        match self.weight_in(row) {
            // Weights that were scaled in single precision may pass 1 by a rounding error.
            Some(weight) if weight > 1.0 + f64::from(f32::EPSILON) => Err(Error::setting(format!(
                "has the weight {weight}, and one device alone cannot scale it: \
                 divide every device's weights by the largest of them all"
            ))),
            _ => Ok(()),
        }
    }

    pub fn weight_in(&self, row: &[f64]) -> Option<f64> {
        matches!(self.alphabet, Alphabet::Weighted(_)).then(|| row[0])
    }

    /// Tells the user if a value of 0 cannot be sent exactly, though the range is centred on it.
    pub fn note_missing_zero(&self) {
        let levels = self.codebook.levels;
        if let Alphabet::Scalar(range) | Alphabet::Weighted(range) = self.alphabet
            && range.low() == -range.high()
            && levels.is_multiple_of(2)
        {
            tracing::warn!(
                "an even Q has no level at zero in the range {range}, so each 0 is rounded up or down at random: \
                 for sparse values, give an odd number such as {}",
                LEVELS.at((levels - 1).max(3))
            );
        }
    }

    /// Refuses keyed codewords, for a receiver that sees only the sum of the devices' signals.
    pub fn check_one_codebook(&self, receiver: &str) -> Result<()> {
        if !self.is_keyed {
            return Ok(());
        }
        Err(Error::setting(format!(
            "the {receiver} receiver cannot read keyed codewords: use auto or signature, or send with keyed = false"
        )))
    }

    pub fn check_histogram(&self) -> Result<()> {
        if !matches!(self.alphabet, Alphabet::Weighted(_)) {
            return Ok(());
        }
        Err(Error::setting(format!(
            "a weighted device sends its values times its weight, so {HISTOGRAM} and {FUNCTIONS} do not work with {WEIGHTED}"
        )))
    }

    pub fn blocks(&self) -> usize {
        self.slots().div_ceil(CARRIERS)
    }

    /// The subcarriers of block `index` that carry values. The others carry random codewords.
    pub fn slots_in_block(&self, index: usize) -> usize {
        (self.slots() - index * CARRIERS).min(CARRIERS)
    }

    /// The common pilot and a codeword.
    pub fn block_symbols(&self) -> usize {
        1 + self.codebook.preamble_length
    }

    /// What a device with this training multiplies entry `position` of its codewords by, in `block`.
    pub fn key(&self, sequence: Sequence, block: usize, position: usize) -> Complex32 {
        if self.is_keyed {
            sequence.key(self.training_symbols + block * self.block_symbols() + 1 + position)
        } else {
            Complex32::ONE
        }
    }

    fn data_symbols(&self) -> usize {
        self.blocks() * self.block_symbols()
    }

    /// Symbols after the header.
    pub fn payload_symbols(&self) -> usize {
        self.training_symbols + self.data_symbols()
    }

    /// The most misplaced devices per slot, on average, that an `ok` round may be expected to hold.
    ///
    /// One misplaced device adds range²/6K² to a value's squared error, and quantization leaves
    /// range²/6K(Q−1)². The first term holds the former to twice the latter.
    pub fn tolerable_risk(&self, senders: usize) -> f32 {
        let steps = (self.codebook.levels - 1) as f32;
        let share = match self.alphabet {
            Alphabet::Vector { .. } | Alphabet::Model(_) => MAX_MISPLACED_SHARE,
            _ => (TOLERABLE_FLOORS / (steps * steps)).min(MAX_MISPLACED_SHARE),
        };
        share * senders as f32
    }
}

/// Enough training to tell `devices` apart with room to spare, or none where that outgrows the data.
pub fn default_training_symbols(devices: usize) -> usize {
    if devices > MAX_TRAINED_DEVICES {
        0
    } else {
        (devices + devices / 4 + 8).max(24)
    }
}

/// Whether so many devices may be more than the array can tell apart, at any SNR.
pub fn is_crowd(devices: usize, antennas: usize) -> bool {
    devices > (4 * antennas).clamp(16, MAX_TRAINED_DEVICES)
}

/// What the beacon announces, and what every device repeats at the start of its frame.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Header {
    pub round: u32,
    pub format: Format,
    /// From the start of the beacon to the start of the uplink. Zero where there is no beacon.
    pub turnaround_samples: usize,
}

/// The error is worded to follow the row's name.
pub fn check_values(row: &[f64], length: usize) -> Result<()> {
    let finite = row.iter().filter(|value| value.is_finite()).count();
    if row.len() == length && finite == length {
        return Ok(());
    }
    Err(Error::setting(format!(
        "has {finite} finite values, but the dimension takes {length}"
    )))
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::waveform::codebook::Codewords;

    /// Of a round in the default format.
    pub fn header(round: u32, turnaround_samples: usize) -> Header {
        let format = Format {
            codebook: CodebookId::new(Codewords::Gaussian, 25, 32),
            dimension: 48,
            training_symbols: 24,
            alphabet: Alphabet::Scalar(Range::default()),
            network: None,
            is_keyed: false,
        };
        Header {
            round,
            format,
            turnaround_samples,
        }
    }
}
