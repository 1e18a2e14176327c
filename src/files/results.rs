//! Rounds as a CSV or `.npy` file that is complete after every round.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use super::output::{self, OutputFile, Overwrite};
use super::{npy, text};
use crate::base::error::InFile;
use crate::report::outcome::Outcome;
use crate::{Error, Result};

const FIRST_COLUMNS: &str = "round,status,devices,reason";

/// What a simulation adds to the table.
#[derive(Clone)]
pub struct Simulated {
    pub air: String,
    /// Only the user's own values can be clamped.
    pub has_own_values: bool,
}

pub struct ResultsFile {
    path: PathBuf,
    table: OutputFile,
    /// Beside the table, if that is what was asked for.
    array: Option<OutputFile>,
    simulated: Option<Simulated>,
    /// The first round with an answer. It settles the columns.
    model: Option<Outcome>,
    /// Lost rounds that came before it.
    waiting: Vec<Outcome>,
    rows: usize,
}

impl ResultsFile {
    /// The table that is written for `path`: itself, or for a `.npy` file one beside it.
    /// An error if it is neither, or is taken.
    pub fn check(path: &Path, overwrite: Overwrite) -> Result<PathBuf> {
        overwrite.check(path)?;
        match path.extension().map(|ending| ending.to_ascii_lowercase()) {
            Some(ending) if ending == "csv" => Ok(path.into()),
            Some(ending) if ending == "npy" => {
                // Scripts that know only of the array remove only that between runs.
                let table = path.with_added_extension("csv");
                let mut start = [0; FIRST_COLUMNS.len()];
                let read = File::open(&table).and_then(|mut file| file.read_exact(&mut start));
                if read.is_err() || start != FIRST_COLUMNS.as_bytes() {
                    overwrite.check(&table)?;
                }
                Ok(table)
            }
            _ => Err(Error::setting(format!(
                "--output {}: end the name in .csv or .npy",
                path.display()
            ))),
        }
    }

    pub fn create(path: &Path, overwrite: Overwrite, simulated: Option<Simulated>) -> Result<Self> {
        let table = Self::check(path, overwrite)?;
        let asked = output::create(path, overwrite)?;
        let (table, array) = if table == path {
            (asked, None)
        } else {
            (output::create(&table, Overwrite::Allowed)?, Some(asked))
        };
        Ok(Self {
            path: path.into(),
            table,
            array,
            simulated,
            model: None,
            waiting: Vec::new(),
            rows: 0,
        })
    }

    fn columns(&self) -> usize {
        self.model
            .iter()
            .flat_map(|model| &model.round.mean)
            .map(Vec::len)
            .sum()
    }

    pub fn add(&mut self, outcome: &Outcome) -> Result<()> {
        match (&self.model, outcome.round.mean.as_ref().map(Vec::len)) {
            (None, None) => {
                self.waiting.push(outcome.clone());
                Ok(())
            }
            (None, Some(_)) => self.start(outcome.clone()).and_then(|()| self.append(outcome)),
            (Some(_), Some(length)) if length != self.columns() => Err(io::Error::other(format!(
                "round {} has {length} values, and earlier rounds {}: use --json for such a capture",
                outcome.round.round,
                self.columns()
            ))),
            (Some(_), _) => self.append(outcome),
        }
        .in_file(&self.path)
    }

    pub fn finish(mut self) -> Result<()> {
        let first = self.waiting.first().cloned();
        first
            .map_or(Ok(()), |lost| self.start(lost))
            .in_file(&self.path)
    }

    fn start(&mut self, model: Outcome) -> io::Result<()> {
        let names = cells(&model, &model, self.simulated.as_ref())
            .into_iter()
            .flat_map(Group::names);
        self.write_line(names)?;
        self.model = Some(model);
        std::mem::take(&mut self.waiting)
            .iter()
            .try_for_each(|outcome| self.append(outcome))
    }

    fn append(&mut self, outcome: &Outcome) -> io::Result<()> {
        let model = self.model.as_ref().unwrap_or(outcome);
        let columns = self.columns();
        let groups = cells(outcome, model, self.simulated.as_ref());
        let table_bytes = self.table.metadata()?.len();
        self.write_line(groups.into_iter().flat_map(|group| group.cells))?;
        self.append_to_array(outcome, columns).inspect_err(|_| {
            // The two files keep the same rounds. The first error is the one to report.
            let _ = self.table.set_len(table_bytes);
        })?;
        self.rows += 1;
        Ok(())
    }

