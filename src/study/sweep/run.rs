//! Runs a sweep's jobs, and joins their results.
//!
//! A job's result depends only on the sweep's file and the job's number, and results are always
//! added up in that order. So an interrupted, sharded or merged sweep equals one plain run.

use std::collections::btree_map::{BTreeMap, Entry};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::{Mutex, PoisonError};

use rayon::prelude::*;

use super::description::Sweep;
use super::journal::{self, Done, Journal, Results};
use super::outputs;
use super::trials::{self, Totals};
use crate::error::InFile;
use crate::progress;
use crate::wording::{FORCE, OUTPUT};
use crate::{Error, Overwrite, Result, Stop};

pub const INTERRUPTED: &str = "interrupted: the same command resumes the sweep";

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
        match text
            .split_once('/')
            .map(|(index, count)| (index.parse(), count.parse()))
        {
            Some((Ok(index), Ok(count @ 1..))) if index <= count => Ok(Self {
                index: if index == 0 { count } else { index },
                count,
            }),
            _ => Err(Error::setting("a shard is I/N, with I from 1 to N")),
        }
    }
}

impl Sweep {
    /// Runs the jobs of `shard` that `folder` has no result for, and keeps each as it ends.
    pub fn run(
        &self,
        folder: &Path,
        shard: Shard,
        overwrite: Overwrite,
        stop: &Stop,
    ) -> Result<()> {
        std::fs::create_dir_all(folder).in_file(folder)?;
        let Results {
            done,
            points,
            other_release,
        } = journal::read_all(self, &[folder.into()], overwrite)?;
        if let Some(release) = other_release {
            let is_whole = self
                .jobs()
                .enumerate()
                .all(|(number, (point, _))| point >= points || done.contains_key(&number));
            return is_whole.then_some(()).ok_or_else(|| {
                Error::failure(format!(
                    "{}: aircomp {release} began this sweep, and its receivers differ from this release's: \
                     finish it with {release}, choose another {OUTPUT}, or start afresh with {FORCE}",
                    self.name
                ))
            });
        }
        let own: Vec<_> = self
            .jobs()
            .enumerate()
            .filter(|(number, _)| number % shard.count == shard.index % shard.count)
            .collect();
        let bar = progress::bar(self.name.clone(), Some(own.len() as u64));
        let left: Vec<_> = own
            .iter()
            .filter(|(number, _)| !done.contains_key(number))
            .collect();
        if left.len() < own.len() {
            tracing::info!(
                "{}: {} of {} jobs were done already",
                self.name,
                own.len() - left.len(),
                own.len()
            );
            bar.set_position((own.len() - left.len()) as u64);
            bar.reset_eta();
        }
        // Each plan uses all cores, so they are made before the jobs.
        let mut planned = BTreeMap::new();
        for &&(_, (point, _)) in left.iter().take_while(|_| !stop.is_requested()) {
            if let Entry::Vacant(context) = planned.entry(point) {
                context.insert(trials::planned_settings(self, &self.points[point])?);
            }
        }
        let journal = Mutex::new(Journal::open(self, folder, shard.index, shard.count)?);
        left.into_iter()
            .take_while(|_| !stop.is_requested())
            .par_bridge()
            .try_for_each(|&(number, (point, batch))| {
                let totals =
                    trials::run(self, &self.points[point], planned[&point].clone(), batch)?;
                bar.inc(1);
                journal
                    .lock()
                    .unwrap_or_else(PoisonError::into_inner)
                    .add(Done {
                        job: number,
                        totals,
                    })
            })?;
        if stop.is_requested() {
            Err(Error::failure(INTERRUPTED))
        } else {
            Ok(())
        }
    }

    /// Writes the CSV and the SVG into `folder`, from the results there and in `further` folders.
    pub fn merge(
        &self,
        folder: &Path,
        further: &[PathBuf],
        overwrite: Overwrite,
    ) -> Result<[PathBuf; 2]> {
        std::fs::create_dir_all(folder).in_file(folder)?;
        let Results {
            done,
            points,
            other_release,
        } = journal::read_all(
            self,
            &[&[folder.into()], further].concat(),
            Overwrite::Never,
        )?;
        if let Some(release) = other_release {
            tracing::warn!("{}: these are the results of aircomp {release}", self.name);
        }
        let mut totals = vec![Totals::default(); points];
        for (number, (point, _)) in self
            .jobs()
            .enumerate()
            .filter(|(_, (point, _))| *point < points)
        {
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
