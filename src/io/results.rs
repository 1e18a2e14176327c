//! Rounds as a CSV or `.npy` file that is complete after every round.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use super::output::{self, OutputFile, Overwrite};
use super::{npy, text};
use crate::error::InFile;
use crate::printable::printable_path;
use crate::receiver::report::outcome::Outcome;
use crate::wording::{JSON, OUTPUT};
use crate::{Error, Result};

/// What a simulation adds to the table.
#[derive(Clone)]
pub struct Simulated {
    pub air: String,
    /// Only the user's own values can be clamped.
    pub has_own_values: bool,
}

pub struct ResultsFile {
    path: PathBuf,
    table_path: PathBuf,
    table: OutputFile,
    /// Beside the table, if that is what was asked for.
    array: Option<OutputFile>,
    simulated: Option<Simulated>,
    /// The first round with an answer, which settles the columns. Until then, the first round.
    model: Option<Outcome>,
    /// The lost rounds before it, which are written again once the columns are known.
    lost: Vec<Outcome>,
    rows: usize,
}

impl ResultsFile {
    /// The files that are written for `path`, with the table last: itself, and for a `.npy` file a table beside it.
    pub fn paths(path: &Path) -> Result<Vec<PathBuf>> {
        match path.extension().map(|ending| ending.to_ascii_lowercase()) {
            Some(ending) if ending == "csv" => Ok(vec![path.into()]),
            Some(ending) if ending == "npy" => {
                Ok(vec![path.into(), path.with_added_extension("csv")])
            }
            _ => Err(Error::setting(format!(
                "{}: end the name in .csv or .npy",
                OUTPUT.at(printable_path(path))
            ))),
        }
    }

    pub fn create(path: &Path, overwrite: Overwrite, simulated: Option<Simulated>) -> Result<Self> {
        let mut paths = Self::paths(path)?;
        let table_path = paths.pop().unwrap_or_default();
        let array = paths.pop().map(|path| output::create(&path, overwrite));
        Ok(Self {
            path: path.into(),
            array: array.transpose()?,
            table: output::create(&table_path, overwrite)?,
            table_path,
            simulated,
            model: None,
            lost: Vec::new(),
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
        self.try_add(outcome).in_file(&self.path)
    }

    fn try_add(&mut self, outcome: &Outcome) -> io::Result<()> {
        let length = outcome.round.mean.as_ref().map(Vec::len);
        if self.model.is_none() || (self.columns() == 0 && length.is_some()) {
            self.start(outcome.clone())?;
        }
        match length {
            Some(length) if length != self.columns() => {
                return Err(io::Error::other(format!(
                    "round {} has {length} values, and earlier rounds {}: use {JSON} for such a capture",
                    outcome.round.round,
                    self.columns()
                )));
            }
            None if self.columns() == 0 => self.lost.push(outcome.clone()),
            _ => {}
        }
        let table_bytes = self.table.metadata()?.len();
        self.table.append(&self.row(outcome)?)?;
        self.append_to_array(outcome).inspect_err(|_| {
            // The two files keep the same rounds. The first error is the one to report.
            let _ = self.table.set_len(table_bytes);
        })?;
        self.rows += 1;
        Ok(())
    }

    /// Writes the files up to the round that is their `model`.
    fn start(&mut self, model: Outcome) -> io::Result<()> {
        let groups = cells(&model, &model, self.simulated.as_ref());
        let mut table = line(groups.into_iter().flat_map(Group::names))?;
        self.model = Some(model);
        let lost = std::mem::take(&mut self.lost);
        for outcome in &lost {
            table.extend(self.row(outcome)?);
        }
        let columns = self.columns();
        let begin = |file: &mut OutputFile, path: &Path, contents: &[u8]| {
            if lost.is_empty() || !path.is_file() {
                return file.append(contents);
            }
            output::swap_in(path, contents).map(|new| *file = new)
        };
        begin(&mut self.table, &self.table_path, &table)?;
        let mut array = npy::header("<f8", &[lost.len(), columns])?;
        array.extend(f64::NAN.to_le_bytes().repeat(lost.len() * columns));
        self.array
            .iter_mut()
            .try_for_each(|file| begin(file, &self.path, &array))
    }

    fn row(&self, outcome: &Outcome) -> io::Result<Vec<u8>> {
        let model = self.model.as_ref().unwrap_or(outcome);
        let groups = cells(outcome, model, self.simulated.as_ref());
        line(groups.into_iter().flat_map(|group| group.cells))
    }

    fn append_to_array(&self, outcome: &Outcome) -> io::Result<()> {
        let Some(array) = &self.array else {
            return Ok(());
        };
        let columns = self.columns();
        let means = outcome
            .round
            .mean
            .clone()
            .unwrap_or_else(|| vec![f64::NAN; columns]);
        let mut file: &File = array;
        file.seek(SeekFrom::End(0))?;
        let bytes: Vec<_> = means.iter().map(|mean| mean.to_le_bytes()).collect();
        array.append(bytes.as_flattened())?;
        file.rewind()?;
        file.write_all(&npy::header("<f8", &[self.rows + 1, columns])?)
    }
}

fn line(cells: impl Iterator<Item = String>) -> io::Result<Vec<u8>> {
    let mut line = csv::Writer::from_writer(Vec::new());
    line.write_record(cells)?;
    line.into_inner().map_err(csv::IntoInnerError::into_error)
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
            Group::one("air", Some(text::spreadsheet_cell(&simulated.air))),
        ]);
        groups.extend(
            simulated
                .has_own_values
                .then(|| Group::one("clamped", round.clamped)),
        );
    }
    groups
}