    fn append_to_array(&self, outcome: &Outcome, columns: usize) -> io::Result<()> {
        let Some(array) = &self.array else {
            return Ok(());
        };
        let means = outcome
            .round
            .mean
            .clone()
            .unwrap_or_else(|| vec![f64::NAN; columns]);
        let mut file: &File = array;
        if self.rows == 0 {
            array.append(&npy::header(0, columns))?;
        }
        file.seek(SeekFrom::End(0))?;
        let bytes: Vec<_> = means.iter().map(|mean| mean.to_le_bytes()).collect();
        array.append(bytes.as_flattened())?;
        file.rewind()?;
        file.write_all(&npy::header(self.rows + 1, columns))
    }

    fn write_line(&self, cells: impl Iterator<Item = String>) -> io::Result<()> {
        let mut line = csv::Writer::from_writer(Vec::new());
        line.write_record(cells)?;
        line.flush()?;
        self.table.append(line.get_ref())
    }
}

/// One column, or one for each value.
struct Group {
    name: String,
    is_numbered: bool,
    cells: Vec<String>,
}

impl Group {
    fn one(name: &str, cell: Option<impl ToString>) -> Self {
        Self {
            name: name.into(),
            is_numbered: false,
            cells: vec![cell.map(|cell| cell.to_string()).unwrap_or_default()],
        }
    }

    /// Cells that `values` lacks are empty.
    fn numbered(name: &str, count: usize, values: impl IntoIterator<Item = impl ToString>) -> Self {
        let mut cells: Vec<String> = values.into_iter().map(|value| value.to_string()).collect();
        cells.resize(count, String::new());
        Self {
            name: name.into(),
            is_numbered: true,
            cells,
        }
    }

    fn names(self) -> impl Iterator<Item = String> {
        (0..self.cells.len()).map(move |index| match self.is_numbered {
            true => format!("{}_{index}", self.name),
            false => self.name.clone(),
        })
    }
}

/// The columns are those that `model` has. New ones go last, since programs count on the places of the others.
fn cells(outcome: &Outcome, model: &Outcome, simulated: Option<&Simulated>) -> Vec<Group> {
    let round = &outcome.round;
    let count = model.round.mean.as_ref().map_or(0, Vec::len);
    let mut groups = vec![
        Group::one("round", Some(round.round)),
        Group::one("status", Some(round.status)),
        Group::one("devices", Some(round.devices)),
        Group::one(
            "reason",
            round.reason.as_deref().map(text::spreadsheet_cell),
        ),
        Group::numbered("mean", count, round.mean.iter().flatten()),
        Group::numbered("std_error", count, round.std_error.iter().flatten()),
    ];
    for (index, (function, _)) in model.functions.iter().enumerate() {
        let values = outcome
            .functions
            .get(index)
            .into_iter()
            .flat_map(|(_, values)| values);
        groups.push(Group::numbered(&function.to_string(), count, values));
    }
    if let Some(histogram) = &model.round.histogram {
        // Q may change from round to round, so a slot's counts share a cell.
        let spaced = |counts: &Vec<u16>| {
            counts
                .iter()
                .map(u16::to_string)
                .collect::<Vec<_>>()
                .join(" ")
        };
        let slots = round
            .histogram
            .iter()
            .flat_map(|own| own.counts())
            .map(spaced);
        groups.push(Group::numbered(
            "histogram",
            histogram.counts().len(),
            slots,
        ));
    }
    if let Some(simulated) = simulated {
        let truth = round.truth.as_ref();
        groups.extend([
            Group::one("true_devices", truth.map(|truth| truth.devices)),
            Group::numbered(
                "true_mean",
                count,
                truth.iter().flat_map(|truth| &truth.mean),
            ),
            Group::one("air", Some(&simulated.air)),
        ]);
        groups.extend(
            simulated
                .has_own_values
                .then(|| Group::one("clamped", round.clamped)),
        );
    }
    groups
}
