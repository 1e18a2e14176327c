//! One file's interleaved channels, as unbroken segments on a common timeline.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use num_complex::Complex32;

use super::datatype::Datatype;
use super::region::Region;
use crate::Result;

/// Gives a track's segments as they arrive.
pub trait Feed: Send {
    fn next_segment(&mut self) -> Result<Option<Segment>>;
}

#[derive(Clone)]
pub struct Segment {
    /// The number, in the radio's stream, of the next sample to be read.
    pub position: i64,
    pub region: Region,
    /// What the recorder said about the gap before it.
    pub gap_reason: Option<String>,
}

#[derive(Clone)]
pub struct Track {
    pub datatype: Datatype,
    pub channels: usize,
    pub segments: VecDeque<Segment>,
    feed: Option<Arc<Mutex<dyn Feed>>>,
}

impl Track {
    pub fn new(segments: VecDeque<Segment>, datatype: Datatype, channels: usize) -> Self {
        Self {
            datatype,
            channels,
            segments,
            feed: None,
        }
    }

    pub fn whole(region: Region, datatype: Datatype, channels: usize) -> Self {
        let segment = Segment {
            position: 0,
            region,
            gap_reason: None,
        };
        Self::new([segment].into(), datatype, channels)
    }

    pub fn fed(feed: impl Feed + 'static, datatype: Datatype, channels: usize) -> Self {
        Self {
            feed: Some(Arc::new(Mutex::new(feed))),
            ..Self::new(VecDeque::new(), datatype, channels)
        }
    }

    /// Adds samples that follow the last at once.
    pub fn append(&mut self, region: Region) {
        self.append_after(0, region);
    }

    pub fn append_after(&mut self, gap_samples: i64, region: Region) {
        let position = self.span().end + gap_samples;
        self.segments.push_back(Segment {
            position,
            region,
            gap_reason: None,
        });
    }

    /// Adds bytes that follow the last at once, even if those end within an instant.
    pub fn continue_with(&mut self, mut region: Region) -> Result<()> {
        let stride = self.stride();
        if let Some(last) = self.segments.back_mut()
            && let Some(length) = last.region.length.filter(|length| length % stride > 0)
        {
            let whole = length - length % stride;
            let mut instant = last.region.part(whole, stride).head(stride)?;
            let lacking = stride - instant.len() as u64;
            instant.extend(region.head(lacking)?);
            last.region = last.region.part(0, whole);
            self.append(Region::of_bytes(&region.name, instant));
            region = region.part(lacking, u64::MAX);
        }
        if region.length != Some(0) {
            self.append(region);
        }
        Ok(())
    }

    /// The positions from its first sample to its last.
    pub fn span(&self) -> std::ops::Range<i64> {
        let end = |last: &Segment| {
            last.position + (last.region.length.unwrap_or(0) / self.stride()) as i64
        };
        self.segments.front().map_or(0, |first| first.position)..self.segments.back().map_or(0, end)
    }

    /// Its first stretch, with the bytes taken in another way.
    pub fn reread_as(&self, datatype: Datatype, channels: usize) -> Option<Self> {
        Some(Self::whole(
            self.segments.front()?.region.clone(),
            datatype,
            channels,
        ))
    }

    pub fn is_pipe(&self) -> bool {
        self.segments
            .iter()
            .any(|segment| segment.region.length.is_none())
    }

    /// Bytes in one sample of every channel.
    fn stride(&self) -> u64 {
        (self.channels * self.datatype.bytes()) as u64
    }

    pub fn length(&self) -> Option<u64> {
        self.segments
            .iter()
            .map(|segment| Some(segment.region.length? / self.stride()))
            .sum::<Option<u64>>()
            .filter(|_| self.feed.is_none())
    }

    /// Skips to `earliest` if that lies ahead. Returns the position reached and the unbroken samples
    /// that follow it, or `None` at the end.
    pub fn advance_to(&mut self, earliest: i64) -> Result<Option<(i64, u64)>> {
        let stride = self.stride();
        loop {
            if let Some(feed) = self.feed.take_if(|_| self.segments.is_empty()) {
                let next = feed
                    .lock()
                    .unwrap_or_else(PoisonError::into_inner)
                    .next_segment()?;
                self.feed = next.is_some().then_some(feed);
                self.segments.extend(next);
            }
            let Some(segment) = self.segments.front_mut() else {
                return Ok(None);
            };
            let available = segment
                .region
                .length
                .map_or(u64::MAX, |length| length / stride);
            let skip = earliest.saturating_sub(segment.position).max(0) as u64;
            if skip < available {
                let position = segment.position + skip as i64;
                self.skip(skip);
                return Ok(Some((position, available - skip)));
            }
            warn_of_stray_bytes(&segment.region, segment.region.length.unwrap_or(0) % stride);
            self.segments.pop_front();
        }
    }

    /// Leaves out samples of the segment that it is in.
    pub fn skip(&mut self, count: u64) {
        let stride = self.stride();
        if let Some(segment) = self.segments.front_mut() {
            segment.region = segment.region.part(count * stride, u64::MAX);
            segment.position += count as i64;
        }
    }

    /// The segment that it is in, alone, with `origin` taken off its positions.
    pub fn current(&self, origin: i64) -> Option<Self> {
        let segment = self.segments.front()?;
        let mut track = Self::whole(segment.region.clone(), self.datatype, self.channels);
        track.segments[0].position = segment.position - origin;
        Some(track)
    }

    /// Returns how many of `samples` it filled: fewer at the end, or from a pipe.
    pub fn read(&mut self, samples: &mut [Complex32], bytes: &mut Vec<u8>) -> Result<usize> {
        let stride = self.stride() as usize;
        let count = samples.len() / self.channels;
        let Some(segment) = self.segments.front_mut() else {
            return Ok(0);
        };
        let filled = if self.datatype.is_native() {
            segment
                .region
                .fill(bytemuck::cast_slice_mut(samples), stride)?
        } else {
            bytes.resize(count * stride, 0);
            let filled = segment.region.fill(bytes, stride)?;
            self.datatype.decode(&bytes[..filled], samples);
            filled
        };
        segment.position += (filled / stride) as i64;
        if filled == 0 || filled % stride > 0 {
            warn_of_stray_bytes(&segment.region, (filled % stride) as u64);
            self.segments.clear();
        }
        Ok(filled / stride * self.channels)
    }
}

fn warn_of_stray_bytes(region: &Region, count: u64) {
    if count > 0 {
        tracing::warn!(
            "{} ends in the middle of a sample: its last {count} bytes were skipped",
            region.name.display()
        );
    }
}
