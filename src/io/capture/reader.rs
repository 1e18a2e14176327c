//! Reads a capture's tracks side by side, as chunks of finite samples.

use std::sync::Arc;

use super::invalid::InvalidSamples;
use super::side_by_side::fill;
use super::stored::Stored;
use super::track::Track;
use crate::dsp::stream::{Chunk, Store, chunk_samples, spare_buffer};
use crate::{Error, Result};

pub struct Reader {
    tracks: Vec<Track>,
    antennas: usize,
    swap_iq: bool,
    bytes: Vec<u8>,
    /// Where the last chunk ended.
    end: Option<i64>,
    /// Taken off every position. Counts since 1970 are too large for floating point to keep exact.
    origin: Option<i64>,
    /// The unbroken stretch that the last chunk lay in, once it has been asked for.
    store: Option<Arc<dyn Store>>,
    /// Shared with its stores.
    invalid: Arc<InvalidSamples>,
    /// Whether any I, and any Q, has been other than zero.
    has_parts: [bool; 2],
}

impl Reader {
    pub fn new(tracks: Vec<Track>, swap_iq: bool) -> Self {
        let lengths = || tracks.iter().filter_map(Track::length);
        if let (Some(shortest), Some(longest)) = (lengths().min(), lengths().max())
            && shortest < longest
        {
            tracing::warn!(
                "the antennas hold from {shortest} to {longest} samples: only what all of them cover is used"
            );
        }
        let antennas = tracks.iter().map(|track| track.channels).sum();
        Self {
            tracks,
            antennas,
            swap_iq,
            bytes: Vec::new(),
            end: None,
            origin: None,
            store: None,
            invalid: Arc::default(),
            has_parts: [false; 2],
        }
    }

    pub fn counting_from(self, origin: i64) -> Self {
        Self {
            origin: Some(origin),
            ..self
        }
    }

    pub fn antennas(&self) -> usize {
        self.antennas
    }

    /// Whether all of it lies in files or in memory.
    pub fn is_stored(&self) -> bool {
        self.tracks.iter().all(|track| track.length().is_some())
    }

    /// For one that is stored: an unbroken stretch that holds the next sample.
    pub fn store(&mut self) -> Option<Arc<dyn Store>> {
        let end = self.end?;
        let origin = self.origin?;
        if self
            .store
            .as_ref()
            .is_none_or(|store| end > store.extent().end)
        {
            let tracks = self.tracks.iter().map(|track| track.current(origin));
            self.store = Some(Arc::new(Stored::new(
                tracks.collect::<Option<_>>()?,
                self.swap_iq,
                self.invalid.clone(),
            )));
        }
        self.store.clone()
    }

    /// Goes on at `sample`, which lies in its store. Returns how many it left out.
    pub fn skip_to(&mut self, sample: i64) -> u64 {
        let count = self.end.replace(sample).map_or(0, |end| sample - end) as u64;
        self.tracks.iter_mut().for_each(|track| track.skip(count));
        count
    }

    /// The next position that every track covers, and for how many samples.
    fn align(&mut self) -> Result<Option<(i64, usize)>> {
        let mut start = i64::MIN;
        loop {
            let mut latest = start;
            let mut earliest = i64::MAX;
            let mut count = chunk_samples(self.antennas) as u64;
            for track in &mut self.tracks {
                let Some((position, available)) = track.advance_to(start)? else {
                    return Ok(None);
                };
                latest = latest.max(position);
                earliest = earliest.min(position);
                count = count.min(available);
            }
            if earliest == latest {
                return Ok(Some((latest, count as usize)));
            }
            start = latest;
        }
    }

    fn read(&mut self, start: i64, count: usize) -> Result<Chunk> {
        let segments = self
            .tracks
            .iter_mut()
            .flat_map(|track| track.segments.front_mut());
        let noted = segments.fold(None, |noted, segment| noted.or(segment.gap_reason.take()));
        let gap_reason = self.end.filter(|&end| end != start).map(|end| {
            let why = noted
                .as_ref()
                .map(|why| format!("; {why}"))
                .unwrap_or_default();
            tracing::warn!("the recording has a gap: it jumps from sample {end} to {start}{why}");
            noted.unwrap_or_else(|| {
                "the recording has a gap here; record at a lower rate, or to a quicker disk".into()
            })
        });
        self.store.take_if(|_| gap_reason.is_some());
        let mut samples = spare_buffer(count * self.antennas);
        let filled = fill(
            &mut self.tracks,
            self.swap_iq,
            &mut samples,
            &mut self.bytes,
        )?;
        samples.truncate(filled);
        InvalidSamples::silence(&mut samples, self.antennas, |instant| {
            self.invalid.add(start + instant)
        });
        self.has_parts[0] = self.has_parts[0] || samples.iter().any(|sample| sample.re != 0.0);
        self.has_parts[1] = self.has_parts[1] || samples.iter().any(|sample| sample.im != 0.0);
        self.end = Some(start + (samples.len() / self.antennas) as i64);
        Ok(Chunk {
            gap_reason,
            ..Chunk::new(start, samples)
        })
    }
}

impl Iterator for Reader {
    type Item = Result<Chunk>;

    fn next(&mut self) -> Option<Result<Chunk>> {
        let aligned = match self.align() {
            Ok(aligned) => aligned,
            Err(error) => return Some(Err(error)),
        };
        let Some((start, count)) = aligned else {
            (self.store, self.invalid) = Default::default();
            let [has_i, has_q] = std::mem::take(&mut self.has_parts);
            return (has_i != has_q).then(|| {
                Err(Error::failure(
                    "the samples are real-valued, with I or Q always zero: record complex IQ",
                ))
            });
        };
        let origin = *self
            .origin
            .get_or_insert(if start > 1 << 44 { start } else { 0 });
        Some(self.read(start - origin, count))
    }
}
