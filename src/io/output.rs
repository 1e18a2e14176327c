//! Creates output files without destroying anything unasked.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::path::{Path, PathBuf};

use crate::error::InFile;
use crate::wording::FORCE;
use crate::{Error, Result};

/// As many as Linux follows.
const MAX_LINKS: usize = 40;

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
                format!("already exists: choose another name, or pass {FORCE} to replace it"),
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

/// Where a name leads, past any symbolic links. The file need not exist.
pub fn resolved(path: &Path) -> PathBuf {
    let mut path = std::path::absolute(path).unwrap_or_else(|_| path.into());
    for _ in 0..MAX_LINKS {
        let Ok(target) = path.read_link() else { break };
        path.pop();
        path.push(target);
    }
    let in_folder = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    in_folder().unwrap_or(path)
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
    swap_in(path, contents).map(drop).in_file(path)
}

/// Puts a new file with the old one's mode in its place, and gives it open and locked. A link keeps leading to it.
pub fn swap_in(path: &Path, contents: &[u8]) -> std::io::Result<OutputFile> {
    let path = resolved(path);
    let mut draft = tempfile::Builder::new()
        .prefix(".aircomp")
        .make_in(path.parent().unwrap_or(&path), |path| {
            File::create_new(path)
        })?;
    if let Ok(facts) = path.metadata() {
        draft.as_file().set_permissions(facts.permissions())?;
    }
    // Nobody else has it open yet, so this fails only where there are no locks.
    let _ = draft.as_file().try_lock();
    draft.write_all(contents)?;
    Ok(OutputFile(draft.persist(path)?))
}

pub fn write(path: &Path, overwrite: Overwrite, contents: &[u8]) -> Result<()> {
    overwrite.check(path)?;
    replace(path, contents)
}
