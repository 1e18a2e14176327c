//! Rounds as a CSV or `.npy` file that is complete after every round.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use super::npy;
use super::output::{self, Overwrite};
use crate::error::InFile;
use crate::report::round::Round;
use crate::{Error, Result};

pub struct ResultsFile {
    path: PathBuf,
    file: File,
    is_npy: bool,
    /// W, once a round has had an answer.
    columns: Option<usize>,
    /// Lost rounds that came before W was known.
    waiting: Vec<Round>,
    rows: usize,
}

impl ResultsFile {
    /// Whether `path` is `.npy` rather than `.csv`; an error if it is neither or is taken.
    pub fn check(path: &Path, overwrite: Overwrite) -> Result<bool> {
        overwrite.check(path)?;
        match path.extension().map(|ending| ending.to_ascii_lowercase()) {
            Some(ending) if ending == "npy" || ending == "csv" => Ok(ending == "npy"),
            _ => Err(Error::setting(format!(
                "--output {}: end the name in .csv or .npy",
                path.display()
            ))),
        }
    }

    pub fn create(path: &Path, overwrite: Overwrite) -> Result<Self> {
        let is_npy = Self::check(path, overwrite)?;
        Ok(Self {
            path: path.into(),
            file: output::create(path, overwrite)?,
            is_npy,
            columns: None,
            waiting: Vec::new(),
            rows: 0,
        })
    }

    pub fn add(&mut self, round: &Round) -> Result<()> {
        match (self.columns, round.mean.as_ref().map(Vec::len)) {
            (None, None) => self.waiting.push(round.clone()),
            (Some(columns), Some(length)) if length != columns => {
                let cause = format!(
                    "round {} has {length} values, and earlier rounds {columns}: use --json for such a capture",
                    round.round
                );
                return Err(Error::in_file(&self.path, cause));
            }
            (Some(columns), _) | (None, Some(columns)) => {
                self.start(columns)
                    .and_then(|()| self.append(round, columns))
                    .in_file(&self.path)?;
            }
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        self.start(0).in_file(&self.path)
    }

    fn start(&mut self, columns: usize) -> io::Result<()> {
        if self.columns.is_some() {
            return Ok(());
        }
        self.columns = Some(columns);
        let numbered =
            |name: &'static str| (0..columns).map(move |column| format!(",{name}_{column}"));
        let names: String = numbered("mean").chain(numbered("std_error")).collect();
        self.file.write_all(&if self.is_npy {
            npy::header(0, columns)
        } else {
            format!("round,status,devices,reason{names}\n").into()
        })?;
        std::mem::take(&mut self.waiting)
            .iter()
            .try_for_each(|round| self.append(round, columns))
    }

    fn append(&mut self, round: &Round, columns: usize) -> io::Result<()> {
        let means = (0..columns).map(|column| round.mean.as_ref().map(|mean| mean[column]));
        self.rows += 1;
        if self.is_npy {
            self.file.seek(SeekFrom::End(0))?;
            self.file.write_all(
                &means
                    .flat_map(|mean| mean.unwrap_or(f64::NAN).to_le_bytes())
                    .collect::<Vec<u8>>(),
            )?;
            self.file.rewind()?;
            return self.file.write_all(&npy::header(self.rows, columns));
        }
        let facts = [
            round.round.to_string(),
            round.status.to_string(),
            round.devices.to_string(),
            round.reason.clone().unwrap_or_default(),
        ];
        let numbers = means.chain(
            (0..columns).map(|column| round.std_error.as_ref().map(|errors| errors[column])),
        );
        let mut line = csv::Writer::from_writer(&self.file);
        line.write_record(facts.into_iter().chain(
            numbers.map(|number| number.map(|number| number.to_string()).unwrap_or_default()),
        ))?;
        line.flush()
    }
}
