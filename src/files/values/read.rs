//! A device's values: a row per round, from CSV, TSV or `.npy`.

use std::io::{self, Read};
use std::path::Path;

use super::table::{self, cell_error};
use super::{npy, text};
use crate::error::InFile;
use crate::{Error, Result};

const MOST_BYTES: u64 = 64 << 20;

/// At least one row, all of one length. `-` is standard input, read to its end.
pub fn read(path: &Path, columns: Option<usize>) -> Result<Vec<Vec<f64>>> {
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        Box::new(std::fs::File::open(path).in_file(path)?)
    };
    let bytes = text::bytes_limited(
        path.metadata().ok().map(|facts| facts.len()),
        source,
        MOST_BYTES,
    )
    .in_file(path)?;
    let rows = match bytes[..] {
        [0x93, b'N', ..] => npy::parse_matrix(&bytes).in_file(path)?,
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, ..] => {
            return Err(Error::in_file(
                path,
                "is a workbook or an archive: save the sheet as CSV",
            ));
        }
        _ => table::parse(&text::decode(&bytes), columns, 1).in_file(path)?,
    };
    for (row, values) in (1..).zip(&rows) {
        if let Some((column, value)) = (1..).zip(values).find(|(_, value)| !value.is_finite()) {
            return Err(Error::in_file(
                path,
                cell_error(row, column, format!("{value} is not finite")),
            ));
        }
    }
    if rows.first().is_none_or(Vec::is_empty) {
        return Err(Error::in_file(
            path,
            "holds no values: give one row of numbers for each round",
        ));
    }
    Ok(rows)
}

/// The rows on standard input, each as soon as its line is whole.
#[cfg(feature = "soapy")]
pub fn read_live(columns: Option<usize>) -> impl Iterator<Item = Result<Vec<f64>>> + Send {
    use std::io::BufRead;
    const LONGEST_LINE_BYTES: u64 = 8 << 20;
    let (name, mut has_begun) = (Path::new("standard input"), false);
    let lines = (1..).map_while(move |number: usize| {
        let mut line = Vec::new();
        let length = io::stdin()
            .lock()
            .take(LONGEST_LINE_BYTES)
            .read_until(b'\n', &mut line)
            .in_file(name);
        length
            .map(|length| (length > 0).then_some((number, line)))
            .transpose()
    });
    lines.filter_map(move |line| {
        let row = line.and_then(|(number, line)| {
            table::parse_line(&text::decode(&line), columns, number, has_begun).in_file(name)
        });
        has_begun |= matches!(row, Ok(Some(_)));
        row.transpose()
    })
}
