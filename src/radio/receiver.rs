//! Receives on every radio of an array, and lines their samples up by timestamp.

use std::sync::Arc;
use std::time::{Duration, Instant};

use num_complex::Complex32;
use soapysdr::{Direction, ErrorCode, RxStream};

use super::continuity::{Continuity, Read};
use super::driver::{Clock, Driver};
use super::timeline::Timeline;
use super::unit::Unit;
use crate::dsp::interleaved::interleave;
use crate::dsp::stream::{Chunk, spare_buffer};
use crate::{Error, Result};

/// Short, since a device can answer a beacon only once the chunk that ends it is whole.
const CHUNK_SECONDS: f64 = 0.5e-3;
const READ_TIMEOUT_US: i64 = 100_000;
const START_DELAY_NS: i64 = 200_000_000;

/// One radio's stream, and its samples that have not yet gone into a chunk.
pub struct Feed {
    name: String,
    driver: Driver,
    stream: RxStream<Complex32>,
    buffers: Vec<Vec<Complex32>>,
    /// Absent where samples carry no time, and can only be counted.
    continuity: Option<Continuity<Vec<Vec<Complex32>>>>,
    start: i64,
    waiting: Vec<Vec<Complex32>>,
    /// The last error that the driver gave.
    complaint: Option<soapysdr::Error>,
}

impl Feed {
    pub fn open(unit: &Unit) -> Result<Self> {
        let chain = unit
            .setup
            .rx
            .as_ref()
            .ok_or_else(|| unit.error("it has no rx table"))?;
        let channels = chain.channels();
        let rate_hz = unit.rate_hz(Direction::Rx)?;
        let stream = unit
            .device
            .rx_stream_args(&channels, chain.stream_args.as_str())
            .map_err(|cause| unit.error(cause))?;
        // One MTU. Most drivers block until a read is full, and SoapyRemote has no time for part of a packet.
        let read_samples = stream
            .mtu()
            .map_err(|cause| unit.error(cause))?
            .clamp(1, unit.driver.max_read_samples());
        let continuity = (unit.driver.clock != Clock::Counted).then(|| Continuity::new(rate_hz));
        Ok(Self {
            name: unit.setup.args.clone(),
            driver: unit.driver,
            stream,
            buffers: vec![vec![Complex32::ZERO; read_samples]; channels.len()],
            start: if continuity.is_some() { -1 } else { 0 },
            continuity,
            waiting: vec![Vec::new(); channels.len()],
            complaint: None,
        })
    }

    fn end(&self) -> i64 {
        self.start + self.waiting[0].len() as i64
    }

    fn discard_before(&mut self, sample: i64) {
        let count = sample.clamp(self.start, self.end()) - self.start;
        self.waiting
            .iter_mut()
            .for_each(|channel| drop(channel.drain(..count as usize)));
        self.start += count;
    }

    fn read(&mut self, timeline: &Timeline) {
        let mut buffers: Vec<&mut [Complex32]> =
            self.buffers.iter_mut().map(Vec::as_mut_slice).collect();
        let count = match self.stream.read(&mut buffers, READ_TIMEOUT_US) {
            Ok(count @ 1..) => count,
            idle => {
                self.complaint = idle.err();
                // Some drivers fail at once, again and again.
                return std::thread::sleep(Duration::from_micros(100));
            }
        };
        let samples = self
            .buffers
            .iter()
            .map(|buffer| buffer[..count].to_vec())
            .collect();
        let Some(continuity) = &mut self.continuity else {
            return self.append(samples);
        };
        for (read, follows_on) in continuity.admit(Read {
            time_ns: self.stream.time_ns(),
            count,
            samples,
        }) {
            if !follows_on {
                self.discard_before(i64::MAX);
                self.start = timeline.place(read.time_ns);
            }
            timeline.anchor_at(self.end(), read.time_ns);
            self.append(read.samples);
        }
    }

    fn append(&mut self, samples: Vec<Vec<Complex32>>) {
        self.waiting
            .iter_mut()
            .zip(samples)
            .for_each(|(waiting, fresh)| waiting.extend(fresh));
    }
}

pub struct ArrayReceiver {
    feeds: Vec<Feed>,
    timeline: Arc<Timeline>,
    chunk_samples: usize,
    patience: Duration,
    /// Where the last chunk ended.
    end: Option<i64>,
}

