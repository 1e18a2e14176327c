//! The one check before a command writes: no output is an input, another output, or there already.

use std::path::{Path, PathBuf};

use super::output::Overwrite;
use crate::printable::printable_path;
use crate::{Error, Result};

pub struct Guard {
    overwrite: Overwrite,
    inputs: Vec<Identity>,
    outputs: Vec<Identity>,
}

/// What all names of one file share, links of either kind included.
#[derive(PartialEq)]
enum Identity {
    #[cfg(unix)]
    Inode(u64, u64),
    Place(PathBuf),
}

impl Identity {
    /// `None` for a pipe or a device, which holds nothing that could be lost.
    fn of(path: &Path) -> Option<Self> {
        match path.metadata() {
            Ok(facts) if !facts.is_file() => None,
            #[cfg(unix)]
            Ok(facts) => {
                use std::os::unix::fs::MetadataExt;
                Some(Self::Inode(facts.dev(), facts.ino()))
            }
            _ => Some(Self::Place(super::output::resolved(path))),
        }
    }
}

impl Guard {
    /// For a command that reads `inputs`, among which `-` is standard input.
    pub fn new(overwrite: Overwrite, inputs: impl IntoIterator<Item = impl AsRef<Path>>) -> Self {
        let identity = |path: &Path| {
            let path = if path == Path::new("-") {
                Path::new("/dev/stdin")
            } else {
                path
            };
            // A ready config has a name, and no file.
            Identity::of(path).filter(|_| path.exists())
        };
        Self {
            overwrite,
            inputs: Vec::from_iter(inputs.into_iter().filter_map(|own| identity(own.as_ref()))),
            outputs: Vec::new(),
        }
    }

    /// For an output that may be there already, since the command goes on with it.
    pub fn claim_shared(&mut self, path: &Path) -> Result<()> {
        let Some(identity) = Identity::of(path) else {
            return Ok(());
        };
        let clash = if self.inputs.contains(&identity) {
            "both an input and the output"
        } else if self.outputs.contains(&identity) {
            "the name of two outputs"
        } else {
            self.outputs.push(identity);
            return Ok(());
        };
        Err(Error::setting(format!(
            "{} is {clash}: choose another name",
            printable_path(path)
        )))
    }

    pub fn claim_all(&mut self, paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<()> {
        paths.into_iter().try_for_each(|path| {
            self.claim_shared(path.as_ref())?;
            self.overwrite.check(path.as_ref())
        })
    }
}
