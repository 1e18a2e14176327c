//! JSON files that name their own kind and version, so that a later release can still read them.

use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::output::{self, Overwrite};
use super::text;
use crate::error::InFile;
use crate::{Error, Result};

const MAX_BYTES: u64 = 256 << 20;

#[derive(Serialize, Deserialize, Default)]
#[serde(default)]
struct Label {
    format: String,
    version: u32,
}

#[derive(Serialize)]
struct Labelled<'a, T> {
    #[serde(flatten)]
    label: Label,
    #[serde(flatten)]
    body: &'a T,
}

pub trait Versioned: Serialize + DeserializeOwned {
    const FORMAT: &str;
    const VERSION: u32;

    fn save(&self, path: &Path, overwrite: Overwrite) -> Result<()> {
        let labelled = Labelled {
            label: Label {
                format: Self::FORMAT.into(),
                version: Self::VERSION,
            },
            body: self,
        };
        output::write(
            path,
            overwrite,
            (serde_json::to_string(&labelled).in_file(path)? + "\n").as_bytes(),
        )
    }

    fn load(path: &Path) -> Result<Self> {
        let text = text::read(path, MAX_BYTES)?;
        let damaged = |cause: serde_json::Error| {
            Error::in_file(
                path,
                format!("is not a whole {} file: {cause}", Self::FORMAT),
            )
        };
        match serde_json::from_str(&text).map_err(damaged)? {
            Label { format, .. } if format != Self::FORMAT => Err(Error::in_file(
                path,
                format!(
                    "is not an {} file: make one with `aircomp train`",
                    Self::FORMAT
                ),
            )),
            Label { version, .. } if version != Self::VERSION => Err(Error::in_file(
                path,
                format!(
                    "has version {version}, and this aircomp reads {}: upgrade",
                    Self::VERSION
                ),
            )),
            _ => serde_json::from_str(&text).map_err(damaged),
        }
    }
}
