//! Files that were joined with `cat`: each one's header stands in the middle of the whole.

use super::part::Part;
use super::region::Region;
use crate::{Error, Result};

const BUFFER_BYTES: usize = 1 << 20;
const MAX_PIECES: usize = 100_000;

/// How the files of one form start.
pub struct Header {
    /// What stands at the start of every one. Samples hold that by chance too, so the rest has to pass `is_one`.
    pub mark: Vec<u8>,
    pub bytes: usize,
    pub is_one: fn(&[u8]) -> bool,
}

/// `file`, cut before each header.
pub fn pieces(file: &Region, header: &Header) -> Result<Vec<Region>> {
    let finder = memchr::memmem::Finder::new(&header.mark);
    let mut buffer = vec![0; BUFFER_BYTES + header.bytes];
    let mut starts = vec![0];
    let length = file.length.unwrap_or(0);
    for offset in (1..length).step_by(BUFFER_BYTES) {
        let filled = file.part(offset, u64::MAX).fill(&mut buffer, 1)?;
        let bytes = &buffer[..filled];
        // A mark may overlap the one before it, so each search starts one byte on.
        let mut from = 0;
        while let Some(at) = finder
            .find(&bytes[from..])
            .map(|at| from + at)
            .filter(|&at| at < BUFFER_BYTES)
        {
            starts.extend((header.is_one)(&bytes[at..]).then_some(offset + at as u64));
            from = at + 1;
        }
        if starts.len() > MAX_PIECES {
            let cause = format!("joins more than the limit of {MAX_PIECES} files");
            return Err(Error::in_file(&file.name, cause));
        }
    }
    starts.push(length);
    Ok(starts
        .windows(2)
        .map(|ends| file.part(ends[0], ends[1] - ends[0]))
        .collect())
}

/// One recording of all the `pieces`, which `open` reads one by one.
pub fn open(pieces: Vec<Region>, open: impl Fn(&Region) -> Result<Part>) -> Result<Part> {
    let mut whole = open(&pieces[0])?;
    let form = |part: &Part| {
        let tracks = part
            .tracks
            .iter()
            .map(|track| (track.datatype, track.channels));
        (part.rate_hz, tracks.collect::<Vec<_>>())
    };
    for (number, piece) in (2..).zip(&pieces[1..]) {
        let part = open(piece)?;
        if form(&part) != form(&whole) {
            let cause = format!(
                "is {} files joined, and number {number} has another rate, sample type or number of channels: replay them apart",
                pieces.len()
            );
            return Err(Error::in_file(&whole.name, cause));
        }
        for (track, more) in whole.tracks.iter_mut().zip(part.tracks) {
            more.segments
                .into_iter()
                .for_each(|segment| track.append(segment.region));
        }
    }
    if pieces.len() > 1 {
        tracing::info!(
            "{} is {} files joined, which are read one after another",
            whole.name.display(),
            pieces.len()
        );
    }
    Ok(whole)
}
