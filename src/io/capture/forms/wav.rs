//! WAV and RF64, with I and Q as a pair of channels for each antenna.

use crate::error::InFile;
use crate::io::capture::joined::{self, Header};
use crate::io::capture::part::Part;
use crate::io::capture::region::Region;
use crate::io::capture::track::Track;
use crate::io::numbers::little_endian;
use crate::{Error, Result};

const MAX_CHUNKS: usize = 1000;
const PCM: u64 = 1;
const FLOAT: u64 = 3;
const EXTENSIBLE: u64 = 0xfffe;

pub fn is_one(head: &[u8]) -> bool {
    matches!(head.get(..4), Some(b"RIFF" | b"RF64" | b"BW64")) && head.get(8..12) == Some(b"WAVE")
}

/// Takes a chunk's header off `rest`, if what comes next can be one.
fn next_chunk(rest: &mut Region) -> Option<([u8; 4], u64)> {
    let header = rest.head(8).ok()?;
    let name = *header
        .first_chunk()
        .filter(|name: &&[u8; 4]| name.iter().all(|byte| (b' '..=b'~').contains(byte)))?;
    let size = little_endian(header.get(4..8)?);
    *rest = rest.part(8, u64::MAX);
    Some((name, size))
}

/// What follows the samples, if it is not whole chunks.
fn leftover(mut rest: Region) -> Region {
    for _ in 0..MAX_CHUNKS {
        let mut after = rest.clone();
        match next_chunk(&mut after) {
            Some((_, size)) if after.length >= Some(size) => {
                rest = after.part(size + size % 2, u64::MAX)
            }
            _ => break,
        }
    }
    rest
}

pub fn open(file: &Region) -> Result<Part> {
    let header = Header {
        // RIFF and RF64 share no more.
        mark: file.head(1)?,
        bytes: 12,
        is_one,
    };
    let stated_bytes = file.head(8)?.get(4..).map(|size| little_endian(size) + 8);
    let pieces = match stated_bytes == file.length {
        true => vec![file.clone()],
        false => joined::pieces(file, &header)?,
    };
    joined::open(pieces, open_one)
}

fn open_one(file: &Region) -> Result<Part> {
    let mut rest = file.part(12, u64::MAX);
    let mut format = Vec::new();
    let mut long_size = None;
    for _ in 0..MAX_CHUNKS {
        let Some((name, size)) = next_chunk(&mut rest) else {
            break;
        };
        match &name {
            b"fmt " => format = rest.head(size.min(40))?,
            b"ds64" => long_size = rest.head(16)?.get(8..16).map(little_endian),
            b"data" => return part(&format, samples(rest, long_size.unwrap_or(size))),
            _ => {}
        }
        rest = rest.part(size + size % 2, u64::MAX);
    }
    Err(Error::in_file(
        &file.name,
        "is a WAV file that is damaged, or cut short before its samples",
    ))
}

/// Recorders write the size last, so one that was killed leaves none. Past 4 GiB it wraps round.
fn samples(rest: Region, size: u64) -> Region {
    let extra = leftover(rest.part(size, u64::MAX));
    if extra.length > Some(0) && (size == 0 || rest.length > Some(u32::MAX.into())) {
        tracing::warn!(
            "{} holds more samples than its header says: all are read",
            rest.name.display()
        );
        return rest;
    }
    rest.warn_if_short(size);
    extra.warn_of_leftover();
    rest.part(0, size)
}

fn part(format: &[u8], data: Region) -> Result<Part> {
    let field =
        |offset: usize, size: usize| format.get(offset..offset + size).map_or(0, little_endian);
    let channels = field(2, 2) as usize;
    let rate_hz = field(4, 4) as f64;
    let bits = field(14, 2);
    let kind = match (
        if field(0, 2) == EXTENSIBLE {
            field(24, 2)
        } else {
            field(0, 2)
        },
        bits,
    ) {
        (PCM, 8) => "u",
        (PCM, 16 | 24 | 32) => "i",
        (FLOAT, 32 | 64) => "f",
        _ => {
            return Err(Error::in_file(
                &data.name,
                "is not plain PCM or float WAV: record it uncompressed",
            ));
        }
    };
    if channels == 0 || channels % 2 == 1 {
        let cause = format!(
            "has {channels} channels, so it is audio or real-valued: record I and Q as two"
        );
        return Err(Error::in_file(&data.name, cause));
    }
    let datatype = format!("c{kind}{bits}").parse().in_file(&data.name)?;
    Ok(Part::new(
        data.name.clone(),
        vec![Track::whole(data, datatype, channels / 2)],
        Some(rate_hz),
    ))
}
