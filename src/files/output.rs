//! Creates output files without destroying anything unasked.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use crate::error::InFile;
use crate::{Error, Result};

/// Whether an existing file may be replaced.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Overwrite {
    /// An existing file is an error.
    #[default]
    Never,
    /// An existing file is replaced.
    Allowed,
}

impl Overwrite {
    pub(crate) fn check(self, path: &Path) -> Result<()> {
        if path
            .parent()
            .is_some_and(|folder| !folder.as_os_str().is_empty() && !folder.is_dir())
        {
            return Err(Error::in_file(
                path,
                "its folder does not exist: make it first",
            ));
        }
        if self == Self::Never && path.is_file() {
            return Err(Error::in_file(
                path,
                "already exists: choose another name, or pass --force to replace it",
            ));
        }
        Ok(())
    }
}

/// Not even `--force` may replace a file that the command reads.
pub fn refuse_same_file(output: &Path, inputs: &[PathBuf]) -> Result<()> {
    match output.canonicalize() {
        Ok(target)
            if inputs
                .iter()
                .any(|input| input.canonicalize().is_ok_and(|input| input == target)) =>
        {
            Err(Error::setting(format!(
                "{} is both an input and the output: choose another name",
                output.display()
            )))
        }
        _ => Ok(()),
    }
}

pub fn create(path: &Path, overwrite: Overwrite) -> Result<File> {
    overwrite.check(path)?;
    // Without `create_new`, two runs started together could both pass the check.
    let is_new = overwrite == Overwrite::Never && !path.exists();
    File::options()
        .write(true)
        .create(true)
        .truncate(true)
        .create_new(is_new)
        .open(path)
        .in_file(path)
}

/// Replaces the file at once or not at all, whatever happens meanwhile.
pub fn replace(path: &Path, contents: &[u8]) -> Result<()> {
    if path.exists() && !path.is_file() {
        return fs::write(path, contents).in_file(path);
    }
    let folder = path
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."));
    let mut draft = tempfile::Builder::new()
        .prefix(".aircomp")
        .make_in(folder, |path| File::create_new(path))
        .in_file(path)?;
    draft.write_all(contents).in_file(path)?;
    draft.persist(path).map(drop).in_file(path)
}

pub fn write(path: &Path, overwrite: Overwrite, contents: &[u8]) -> Result<()> {
    overwrite.check(path)?;
    replace(path, contents)
}
