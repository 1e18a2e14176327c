//! The two settings that are a number or `auto`: Q and L.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::units::whole;
use crate::wording::PREAMBLE_LENGTH;
use crate::{Error, Result};

/// The value of L that stands for `auto`.
pub const AUTO_LENGTH: usize = usize::MAX;

/// The number of quantization levels: the paper's Q.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub enum Levels {
    /// This many in every round.
    Fixed(usize),
    /// The server chooses from the air that it measures, and announces its choice in the beacon.
    Auto,
}

impl FromStr for Levels {
    type Err = Error;
    fn from_str(text: &str) -> Result<Self> {
        match whole(text) {
            Ok(levels) => Ok(Self::Fixed(levels)),
            Err(_) if text.eq_ignore_ascii_case("auto") => Ok(Self::Auto),
            Err(_) => Err(Error::setting(format!(
                "levels (Q) is {text}, but must be a whole number or auto"
            ))),
        }
    }
}

impl fmt::Display for Levels {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(levels) => levels.fmt(formatter),
            Self::Auto => formatter.write_str("auto"),
        }
    }
}

impl TryFrom<Value> for Levels {
    type Error = Error;
    fn try_from(value: Value) -> Result<Self> {
        value
            .as_str()
            .map_or_else(|| value.to_string().parse(), str::parse)
    }
}

impl From<Levels> for Value {
    fn from(levels: Levels) -> Self {
        if let Levels::Fixed(levels) = levels {
            levels.into()
        } else {
            "auto".into()
        }
    }
}

/// Files and flags write [`AUTO_LENGTH`] as `auto`.
pub mod length_or_auto {
    use super::*;

    pub fn parse(text: &str) -> Result<usize> {
        match whole::<u32>(text) {
            Ok(length) => Ok(length as usize),
            Err(_) if text.eq_ignore_ascii_case("auto") => Ok(AUTO_LENGTH),
            Err(_) => Err(Error::setting(format!(
                "{} (L) is {text}, but must be from 1 to 1024, or auto",
                PREAMBLE_LENGTH.name()
            ))),
        }
    }

    pub fn serialize<S: serde::Serializer>(
        length: &Option<usize>,
        serializer: S,
    ) -> std::result::Result<S::Ok, S::Error> {
        if *length == Some(AUTO_LENGTH) {
            "auto".serialize(serializer)
        } else {
            length.serialize(serializer)
        }
    }

    pub fn deserialize<'de, D: serde::Deserializer<'de>>(
        deserializer: D,
    ) -> std::result::Result<Option<usize>, D::Error> {
        let length = |value: Value| {
            value
                .as_str()
                .map_or_else(|| parse(&value.to_string()), parse)
        };
        Option::<Value>::deserialize(deserializer)?
            .map(length)
            .transpose()
            .map_err(serde::de::Error::custom)
    }
}
