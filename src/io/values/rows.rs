//! Rows that have been parsed. They wait in a temporary file without a name, and are read as they are needed.

use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::sync::{Mutex, PoisonError};

use tempfile::SpooledTempFile;

use super::options::Parsed;

/// Up to this much stays in memory.
const MAX_HELD_BYTES: usize = 1 << 20;

/// Takes rows of finite values, all of one length, and empty ones.
pub struct RowWriter {
    file: BufWriter<SpooledTempFile>,
    /// 0 until a row has had values.
    width: usize,
    count: usize,
    leading_empty: usize,
    has_empty: bool,
}

pub struct Rows {
    file: Mutex<SpooledTempFile>,
    pub width: usize,
    pub count: usize,
    /// These are not in the file. Later empty rows are, as NaN.
    pub leading_empty: usize,
    pub has_empty: bool,
}

fn no_room(cause: impl std::fmt::Display) -> String {
    format!(
        "its rows could not be kept in a temporary file ({cause}): make room there, or set TMPDIR"
    )
}

impl Default for RowWriter {
    fn default() -> Self {
        Self {
            file: BufWriter::new(SpooledTempFile::new(MAX_HELD_BYTES)),
            width: 0,
            count: 0,
            leading_empty: 0,
            has_empty: false,
        }
    }
}

impl RowWriter {
    pub fn push(&mut self, row: &[f64]) -> Parsed<()> {
        self.width = self.width.max(row.len());
        self.count += 1;
        self.leading_empty += usize::from(self.width == 0);
        self.has_empty |= row.is_empty();
        let silence = vec![f64::NAN; self.width - row.len()];
        let stored = if row.is_empty() { &silence } else { row };
        self.file
            .write_all(bytemuck::cast_slice(stored))
            .map_err(no_room)
    }

    pub fn finish(self) -> Parsed<Rows> {
        Ok(Rows {
            file: Mutex::new(self.file.into_inner().map_err(no_room)?),
            width: self.width,
            count: self.count,
            leading_empty: self.leading_empty,
            has_empty: self.has_empty,
        })
    }
}

impl Rows {
    pub fn get(&self, index: usize) -> io::Result<Vec<f64>> {
        let Some(stored) = index.checked_sub(self.leading_empty) else {
            return Ok(Vec::new());
        };
        let mut row = vec![0.0f64; self.width];
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        file.seek(SeekFrom::Start((stored * size_of_val(&row[..])) as u64))?;
        file.read_exact(bytemuck::cast_slice_mut(&mut row))?;
        row.retain(|value| !value.is_nan());
        Ok(row)
    }
}
