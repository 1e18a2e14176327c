//! How finely a model is sent in each direction.

use std::ops::RangeInclusive;

use crate::error::check_range;
use crate::waveform::format::MAX_TRAINED_DEVICES;
use crate::waveform::poll::WIDTHS;
use crate::wording::{
    CENTROIDS, CLAMP, CODEWORDS, DIMENSION, HISTOGRAM, KEYED, LEVELS, NETWORK, PREAMBLE_LENGTH,
    RANGE, SENDERS, STAGES, TOLERANCE, WEIGHTED,
};
use crate::{Error, Receiver, Result, Settings};

const BITS: RangeInclusive<f64> = 0.1..=6.0;
/// A slot holds six bits, and checks and records take about 4% more.
const BITS_A_SLOT: f64 = 6.25;
/// With error feedback this trains Fashion-MNIST as well as an exact downlink does, and takes about 0.55 channel uses a parameter.
const DEFAULT_DOWNLINK_BITS: f64 = 0.5;
/// Spread codewords end here, for 64 levels.
pub const MAX_PREAMBLE_LENGTH: usize = 64;

/// How the server sends a result back.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
#[non_exhaustive]
pub enum Downlink {
    /// At as many bits a parameter as the uplink has, and at least 0.5. The server keeps what that leaves out, and adds it to the next result.
    #[default]
    Compressed,
    /// The same at so many bits a parameter.
    Bits(f64),
    /// As single-precision floats.
    Exact,
    /// The devices hear only whether they were counted, and the model stays as it is.
    None,
}

impl std::str::FromStr for Downlink {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match text.to_ascii_lowercase().as_str() {
            "compressed" => Self::Compressed,
            "exact" => Self::Exact,
            "none" => Self::None,
            number => Self::Bits(number.parse().map_err(|_| {
                Error::setting(format!(
                    "downlink is {text}, but must be compressed, exact, none or a number of bits"
                ))
            })?),
        })
    }
}

/// What is particular to sending a model. The array, the air and the devices are in [`Settings`].
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct ModelOptions {
    /// About how many bits each device sends for a parameter, from 0.1 to 6. The default is 0.3.
    pub bits: f64,
    /// How the result goes back.
    pub downlink: Downlink,
    /// Whether each device keeps what compression left out, and adds it to its next update. One round's mean is then biased.
    pub error_feedback: bool,
}

impl Default for ModelOptions {
    fn default() -> Self {
        Self {
            bits: 0.3,
            downlink: Downlink::default(),
            error_feedback: false,
        }
    }
}

fn width_for(bits: f64) -> usize {
    ((BITS_A_SLOT / bits).round() as usize).clamp(*WIDTHS.start(), *WIDTHS.end())
}

impl ModelOptions {
    pub(crate) fn width(&self) -> usize {
        width_for(self.bits)
    }

    /// Where the downlink is compressed.
    pub(crate) fn downlink_width(&self) -> Option<usize> {
        match self.downlink {
            Downlink::Compressed => Some(width_for(self.bits.max(DEFAULT_DOWNLINK_BITS))),
            Downlink::Bits(bits) => Some(width_for(bits)),
            Downlink::Exact | Downlink::None => None,
        }
    }

    /// Refuses what cannot work, and settings that a model would ignore.
    pub(crate) fn check(&self, settings: &Settings) -> Result<()> {
        check_range("bits", self.bits, BITS)?;
        if let Downlink::Bits(bits) = self.downlink {
            check_range("the downlink's bits", bits, BITS)?;
        }
        check_range(
            "devices (K), for a model,",
            settings.devices,
            1..=MAX_TRAINED_DEVICES,
        )?;
        let length = settings.link().preamble_length.unwrap_or(1);
        check_range(
            format!("{} (L), for a model,", PREAMBLE_LENGTH.name()),
            length,
            1..=MAX_PREAMBLE_LENGTH,
        )?;
        let is_separating = settings.uses(Receiver::Auto) || settings.uses(Receiver::Signature);
        if !is_separating || settings.training_symbols == Some(0) {
            return Err(Error::setting(
                "each device's update has a scale of its own, so the server has to tell the devices apart: \
                 use the receiver auto or signature, with training symbols",
            ));
        }
        let ignored = [
            (RANGE, settings.range.is_some()),
            (LEVELS, settings.levels.is_some()),
            (DIMENSION, settings.dimension.is_some()),
            (CODEWORDS, settings.codewords.is_some()),
            (
                CENTROIDS,
                settings.centroids.is_some() || settings.held_centroids.is_some(),
            ),
            (KEYED, settings.keyed.is_some()),
            (NETWORK, settings.network.is_some()),
            (CLAMP, settings.clamp),
            (WEIGHTED, settings.weighted),
            (TOLERANCE, settings.tolerance.is_some()),
            (HISTOGRAM, settings.histogram),
            (STAGES, settings.stages),
            (SENDERS, settings.senders.is_some()),
        ];
        match ignored.into_iter().find(|(_, is_set)| *is_set) {
            Some((name, _)) => Err(Error::setting(format!(
                "{name} has no meaning for a model, whose precision is set by its bits: leave it out"
            ))),
            None => Ok(()),
        }
    }
}

/// A device's weight, as it travels. The error is worded to follow the update's name.
pub fn checked_weight(weight: f64) -> Result<f32> {
    let single = weight as f32;
    if weight == 0.0 || (single.is_normal() && single > 0.0) {
        return Ok(single);
    }
    Err(Error::setting(format!(
        "has the weight {weight}, but a weight is a count of samples: 0, or from 1e-37 to 1e38"
    )))
}
