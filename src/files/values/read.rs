//! Reads values from a file, whose content tells its form, or line by line from standard input.

use std::io::{self, Read};
use std::path::Path;

use super::options::{MOST_BYTES, ValueOptions};
use super::{arrays, table};
use crate::error::InFile;
use crate::files::foreign::{self, Wanted};
use crate::files::{npy, text};
use crate::{Error, Result};

/// At least one row with values, and all of those of one length. `-` is standard input, read to its end.
pub fn read(path: &Path, options: &ValueOptions) -> Result<Vec<Vec<f64>>> {
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        Box::new(std::fs::File::open(path).in_file(path)?)
    };
    let length = path.metadata().ok().map(|facts| facts.len());
    let (bytes, notes) = (
        text::bytes_limited(length, source, MOST_BYTES).in_file(path)?,
        &mut Vec::new(),
    );
    let rows = if arrays::is_safetensors(&bytes) {
        arrays::in_safetensors(&bytes)
            .and_then(|arrays| arrays::rows_of_named(arrays, options, notes))
    } else if bytes.starts_with(npy::MAGIC) {
        arrays::in_npy("", &bytes, notes)
            .and_then(|arrays| arrays::rows_of_appended(&arrays, options, notes))
    } else if bytes.starts_with(b"PK\x03\x04") {
        let members = arrays::unzipped(&bytes).in_file(path)?;
        foreign::refuse_archive(
            path,
            members.iter().map(|(name, _)| name.as_str()),
            Wanted::Values,
        )?;
        arrays::in_npz(&members, options.array.as_deref(), notes)
            .and_then(|arrays| arrays::rows_of_named(arrays, options, notes))
    } else {
        foreign::refuse(path, &bytes, Wanted::Values)?;
        table::parse((1..).zip(text::decode(&bytes).lines()), options, notes).map(|rows| {
            // np.savetxt writes a vector as a column.
            let is_one_round =
                options.row_length == Some(rows.len()) && rows.iter().all(|row| row.len() == 1);
            if is_one_round {
                vec![rows.concat()]
            } else {
                rows
            }
        })
    };
    for note in notes {
        tracing::warn!("{}: {note}", path.display());
    }
    Some(rows.in_file(path)?)
        .filter(|rows| rows.iter().any(|row| !row.is_empty()))
        .ok_or_else(|| {
            Error::in_file(
                path,
                "holds no values: give one row of numbers for each round",
            )
        })
}

/// The rows on standard input, each as soon as its line is whole.
#[cfg(feature = "soapy")]
pub fn read_live(options: ValueOptions) -> impl Iterator<Item = Result<Vec<f64>>> + Send {
    use std::io::BufRead;
    const LONGEST_LINE_BYTES: usize = 8 << 20;
    let (name, mut table) = (
        Path::new("standard input"),
        super::live::LiveTable::new(options),
    );
    let lines = (1..).map_while(move |number: usize| {
        let mut line = Vec::new();
        match io::stdin()
            .lock()
            .take(LONGEST_LINE_BYTES as u64)
            .read_until(b'\n', &mut line)
        {
            Ok(0) => None,
            Ok(LONGEST_LINE_BYTES) => Some(Err(format!("row {number} is over the limit of 8 MiB"))),
            Ok(_) => Some(Ok((number, text::decode(&line)))),
            Err(cause) => Some(Err(cause.to_string())),
        }
    });
    lines.filter_map(move |line| {
        line.and_then(|(number, line)| table.add(number, line.trim_end_matches('\n')))
            .in_file(name)
            .transpose()
    })
}
