//! The parts of SigMF metadata that matter here. Other fields are passed over.

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};

use crate::receiver::report::roster::Roster;

/// The version of the `aircomp` extension that this release writes and reads.
pub const EXTENSION_VERSION: &str = "1.1.0";
/// How the description of a file from `transmit` starts.
pub const ONE_DEVICE: &str = "One device's aircomp uplink before any channel";

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Metadata {
    pub global: Global,
    #[serde(default)]
    pub captures: Vec<CaptureSegment>,
    #[serde(skip_deserializing)]
    pub annotations: [u8; 0],
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Global {
    #[serde(rename = "core:datatype")]
    pub datatype: String,
    #[serde(rename = "core:version")]
    pub version: String,
    #[serde(rename = "core:sample_rate", skip_serializing_if = "Option::is_none")]
    pub sample_rate: Option<f64>,
    #[serde(
        rename = "core:num_channels",
        deserialize_with = "whole",
        skip_serializing_if = "Option::is_none"
    )]
    pub channels: Option<u64>,
    #[serde(rename = "core:description", skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    #[serde(rename = "core:recorder", skip_serializing_if = "Option::is_none")]
    pub recorder: Option<String>,
    #[serde(rename = "core:author", skip_serializing)]
    pub author: Option<String>,
    #[serde(rename = "core:hw", skip_serializing)]
    pub hardware: Option<String>,
    #[serde(rename = "core:offset", deserialize_with = "whole", skip_serializing)]
    pub offset: Option<u64>,
    #[serde(rename = "core:dataset", skip_serializing)]
    pub dataset: Option<String>,
    #[serde(rename = "core:metadata_only", skip_serializing)]
    pub metadata_only: Option<bool>,
    #[serde(
        rename = "core:trailing_bytes",
        deserialize_with = "whole",
        skip_serializing
    )]
    pub trailing_bytes: Option<u64>,
    #[serde(rename = "core:sha512", skip_serializing)]
    pub sha512: Option<String>,
    /// Older recordings hold an object here rather than a list.
    #[serde(rename = "core:extensions")]
    pub extensions: Value,
    /// The receiver's settings in the run that recorded it.
    #[serde(rename = "aircomp:settings", skip_serializing_if = "Map::is_empty")]
    pub settings: Map<String, Value>,
    /// How many rounds that run closed, counting from round 0.
    #[serde(rename = "aircomp:rounds", skip_serializing_if = "Option::is_none")]
    pub rounds: Option<u32>,
    /// Whom it expected.
    #[serde(rename = "aircomp:roster", skip_serializing_if = "Option::is_none")]
    pub roster: Option<Roster>,
    #[serde(rename = "aircomp:centroids", skip_serializing_if = "Option::is_none")]
    pub centroids: Option<Vec<Vec<f64>>>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CaptureSegment {
    #[serde(rename = "core:sample_start", deserialize_with = "whole")]
    pub sample_start: Option<u64>,
    #[serde(
        rename = "core:global_index",
        deserialize_with = "whole",
        skip_serializing_if = "Option::is_none"
    )]
    pub global_index: Option<u64>,
    #[serde(
        rename = "core:header_bytes",
        deserialize_with = "whole",
        skip_serializing
    )]
    pub header_bytes: Option<u64>,
    #[serde(rename = "core:frequency", skip_serializing_if = "Option::is_none")]
    pub frequency_hz: Option<f64>,
    #[serde(rename = "core:datetime", skip_serializing)]
    pub datetime: Option<String>,
    #[serde(rename = "aircomp:gap", skip_serializing_if = "Option::is_none")]
    pub gap_reason: Option<String>,
}

/// A count or index. JSON Schema lets an integer be written 8.0. The limit keeps sums of them exact.
fn whole<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    let Some(number) = Option::<serde_json::Number>::deserialize(deserializer)? else {
        return Ok(None);
    };
    let from_float = number
        .as_f64()
        .filter(|value| value.fract() == 0.0 && *value >= 0.0)
        .map(|value| value as u64);
    let value = number
        .as_u64()
        .or(from_float)
        .filter(|&value| value < 1 << 60);
    value
        .map(Some)
        .ok_or_else(|| D::Error::custom(format!("{number} is not a whole number from 0 to 2^60")))
}
