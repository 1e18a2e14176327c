//! Monte Carlo over any settings, in jobs that can be spread over cores and machines.
//!
//! A job's result depends only on the sweep's file and the job's number, and results are always
//! added up in that order. So an interrupted, sharded or merged sweep equals one plain run.

mod description;
mod journal;
mod outputs;
mod trials;

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::{Mutex, PoisonError};

pub use description::Sweep;
use rayon::prelude::*;

use self::journal::{Done, Journal};
use self::trials::Totals;
use crate::error::InFile;
use crate::{Error, Overwrite, Result, Stop, progress};

/// One of `count` equal parts of a sweep, counted from 1.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Shard {
    index: usize,
    count: usize,
}

impl Shard {
    pub const WHOLE: Self = Self { index: 1, count: 1 };
}

impl FromStr for Shard {
    type Err = Error;

    /// 0/n is the same part as n/n, so that job arrays may count from either 0 or 1.
    fn from_str(text: &str) -> Result<Self> {
        match text.split_once('/').map(|(index, count)| (index.parse(), count.parse())) {
            Some((Ok(index), Ok(count @ 1..))) if index <= count => {
                Ok(Self { index: if index == 0 { count } else { index }, count })
            }
            _ => Err(Error::setting("a shard is I/N, with I from 1 to N")),
        }
    }
}

impl Sweep {
    /// Runs the jobs of `shard` that `folder` has no result for, and keeps each as it ends.
    pub fn run(&self, folder: &Path, shard: Shard, overwrite: Overwrite, stop: &Stop) -> Result<()> {
        std::fs::create_dir_all(folder).in_file(folder)?;
        let done = journal::read_all(self, &[folder.into()], overwrite)?;
        let own: Vec<_> =
            self.jobs().enumerate().filter(|(number, _)| number % shard.count == shard.index % shard.count).collect();
        let bar = progress::bar(self.name.clone(), Some(own.len() as u64));
        let left: Vec<_> = own.iter().filter(|(number, _)| !done.contains_key(number)).collect();
        if left.len() < own.len() {
            tracing::info!("{}: {} of {} jobs were done already", self.name, own.len() - left.len(), own.len());
            bar.set_position((own.len() - left.len()) as u64);
            bar.reset_eta();
        }
        let journal = Mutex::new(Journal::open(self, folder, shard.index, shard.count)?);
        left.into_iter().take_while(|_| !stop.is_requested()).par_bridge().try_for_each(
            |&(number, (point, batch))| {
                let totals = trials::run(self, &self.points[point], batch)?;
                bar.inc(1);
                journal.lock().unwrap_or_else(PoisonError::into_inner).add(Done { job: number, totals })
            },
        )?;
        if stop.is_requested() {
            Err(Error::failure("interrupted: the same command resumes the sweep"))
        } else {
            Ok(())
        }
    }

    /// Writes the CSV and the SVG into `folder`, from the results there and in `further` folders.
    pub fn merge(&self, folder: &Path, further: &[PathBuf], overwrite: Overwrite) -> Result<[PathBuf; 2]> {
        std::fs::create_dir_all(folder).in_file(folder)?;
        let done = journal::read_all(self, &[&[folder.into()], further].concat(), Overwrite::Never)?;
        let mut totals = vec![Totals::default(); self.points.len()];
        for (number, (point, _)) in self.jobs().enumerate() {
            let missing = || {
                Error::failure(format!(
                    "{}: only {} of {} jobs are done: run the missing shards",
                    self.name,
                    done.len(),
                    self.jobs().count()
                ))
            };
            totals[point].add(done.get(&number).ok_or_else(missing)?);
        }
        outputs::write(self, &totals, folder, overwrite)
    }
}
