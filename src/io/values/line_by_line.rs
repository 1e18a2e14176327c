//! A table that arrives line by line. Each is read under its heading and its first row.

use super::cells::{is_comment, is_empty};
use super::options::{EmptyRows, Parsed, ValueOptions, cell_error};
use super::table;

const MAX_HEADING_ROWS: usize = 100;

pub struct LiveTable {
    options: ValueOptions,
    /// The heading, and once values have begun their first row.
    top: Vec<(usize, String)>,
    has_begun: bool,
}

impl LiveTable {
    pub fn new(options: ValueOptions) -> Self {
        Self {
            options,
            top: Vec::new(),
            has_begun: false,
        }
    }

    /// `None` for a line that is no round.
    pub fn add(&mut self, number: usize, line: &str) -> Parsed<Option<Vec<f64>>> {
        match self.options.empty_rows {
            _ if is_comment(line) && self.top.iter().all(|(_, text)| is_comment(text)) => {
                self.top = vec![(number, line.into())];
                return Ok(None);
            }
            _ if is_comment(line) || (is_empty(line) && !self.has_begun) => return Ok(None),
            _ if !is_empty(line) => {}
            Some(choice) => return Ok((choice == EmptyRows::SitOut).then(Vec::new)),
            None => {
                tracing::warn!("standard input: {}", table::on_empty_row(number));
                return Ok(None);
            }
        }
        let top = self
            .top
            .iter()
            .map(|(number, text)| (*number, text.as_str()));
        let mut notes = Vec::new();
        let row = table::parse(top.chain([(number, line)]), &self.options, &mut notes)?.pop();
        if self.has_begun {
            return row
                .map(Some)
                .ok_or_else(|| cell_error(number, 1, "this is not a row of numbers"));
        }
        if row.is_none() && self.top.len() == MAX_HEADING_ROWS {
            return Err(format!("its first {number} rows hold no numbers"));
        }
        self.top.push((number, line.into()));
        if row.is_some() {
            notes
                .iter()
                .for_each(|note| tracing::warn!("standard input: {note}"));
            self.has_begun = true;
        }
        Ok(row)
    }
}
