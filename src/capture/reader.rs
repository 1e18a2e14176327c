//! Reads a capture's tracks side by side, as chunks of finite samples.

use num_complex::Complex32;

use super::track::Track;
use crate::dsp::simd::vectorized;
use crate::dsp::stream::{Chunk, chunk_samples};
use crate::{Error, Result};

/// No converter gives more. Squares of larger numbers would overflow the receiver's sums.
const LARGEST_SAMPLE: f32 = 1e15;

pub struct Reader {
    tracks: Vec<Track>,
    antennas: usize,
    swap_iq: bool,
    bytes: Vec<u8>,
    /// Where the last chunk ended.
    end: Option<i64>,
    /// Taken off every position. Counts since 1970 are too large for floating point to keep exact.
    origin: Option<i64>,
    /// How many samples were not numbers, and where the first was.
    invalid: Option<(u64, i64)>,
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
            invalid: None,
            has_parts: [false; 2],
        }
    }

    pub fn counting_from(self, origin: i64) -> Self {
        Self {
            origin: Some(origin),
            ..self
        }
    }

    /// The next position that every track covers, and for how many samples.
    fn align(&mut self) -> Result<Option<(i64, usize)>> {
        let mut start = i64::MIN;
        loop {
            let (mut latest, mut earliest) = (start, i64::MAX);
            let mut count = chunk_samples(self.antennas) as u64;
            for track in &mut self.tracks {
                let Some((position, available)) = track.advance_to(start)? else {
                    return Ok(None);
                };
                (latest, earliest) = (latest.max(position), earliest.min(position));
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
            noted.unwrap_or_else(|| "the recording has a gap here".into())
        });
        let mut parts = self
            .tracks
            .iter_mut()
            .map(|track| track.read(count, &mut self.bytes))
            .collect::<Result<Vec<_>>>()?;
        let mut samples = if parts.len() == 1 {
            parts.swap_remove(0)
        } else {
            self.interleave(&parts)
        };
        if self.swap_iq {
            samples
                .iter_mut()
                .for_each(|sample| *sample = Complex32::new(sample.im, sample.re));
        }
        self.silence_invalid(&mut samples, start);
        self.has_parts[0] = self.has_parts[0] || samples.iter().any(|sample| sample.re != 0.0);
        self.has_parts[1] = self.has_parts[1] || samples.iter().any(|sample| sample.im != 0.0);
        self.end = Some(start + (samples.len() / self.antennas) as i64);
        Ok(Chunk {
            gap_reason,
            ..Chunk::new(start, samples)
        })
    }

    fn interleave(&self, parts: &[Vec<Complex32>]) -> Vec<Complex32> {
        let count = parts
            .iter()
            .zip(&self.tracks)
            .map(|(part, track)| part.len() / track.channels)
            .min()
            .unwrap_or(0);
        let (mut samples, mut antenna) = (vec![Complex32::ZERO; count * self.antennas], 0);
        for (part, track) in parts.iter().zip(&self.tracks) {
            for channel in 0..track.channels {
                let own = part.iter().skip(channel).step_by(track.channels);
                samples
                    .iter_mut()
                    .skip(antenna)
                    .step_by(self.antennas)
                    .zip(own)
                    .for_each(|(place, sample)| *place = *sample);
                antenna += 1;
            }
        }
        samples
    }

    /// One NaN would spoil every sum it enters; a zero costs only its own sample.
    fn silence_invalid(&mut self, samples: &mut [Complex32], start: i64) {
        let parts: &[u32] = bytemuck::cast_slice(samples);
        if vectorized! { parts.iter().fold(0, |peak, part| peak.max(part << 1)) }
            < LARGEST_SAMPLE.to_bits() << 1
        {
            return;
        }
        for (index, sample) in samples.iter_mut().enumerate() {
            if !(sample.re.abs() < LARGEST_SAMPLE && sample.im.abs() < LARGEST_SAMPLE) {
                *sample = Complex32::ZERO;
                self.invalid
                    .get_or_insert((0, start + (index / self.antennas) as i64))
                    .0 += 1;
            }
        }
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
            if let Some((count, first)) = self.invalid.take() {
                tracing::warn!(
                    "skipped {count} samples that are NaN, infinite or absurdly large, the first at sample {first}"
                );
            }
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
