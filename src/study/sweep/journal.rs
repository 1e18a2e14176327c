//! The results of finished jobs: a JSON Lines file for each shard, which only ever grows.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::description::Sweep;
use super::fingerprint;
use super::trials::Totals;
use crate::error::InFile;
use crate::io::output;
use crate::wording::{FORCE, OUTPUT};
use crate::{Error, Overwrite, Result};

const FORMAT: &str = "aircomp-sweep-journal";
const RELEASE: &str = env!("CARGO_PKG_VERSION");

#[derive(PartialEq, Serialize, Deserialize)]
struct Heading {
    format: String,
    version: u32,
    fingerprint: String,
    /// Whose receivers gave the results. Version 1 does not say, and has only one.
    #[serde(default = "first_release")]
    release: String,
}

fn first_release() -> String {
    "0.1.0".into()
}

impl Heading {
    fn of(sweep: &Sweep) -> Self {
        let fingerprint = format!(
            "{:016x}",
            fingerprint::current(&sweep.description, &sweep.points)
        );
        Self {
            format: FORMAT.into(),
            version: 3,
            fingerprint,
            release: RELEASE.into(),
        }
    }

    /// How many of the sweep's points the journal is for. A ready sweep may since have gained series at its end.
    fn points_of(
        &self,
        Sweep {
            description,
            points,
            ..
        }: &Sweep,
    ) -> Option<usize> {
        let mut ends = (1..=points.len()).rev().filter(|&end| {
            points
                .get(end)
                .is_none_or(|next| next.series != points[end - 1].series)
        });
        ends.find(|&end| {
            let own = match (self.format.as_str(), self.version) {
                (FORMAT, 1) => fingerprint::of_version_1(description, &points[..end]),
                (FORMAT, 2) => Some(fingerprint::of_version_2(description, &points[..end])),
                (FORMAT, 3) => Some(fingerprint::current(description, &points[..end])),
                _ => None,
            };
            own.is_some_and(|own| format!("{own:016x}") == self.fingerprint)
                && (end == points.len() || self.release != RELEASE)
        })
    }
}

/// What the journals of a sweep hold.
pub struct Results {
    pub done: BTreeMap<usize, Totals>,
    /// How many of the sweep's points they are for.
    pub points: usize,
    /// Set if it was not this release that made them.
    pub other_release: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Done {
    pub job: usize,
    pub totals: Totals,
}

pub struct Journal {
    path: PathBuf,
    file: File,
}

impl Journal {
    pub fn open(sweep: &Sweep, folder: &Path, shard: usize, shards: usize) -> Result<Self> {
        let path = folder.join(format!("{}.{shard}-of-{shards}.journal", sweep.name));
        if !path.exists() {
            output::replace(
                &path,
                serde_json::to_string(&Heading::of(sweep))
                    .in_file(&path)?
                    .as_bytes(),
            )?;
        }
        Ok(Self {
            file: File::options().append(true).open(&path).in_file(&path)?,
            path,
        })
    }

    /// The line break comes first, so that a line torn by a crash never spoils the next.
    pub fn add(&mut self, done: Done) -> Result<()> {
        self.file
            .write_all(
                format!("\n{}", serde_json::to_string(&done).in_file(&self.path)?).as_bytes(),
            )
            .in_file(&self.path)
    }
}

/// Every job that any shard has finished. Journals of another sweep with this name are refused, and
/// so is a mix of releases. Where overwriting is allowed, all but this sweep's of this release are removed.
pub fn read_all(sweep: &Sweep, folders: &[PathBuf], overwrite: Overwrite) -> Result<Results> {
    let mut done = BTreeMap::new();
    let mut origin = None;
    for folder in folders {
        for entry in fs::read_dir(folder).in_file(folder)? {
            let path = entry.in_file(folder)?.path();
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            if name
                .strip_suffix(".journal")
                .and_then(|name| name.rsplit_once('.'))
                .is_none_or(|(name, _)| name != sweep.name)
            {
                continue;
            }
            let text = String::from_utf8_lossy(&fs::read(&path).in_file(&path)?).into_owned();
            let mut lines = text.lines();
            let heading: Option<Heading> = lines
                .next()
                .and_then(|line| serde_json::from_str(line).ok());
            match heading.and_then(|heading| Some((heading.points_of(sweep)?, heading.release))) {
                own if overwrite == Overwrite::Allowed
                    && own.as_ref().is_none_or(|own| own.1 != RELEASE) =>
                {
                    fs::remove_file(&path).in_file(&path)?;
                }
                Some(own) if *origin.get_or_insert(own.clone()) == own => {
                    done.extend(
                        lines
                            .flat_map(serde_json::from_str)
                            .map(|Done { job, totals }| (job, totals)),
                    );
                }
                Some(_) => {
                    return Err(Error::in_file(
                        &path,
                        "is from another release than the other journals: run all shards with one",
                    ));
                }
                None => {
                    let advice = format!(
                        "is from other settings or a newer aircomp: choose another {OUTPUT}, or start afresh with {FORCE}"
                    );
                    return Err(Error::in_file(&path, advice));
                }
            }
        }
    }
    let (points, release) = origin.unwrap_or((sweep.points.len(), RELEASE.into()));
    Ok(Results {
        done,
        points,
        other_release: (release != RELEASE).then_some(release),
    })
}
