//! Text as editors and spreadsheets save it: UTF-8 or UTF-16, with or without a byte-order mark.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::Result;
use crate::error::InFile;
use crate::printable::printable;

/// With every kind of line ending turned into `\n`.
pub fn decode(bytes: &[u8]) -> String {
    let encoding = match (Encoding::for_bom(bytes), bytes) {
        (Some((marked, _)), _) => marked,
        (None, [1..=255, 0, ..]) => UTF_16LE,
        (None, [0, 1..=255, ..]) => UTF_16BE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        // Keys and numbers are ASCII, so a wrong code page can only garble a title or a comment.
        _ => WINDOWS_1252,
    };
    encoding
        .decode(bytes)
        .0
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}

/// Refuses more than `limit` bytes, before reading if `length` is known.
pub fn bytes_limited(length: Option<u64>, reader: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if length.is_some_and(|length| length > limit)
        || reader.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit
    {
        return Err(io::Error::other(format!(
            "is larger than the limit of {} MiB for this kind of file",
            limit >> 20
        )));
    }
    Ok(bytes)
}

pub fn read(path: &Path, limit: u64) -> Result<String> {
    let file = File::open(path).in_file(path)?;
    Ok(decode(
        &bytes_limited(file.metadata().ok().map(|facts| facts.len()), file, limit).in_file(path)?,
    ))
}

/// A user's text as a CSV cell that no spreadsheet takes for a formula.
pub fn spreadsheet_cell(text: &str) -> String {
    let text = printable(text);
    let is_formula =
        text.trim_start().starts_with(['=', '+', '-', '@']) && text.parse::<f64>().is_err();
    if is_formula { format!("'{text}") } else { text }
}
