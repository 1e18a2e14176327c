//! Creates output files without destroying anything unasked.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::path::{Path, PathBuf};

use crate::base::error::InFile;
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
        match path.is_file().then(|| File::open(path)) {
            Some(Ok(file)) => unless_taken(file.try_lock_shared(), path),
            _ => Ok(()),
        }
    }
}

/// A file system that has no locks is taken to have no second writer either.
fn unless_taken(lock: std::result::Result<(), TryLockError>, path: &Path) -> Result<()> {
    match lock {
        Err(TryLockError::WouldBlock) => Err(Error::in_file(
            path,
            "is being written by another run: wait until that has ended, or choose another name",
        )),
        _ => Ok(()),
    }
}

/// A file that grows during a run. No other run can replace it meanwhile.
pub struct OutputFile(File);

impl OutputFile {
    /// Writes all of `bytes` at the end, or, if the disk is full, none.
    pub fn append(&self, bytes: &[u8]) -> std::io::Result<()> {
        let length = self.metadata()?.len();
        (&self.0).write_all(bytes).inspect_err(|_| {
            // The first error is the one to report.
            let _ = self.set_len(length);
        })
    }
}

impl std::ops::Deref for OutputFile {
    type Target = File;

    fn deref(&self) -> &File {
        &self.0
    }
}

impl Drop for OutputFile {
    fn drop(&mut self) {
        // Closing would not do, while a forked child has the file open too.
        let _ = self.0.unlock();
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

pub fn create(path: &Path, overwrite: Overwrite) -> Result<OutputFile> {
    overwrite.check(path)?;
    // Without `create_new`, two runs started together could both pass the check.
    let is_new = overwrite == Overwrite::Never && !path.exists();
    let file = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .create_new(is_new)
        .open(path)
        .in_file(path)?;
    if file.metadata().in_file(path)?.is_file() {
        // Another run's check holds the lock for an instant.
        let lock = file.try_lock().or_else(|_| {
            std::thread::sleep(std::time::Duration::from_millis(50));
            file.try_lock()
        });
        unless_taken(lock, path)?;
        file.set_len(0).in_file(path)?;
    }
    Ok(OutputFile(file))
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
