//! Lines of text into cells, and cells into numbers.

use std::borrow::Cow;

pub struct Line<'a> {
    /// As an editor counts.
    pub number: usize,
    pub cells: Vec<Cow<'a, str>>,
    pub starts_quoted: bool,
}

impl<'a> Line<'a> {
    pub fn split(number: usize, text: &'a str, delimiter: u8) -> Self {
        fn tidy(cell: &str) -> &str {
            let cell = cell.trim();
            // After a space the CSV reader leaves a cell's quotes on.
            let inner = cell
                .strip_prefix('"')
                .and_then(|rest| rest.strip_suffix('"'));
            inner
                .filter(|inner| !inner.contains('"'))
                .map_or(cell, str::trim)
        }
        let mut cells: Vec<Cow<str>> = if text.contains('"') {
            let text = if delimiter == b' ' { text.trim() } else { text };
            let mut reader = csv::ReaderBuilder::new();
            let mut reader = reader
                .delimiter(delimiter)
                .has_headers(false)
                .from_reader(text.as_bytes());
            let record = reader.records().flatten().next().unwrap_or_default();
            let cells = record
                .iter()
                .filter(|cell| delimiter != b' ' || !cell.is_empty());
            cells.map(|cell| tidy(cell).to_owned().into()).collect()
        } else if delimiter == b' ' {
            text.split_whitespace().map(Into::into).collect()
        } else {
            text.split(char::from(delimiter))
                .map(|cell| tidy(cell).into())
                .collect()
        };
        // A last comma or an unused column of the sheet. A short row is still reported.
        while cells.pop_if(|cell| cell.is_empty()).is_some() {}
        Self {
            number,
            cells,
            starts_quoted: text.starts_with('"'),
        }
    }

    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", AsRef::as_ref)
    }
}

/// Judged by a line of data, since a title may hold any punctuation.
pub fn delimiter(line: &str) -> u8 {
    let outside_quotes: String = line.split('"').step_by(2).collect();
    let marks = [b';', b'\t', b'|', b','].into_iter();
    let found = marks
        .filter(|&mark| outside_quotes.trim_matches(' ').contains(char::from(mark)))
        // A tab after each comma is padding.
        .find(|&mark| mark != b'\t' || !outside_quotes.contains(",\t"));
    found.unwrap_or(
        if line
            .trim()
            .split('"')
            .step_by(2)
            .any(|part| part.contains(' '))
        {
            b' '
        } else {
            b','
        },
    )
}

pub fn number(cell: &str) -> Option<f64> {
    cell.parse().ok().or_else(|| {
        unwrapped(cell)
            .replace(',', ".")
            .replace('−', "-")
            .parse()
            .ok()
    })
}

/// Python's `repr` gives `np.float64(0.5)` and `tensor(0.5)`.
fn unwrapped(cell: &str) -> &str {
    let call = cell.strip_suffix(')').and_then(|call| call.split_once('('));
    let known = call.filter(|(name, _)| name.starts_with("np.") || *name == "tensor");
    known.map_or(cell, |(_, inner)| inner.trim_matches('\''))
}

/// How a table says that it has no value here.
pub fn is_missing(cell: &str) -> bool {
    ["", "NA", "N/A", "#N/A", "NULL", "NONE", "-", "NAN"]
        .iter()
        .any(|mark| unwrapped(cell).eq_ignore_ascii_case(mark))
}

/// Whether a cell stands where a number should, even if it is none.
pub fn is_data(cell: &str) -> bool {
    let is_sheets_error =
        cell.starts_with('#') && cell.ends_with(['!', '?']) && !cell.contains(' ');
    let is_truth = ["TRUE", "FALSE"]
        .iter()
        .any(|word| cell.eq_ignore_ascii_case(word));
    let starts_as_number = cell
        .trim_start_matches(['-', '+', '.'])
        .starts_with(|letter: char| letter.is_ascii_digit());
    !cell.is_empty()
        && (starts_as_number
            || is_missing(cell)
            || is_sheets_error
            || is_truth
            || number(cell).is_some())
}

pub fn is_comment(line: &str) -> bool {
    let line = line.trim_start();
    line.starts_with('#') && !is_data(line.split([',', ';', '\t']).next().unwrap_or("").trim())
}

/// `""` is how pandas writes a missing value in a single column, so that is a cell.
pub fn is_empty(line: &str) -> bool {
    line != "\"\""
        && line
            .chars()
            .all(|letter| letter.is_whitespace() || ",;\"".contains(letter))
}
