//! Samples as text, as `bladeRF-cli` writes them: a line for each instant, with I and Q for each antenna.

use std::io::{self, BufRead, BufReader, Read, Write};

use crate::Result;
use crate::io::capture::datatype::Datatype;
use crate::io::capture::part::Part;
use crate::io::capture::region::Region;
use crate::io::capture::track::Track;

const MAX_LINE_BYTES: u64 = 1 << 20;
/// Of a bladeRF's whole numbers.
const FULL_SCALE: f32 = 2048.0;

pub fn is_one(head: &[u8]) -> bool {
    let text = head.strip_prefix(b"\xef\xbb\xbf").unwrap_or(head);
    text.contains(&b'\n')
        && text.iter().any(u8::is_ascii_digit)
        && text
            .iter()
            .all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace())
}

pub fn open(file: &Region) -> Result<Part> {
    let mut source = BufReader::new(file.clone());
    let mut columns = 0;
    let mut is_whole = true;
    let data = Region::temporary(&file.name, |samples| {
        let mut bytes = Vec::new();
        for row in 1u64.. {
            bytes.clear();
            if source
                .by_ref()
                .take(MAX_LINE_BYTES)
                .read_until(b'\n', &mut bytes)?
                == 0
            {
                break;
            }
            let line = String::from_utf8_lossy(&bytes);
            let is_cut = !bytes.ends_with(b"\n");
            let cells = numbers(&line);
            let refuse = |why: &str| io::Error::other(format!("row {row} {why}"));
            let parts: Option<Vec<f32>> = cells.iter().copied().collect();
            match parts {
                _ if bytes.len() as u64 == MAX_LINE_BYTES => {
                    return Err(refuse("is over the limit of 1 MiB"));
                }
                _ if cells.is_empty()
                    || (columns == 0 && cells[0].is_none() && cells.last() == Some(&None)) => {}
                Some(parts) if parts.len() == columns || (columns == 0 && parts.len() % 2 == 0) => {
                    columns = parts.len();
                    is_whole &= parts.iter().all(|part| part.fract() == 0.0);
                    parts
                        .iter()
                        .try_for_each(|part| samples.write_all(&part.to_le_bytes()))?;
                }
                _ if is_cut && columns > 0 => tracing::warn!(
                    "{} ends in the middle of row {row}, which was skipped",
                    file.name.display()
                ),
                _ => {
                    return Err(refuse(
                        "is not I and Q for each antenna, with no other column",
                    ));
                }
            }
        }
        Some(())
            .filter(|()| columns > 0)
            .ok_or_else(|| io::Error::other("is text with no samples in it"))
    })?;
    let datatype = Datatype::CF32.with_full_scale(if is_whole { FULL_SCALE } else { 1.0 });
    Ok(Part::new(
        &file.name,
        vec![Track::whole(data, datatype, columns / 2)],
        None,
    ))
}

/// Where semicolons or tabs part the cells, a comma is a decimal one.
fn numbers(line: &str) -> Vec<Option<f32>> {
    let line = line
        .trim_start_matches('\u{feff}')
        .trim()
        .trim_end_matches([',', ';']);
    let marks: &[char] = if line.contains([';', '\t']) {
        &[';', '\t']
    } else if line.contains(',') {
        &[',']
    } else {
        &[' ']
    };
    let cells = line
        .split(marks)
        .filter(|cell| !(cell.is_empty() && marks == [' ']));
    cells
        .map(|cell| {
            cell.trim_matches([' ', '"', ','])
                .replace(',', ".")
                .parse()
                .ok()
        })
        .collect()
}