impl ArrayReceiver {
    /// `feeds` are those of `units`.
    pub fn start(units: &[&Unit], mut feeds: Vec<Feed>, patience: Duration) -> Result<Self> {
        let first = units
            .first()
            .ok_or_else(|| Error::setting("no radio has an rx table"))?;
        let rate_hz = first.rate_hz(Direction::Rx)?;
        let frequency_hz = first.frequency_hz(Direction::Rx)?;
        let clock = (first.driver.clock == Clock::Readable).then(|| first.device.clone());
        let start_ns = clock
            .as_ref()
            .map(|_| first.time_ns(None))
            .transpose()?
            .map(|now| now.saturating_add(START_DELAY_NS));
        for (feed, unit) in feeds.iter_mut().zip(units) {
            let start_ns = start_ns.filter(|_| unit.setup.timed_start.unwrap_or(true));
            feed.stream
                .activate(start_ns)
                .map_err(|cause| unit.error(cause))?;
        }
        let timeline = Timeline::new(clock, rate_hz, frequency_hz);
        Ok(Self {
            feeds,
            timeline: Arc::new(timeline),
            chunk_samples: (rate_hz * CHUNK_SECONDS).max(64.0) as usize,
            patience,
            end: None,
        })
    }

    pub fn timeline(&self) -> Arc<Timeline> {
        self.timeline.clone()
    }

    pub fn chunk_samples(&self) -> usize {
        self.chunk_samples
    }

    /// The most samples that the first radio gives at once.
    pub fn read_samples(&self) -> usize {
        self.feeds[0].buffers[0].len()
    }

    /// Its chunks, until `is_over` says so. That is asked before each read, with how long the chunk has taken.
    pub fn chunks(
        mut self,
        is_over: impl Fn(Duration) -> bool,
    ) -> impl Iterator<Item = Result<Chunk>> {
        std::iter::from_fn(move || {
            if is_over(Duration::ZERO) {
                None
            } else {
                self.next_chunk(&is_over)
            }
        })
    }

    /// The next samples that every radio has. `None` if `give_up` says so while it waits for them.
    pub fn next_chunk(&mut self, give_up: impl Fn(Duration) -> bool) -> Option<Result<Chunk>> {
        let started = Instant::now();
        loop {
            let start = self
                .feeds
                .iter()
                .map(|feed| feed.start)
                .max()?
                .max(self.end.unwrap_or(0));
            self.feeds
                .iter_mut()
                .for_each(|feed| feed.discard_before(start));
            let behind = self.feeds.iter_mut().min_by_key(|feed| feed.end())?;
            if behind.end() >= start + self.chunk_samples as i64 {
                return Some(Ok(self.cut(start)));
            }
            if give_up(started.elapsed()) {
                return None;
            }
            if started.elapsed() > self.patience {
                let symptom = behind
                    .complaint
                    .as_ref()
                    .map_or(behind.driver.without_timestamps().into(), |cause| {
                        format!("{:?}", cause.code)
                    });
                return Some(Err(Error::failure(format!(
                    "radio \"{}\" is gone: it gave no usable samples for {:?} ({symptom}); check its cable and power",
                    behind.name, self.patience
                ))));
            }
            behind.read(&self.timeline);
        }
    }

    fn cut(&mut self, start: i64) -> Chunk {
        let channels: Vec<&[Complex32]> = self
            .feeds
            .iter()
            .flat_map(|feed| &feed.waiting)
            .map(|channel| &channel[..self.chunk_samples])
            .collect();
        let mut samples = spare_buffer(channels.len() * self.chunk_samples);
        interleave(&channels, &mut samples);
        let gap_reason = self.end.filter(|&end| end != start).map(|end| {
            let overflowed = self.feeds.iter_mut().any(|feed| {
                feed.complaint
                    .take_if(|cause| cause.code == ErrorCode::Overflow)
                    .is_some()
            });
            // Only USRPs are sure to say so.
            let why = if overflowed {
                "overflow: the host could not keep up, and the radio"
            } else {
                "overflow, or a lost packet: the radio"
            };
            let buffer = self
                .feeds
                .iter()
                .find_map(|feed| feed.driver.deeper_buffer());
            let remedy = buffer.map(|buffer| format!("; {buffer} deepens its buffer"));
            format!(
                "{why} dropped {} samples; lower the sample rate{}",
                start - end,
                remedy.unwrap_or_default()
            )
        });
        self.end = Some(start + self.chunk_samples as i64);
        self.timeline
            .set_received(start + self.chunk_samples as i64);
        Chunk {
            gap_reason,
            ..Chunk::new(start, samples)
        }
    }
}
