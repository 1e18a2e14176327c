//! What the user says about a file of values, and its limits.

use std::str::FromStr;

use crate::choices::choices;
use crate::waveform::format::DIMENSIONS;
use crate::wording::{BY_POSITION, COLUMNS};

pub const MAX_BYTES: u64 = 64 << 20;
pub const MAX_ROWS: usize = 10_000_000;
/// The largest dimension, with a weight and a few columns that are left out.
pub const MAX_COLUMNS: usize = *DIMENSIONS.end() + 16;

const MAX_LISTED: usize = 8;

/// How every refusal to match files ends.
pub fn way_out() -> String {
    format!("{BY_POSITION} joins the files as they stand")
}

/// Whoever reads the file adds its name.
pub type Parsed<T> = Result<T, String>;

/// Takes each row as it is parsed. An empty one sits its round out.
pub type Emit<'a> = &'a mut dyn FnMut(&[f64]) -> Parsed<()>;

/// Rows and columns count from 1, as in a spreadsheet.
pub fn cell_error(row: usize, column: usize, problem: impl std::fmt::Display) -> String {
    format!("row {row}, column {column}: {problem}")
}

/// The first few, for a message.
pub fn listed(items: impl IntoIterator<Item = String>) -> String {
    let mut items: Vec<String> = items.into_iter().take(MAX_LISTED + 1).collect();
    if let Some(beyond) = items.get_mut(MAX_LISTED) {
        *beyond = "…".into();
    }
    items.join(", ")
}

pub fn check_size(rows: usize, columns: usize) -> Parsed<()> {
    if columns > MAX_COLUMNS {
        let most = DIMENSIONS.end();
        return Err(format!(
            "a row is over the limit of {most} values: spread them over more rounds"
        ));
    }
    if rows > MAX_ROWS {
        return Err(format!("has more than the limit of {MAX_ROWS} rows"));
    }
    Ok(())
}

choices! {
    /// Whether the first row of a table names its columns.
    pub enum Header {
        /// It does, even if it is all numbers.
        Yes = "yes",
        /// A first row of numbers is values.
        No = "no",
    }
}

choices! {
    /// What a row without values means.
    pub enum EmptyRows {
        /// Nothing: the next row takes its round.
        Skip = "skip",
        /// The device is silent in that round.
        SitOut = "sit-out",
    }
}

#[derive(Debug, Clone, Default)]
pub struct ValueOptions {
    /// The numbers in a row, if that is known. It settles whether `0,5` is one or two, and whether a vector is one round.
    pub row_length: Option<usize>,
    pub columns: Option<Columns>,
    pub header: Option<Header>,
    /// Without it they are skipped, with a warning.
    pub empty_rows: Option<EmptyRows>,
    /// In a file of several.
    pub array: Option<String>,
    /// Whether a row starts with a weight.
    pub is_weighted: bool,
}

/// Names, numbers from 1, and ranges such as `2-5` or `2-`.
#[derive(Debug, Clone)]
pub struct Columns(Vec<String>);

impl FromStr for Columns {
    type Err = std::convert::Infallible;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(Self(
            text.split(',').map(|word| word.trim().to_owned()).collect(),
        ))
    }
}

impl Columns {
    /// Their places from 0, in the order given.
    pub fn places(&self, names: &[&str], width: usize) -> Parsed<Vec<usize>> {
        let mut places = Vec::new();
        for word in &self.0 {
            let (from, to) = word.split_once('-').unwrap_or((word, word));
            let numbered = from.parse().ok().zip(if to.is_empty() {
                Some(width)
            } else {
                to.parse().ok()
            });
            let named = || {
                names
                    .iter()
                    .position(|name| name.eq_ignore_ascii_case(word))
                    .map(|place| (place + 1, place + 1))
            };
            let (from, to) = numbered.or_else(named).filter(|&(from, to)| 0 < from && from <= to && to <= width).ok_or_else(|| {
                format!("{COLUMNS} has {word:?}, but the columns are numbered 1 to {width}, or named by the header")
            })?;
            places.extend(from - 1..to);
            check_size(0, places.len())?;
        }
        Ok(places)
    }
}
