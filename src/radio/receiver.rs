//! Receives on every radio of an array, and lines their samples up by timestamp.

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use num_complex::Complex32;
use soapysdr::{Device, Direction, ErrorCode, RxStream};

use super::continuity::{Continuity, Read};
use super::unit::Unit;
use crate::phy::stream::Chunk;
use crate::{Error, Result};

/// Short, since a device can answer a beacon only once the chunk that ends it is whole.
const CHUNK_SECONDS: f64 = 0.5e-3;
/// SoapyRemote gives no timestamp for the rest of a packet that did not fit, so every packet must.
const LEAST_READ_SAMPLES: usize = 8192;
const READ_TIMEOUT_US: i64 = 100_000;
const START_DELAY_NS: i64 = 200_000_000;

/// Relates sample numbers, which count from the first that was received, to the radios' time.
pub struct Timeline {
    clock: Device,
    rate_hz: f64,
    /// Where the first radio listens.
    pub frequency_hz: f64,
    origin_ns: OnceLock<i64>,
    received: AtomicI64,
}

impl Timeline {
    fn sample_at(&self, time_ns: i64) -> i64 {
        (time_ns.saturating_sub(*self.origin_ns.get_or_init(|| time_ns)) as f64 * self.rate_hz / 1e9).round() as i64
    }

    pub fn time_ns_of(&self, sample: i64) -> i64 {
        self.origin_ns.get().copied().unwrap_or(0).saturating_add((sample as f64 * 1e9 / self.rate_hz).round() as i64)
    }

    /// The sample after the last one that has been read.
    pub fn received(&self) -> i64 {
        self.received.load(Ordering::Relaxed)
    }

    /// The sample that is on the air now. Reception reports a radio that has stopped answering.
    pub fn now(&self) -> i64 {
        self.clock.get_hardware_time(None).map_or(0, |time_ns| self.sample_at(time_ns)).max(self.received())
    }
}

/// One radio's stream, and its samples that have not yet gone into a chunk.
struct Feed {
    name: String,
    stream: RxStream<Complex32>,
    buffers: Vec<Vec<Complex32>>,
    continuity: Continuity<Vec<Vec<Complex32>>>,
    start: i64,
    waiting: Vec<Vec<Complex32>>,
    /// The last error that the driver gave.
    complaint: Option<soapysdr::Error>,
}

impl Feed {
    fn end(&self) -> i64 {
        self.start + self.waiting[0].len() as i64
    }

    fn discard_before(&mut self, sample: i64) {
        let count = sample.clamp(self.start, self.end()) - self.start;
        self.waiting.iter_mut().for_each(|channel| drop(channel.drain(..count as usize)));
        self.start += count;
    }

    fn read(&mut self, timeline: &Timeline) {
        let mut buffers: Vec<&mut [Complex32]> = self.buffers.iter_mut().map(Vec::as_mut_slice).collect();
        let count = match self.stream.read(&mut buffers, READ_TIMEOUT_US) {
            Ok(count @ 1..) => count,
            idle => {
                self.complaint = idle.err();
                // Some drivers fail at once, again and again.
                return std::thread::sleep(Duration::from_micros(100));
            }
        };
        let samples = self.buffers.iter().map(|buffer| buffer[..count].to_vec()).collect();
        for (read, follows_on) in self.continuity.admit(Read { time_ns: self.stream.time_ns(), count, samples }) {
            if !follows_on {
                self.discard_before(i64::MAX);
                self.start = timeline.sample_at(read.time_ns).clamp(-(1 << 60), 1 << 60);
            }
            self.waiting.iter_mut().zip(read.samples).for_each(|(waiting, fresh)| waiting.extend(fresh));
        }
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
    pub fn start(units: &[Unit], patience: Duration) -> Result<Self> {
        let receivers: Vec<_> = units.iter().filter_map(|unit| Some((unit, unit.setup.rx.as_ref()?))).collect();
        let &(first, _) = receivers.first().ok_or_else(|| Error::setting("no radio has an rx table"))?;
        let (rate_hz, frequency_hz) = (first.rate_hz(Direction::Rx)?, first.frequency_hz(Direction::Rx)?);
        let mut feeds = Vec::new();
        for (unit, chain) in &receivers {
            let channels = chain.channels();
            let stream =
                unit.device.rx_stream_args(&channels, chain.stream_args.as_str()).map_err(|cause| unit.error(cause))?;
            let read_samples = stream.mtu().map_err(|cause| unit.error(cause))?.max(LEAST_READ_SAMPLES);
            let (buffers, waiting) =
                (vec![vec![Complex32::ZERO; read_samples]; channels.len()], vec![Vec::new(); channels.len()]);
            feeds.push(Feed {
                name: unit.setup.args.clone(),
                stream,
                buffers,
                continuity: Continuity::new(rate_hz),
                start: -1,
                waiting,
                complaint: None,
            });
        }
        let start_ns = first.time_ns(None)?.saturating_add(START_DELAY_NS);
        for (feed, (unit, _)) in feeds.iter_mut().zip(&receivers) {
            feed.stream
                .activate(unit.setup.timed_start.unwrap_or(true).then_some(start_ns))
                .map_err(|cause| unit.error(cause))?;
        }
        let timeline = Timeline {
            clock: first.device.clone(),
            rate_hz,
            frequency_hz,
            origin_ns: OnceLock::new(),
            received: AtomicI64::new(0),
        };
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

    /// The next samples that every radio has. `None` if `give_up` says so while it waits for them.
    pub fn next_chunk(&mut self, give_up: impl Fn(Duration) -> bool) -> Option<Result<Chunk>> {
        let started = Instant::now();
        loop {
            let start = self.feeds.iter().map(|feed| feed.start).max()?.max(self.end.unwrap_or(0));
            self.feeds.iter_mut().for_each(|feed| feed.discard_before(start));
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
                    .map_or("its timestamps are missing or have jumped".into(), |cause| format!("{:?}", cause.code));
                return Some(Err(Error::failure(format!(
                    "radio \"{}\" is gone: it gave no usable samples for {:?} ({symptom}); check its cable and power",
                    behind.name, self.patience
                ))));
            }
            behind.read(&self.timeline);
        }
    }

    fn cut(&mut self, start: i64) -> Chunk {
        let channels: Vec<&[Complex32]> =
            self.feeds.iter().flat_map(|feed| &feed.waiting).map(|channel| &channel[..self.chunk_samples]).collect();
        let mut samples = vec![Complex32::ZERO; channels.len() * self.chunk_samples];
        for (antenna, channel) in channels.iter().enumerate() {
            samples[antenna..]
                .iter_mut()
                .step_by(channels.len())
                .zip(*channel)
                .for_each(|(place, sample)| *place = *sample);
        }
        let gap_reason = self.end.filter(|&end| end != start).map(|end| {
            let overflowed = self
                .feeds
                .iter_mut()
                .any(|feed| feed.complaint.take_if(|cause| cause.code == ErrorCode::Overflow).is_some());
            let why = if overflowed { "overflow: the host could not keep up, and the radio" } else { "the radio" };
            let reason = format!("{why} dropped {} samples", start - end);
            tracing::warn!("{reason}");
            reason
        });
        self.end = Some(start + self.chunk_samples as i64);
        self.timeline.received.store(start + self.chunk_samples as i64, Ordering::Relaxed);
        Chunk { gap_reason, ..Chunk::new(start, samples) }
    }
}
