//! The crate's one error type.

use std::fmt;
use std::path::Path;

/// Why a job could not run. The message names the cause and the fix.
#[derive(Debug, Clone)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// What the caller has to change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting cannot work. The command line exits with status 2.
    Setting,
    /// A file or a radio could not be used. The command line exits with status 1.
    Failure,
}

/// The result of anything in this crate that can fail.
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    /// What the caller has to change.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn setting(message: impl Into<String>) -> Self {
        Self {
            kind: ErrorKind::Setting,
            message: message.into(),
        }
    }

    pub(crate) fn failure(message: impl Into<String>) -> Self {
        Self {
            kind: ErrorKind::Failure,
            message: message.into(),
        }
    }

    pub(crate) fn in_file(path: &Path, cause: impl fmt::Display) -> Self {
        Self::failure(format!(
            "{}: {cause}",
            crate::printable::printable_path(path)
        ))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// Names the file that a failed operation was about.
pub(crate) trait InFile<T> {
    fn in_file(self, path: &Path) -> Result<T>;
}

impl<T, E: fmt::Display> InFile<T> for std::result::Result<T, E> {
    fn in_file(self, path: &Path) -> Result<T> {
        self.map_err(|cause| Error::in_file(path, cause))
    }
}

/// Refuses a setting outside `allowed`. NaN is outside every range.
pub(crate) fn check_range<T: PartialOrd + fmt::Display>(
    name: impl fmt::Display,
    value: T,
    allowed: std::ops::RangeInclusive<T>,
) -> Result<()> {
    if allowed.contains(&value) {
        return Ok(());
    }
    let (low, high) = allowed.into_inner();
    Err(Error::setting(format!(
        "{name} is {value}, but must be from {low} to {high}"
    )))
}
