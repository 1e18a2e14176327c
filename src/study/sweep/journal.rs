//! The results of finished jobs: a JSON Lines file for each shard, which only ever grows.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::description::Sweep;
use super::trials::Totals;
use crate::error::InFile;
use crate::files::output;
use crate::{Error, Overwrite, Result};

#[derive(PartialEq, Serialize, Deserialize)]
struct Heading {
    format: String,
    version: u32,
    fingerprint: String,
}

impl Heading {
    fn of(sweep: &Sweep) -> Self {
        Self { format: "aircomp-sweep-journal".into(), version: 1, fingerprint: format!("{:016x}", sweep.fingerprint) }
    }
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
            output::replace(&path, serde_json::to_string(&Heading::of(sweep)).in_file(&path)?.as_bytes())?;
        }
        Ok(Self { file: File::options().append(true).open(&path).in_file(&path)?, path })
    }

    /// The line break comes first, so that a line torn by a crash never spoils the next.
    pub fn add(&mut self, done: Done) -> Result<()> {
        self.file
            .write_all(format!("\n{}", serde_json::to_string(&done).in_file(&self.path)?).as_bytes())
            .in_file(&self.path)
    }
}

/// Every job that any shard has finished. Journals of another sweep with this name are refused,
/// or removed if that is allowed.
pub fn read_all(sweep: &Sweep, folders: &[PathBuf], overwrite: Overwrite) -> Result<BTreeMap<usize, Totals>> {
    let mut done = BTreeMap::new();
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
            if lines.next().and_then(|line| serde_json::from_str(line).ok()) == Some(Heading::of(sweep)) {
                done.extend(lines.flat_map(serde_json::from_str).map(|Done { job, totals }| (job, totals)));
            } else if overwrite == Overwrite::Allowed {
                fs::remove_file(&path).in_file(&path)?;
            } else {
                return Err(Error::in_file(
                    &path,
                    "is from other settings or another aircomp: choose another --output, or start afresh with --force",
                ));
            }
        }
    }
    Ok(done)
}
