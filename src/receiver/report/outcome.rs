//! A round with the functions of its values that the user asked for.

use std::sync::OnceLock;

use serde::{Serialize, Serializer};

use super::round::Round;
use crate::waveform::histogram::Function;
use crate::wording::{CENTROIDS, FUNCTIONS, LEVELS, RANGE, WEIGHTED};
use crate::{Error, Result};

/// What is wanted beside the means.
#[derive(Debug, Clone, Default)]
pub struct Extras {
    pub histogram: bool,
    pub functions: Vec<Function>,
    has_warned: OnceLock<()>,
}

/// It serializes to the line that `--json` prints.
#[derive(Debug, Clone, Serialize)]
pub struct Outcome {
    /// The round.
    #[serde(flatten)]
    pub round: Round,
    /// Each function's values. There are none for a lost round.
    #[serde(flatten, serialize_with = "by_name")]
    pub functions: Vec<(Function, Vec<f64>)>,
}

fn by_name<S: Serializer>(
    functions: &[(Function, Vec<f64>)],
    serializer: S,
) -> std::result::Result<S::Ok, S::Error> {
    serializer.collect_map(
        functions
            .iter()
            .map(|(function, values)| (function.to_string(), values)),
    )
}

impl Extras {
    /// `histogram` is the receiver's setting, which is turned on if the functions need it.
    pub fn ask(functions: &[Function], histogram: &mut bool) -> Self {
        let mut extras = Self {
            histogram: *histogram,
            ..Self::default()
        };
        for function in functions {
            if !extras.functions.contains(function) {
                extras.functions.push(*function);
            }
        }
        *histogram |= !functions.is_empty();
        extras
    }

    pub fn outcome(&self, mut round: Round) -> Result<Outcome> {
        let mut functions = Vec::new();
        if let Some(histogram) = &round.histogram {
            if self.functions.contains(&Function::Majority) && histogram.splits_votes() {
                return Err(Error::setting(format!(
                    "majority needs each choice to be a level, or its votes are split: send with {} {}",
                    RANGE.at("0,C-1"),
                    LEVELS.at("C")
                )));
            }
            for &function in &self.functions {
                let values = histogram.apply(function).ok_or_else(|| {
                    Error::setting(
                        format!("{FUNCTIONS} needs plain scalar values: it does not work with {CENTROIDS} or {WEIGHTED}"),
                    )
                })?;
                if round.devices_assumed
                    && function.needs_count()
                    && self.has_warned.set(()).is_ok()
                {
                    tracing::warn!(
                        "the devices could not be counted, so {function} has no value: that takes training, and antennas enough to tell them apart"
                    );
                }
                functions.push((function, values));
            }
        }
        if !self.histogram {
            round.histogram = None;
            round.shares = None;
        }
        Ok(Outcome { round, functions })
    }
}
