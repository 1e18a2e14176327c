//! Hands bursts to a radio so that they leave at their appointed samples.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use num_complex::Complex32;
use soapysdr::{Direction, ErrorCode};

use super::driver::{Clock, Driver};
use super::timeline::Timeline;
use super::unit::Unit;
use super::writer::{Job, Streams, Writer};
use crate::Result;
use crate::waveform::ofdm::rotate;

/// Zeros on either side of a burst. A USRP switches its amplifier with the stream, which would cost
/// the first samples, and the last that are still in its filters.
pub const PADDING_SAMPLES: usize = 256;
/// What a stock Pluto's four kernel buffers hold.
pub const COUNTED_QUEUE_SAMPLES: i64 = 16_384;
/// A late burst gives one report for each of its packets.
const MAX_REPORTS: usize = 10_000;

/// A burst that waits for its place in a counted stream.
struct Outgoing {
    /// On the transmit stream, which is ahead of the receive stream by the latency.
    start: i64,
    samples: Vec<Complex32>,
}

pub struct Transmitter {
    driver: Driver,
    writer: Writer,
    timeline: Arc<Timeline>,
    /// The receive and transmit synthesizers miss the frequency by different amounts.
    tuning_cycles: f64,
    /// From the transmit stream to the receive stream. Bursts are sent early by as much.
    pub latency_samples: i64,
    /// Where each timed burst is to be heard that the writer has not yet finished.
    unwritten: VecDeque<i64>,
    outbox: VecDeque<Outgoing>,
    /// Where a counted stream has got to, while it runs.
    counted_until: Option<i64>,
    was_refused: bool,
}

impl Transmitter {
    pub fn start(
        unit: &Unit,
        streams: Streams,
        timeline: Arc<Timeline>,
        patience: Duration,
    ) -> Result<Self> {
        let chains = unit.setup.rx.iter().chain(&unit.setup.tx);
        Ok(Self {
            driver: unit.driver,
            writer: Writer::start(unit, streams, timeline.clone(), patience)?,
            tuning_cycles: (timeline.frequency_hz - unit.frequency_hz(Direction::Tx)?)
                / unit.rate_hz(Direction::Tx)?,
            timeline,
            latency_samples: chains.map(|chain| i64::from(chain.latency_samples)).sum(),
            unwritten: VecDeque::new(),
            outbox: VecDeque::new(),
            counted_until: None,
            was_refused: false,
        })
    }

    pub fn timeline(&self) -> &Arc<Timeline> {
        &self.timeline
    }

    pub fn is_counted(&self) -> bool {
        self.driver.clock == Clock::Counted
    }

    /// Starts a counted stream, and tells the first sample for which a burst can be queued. When
    /// that really leaves is unknown until it is heard.
    pub fn start_counting(&mut self) -> i64 {
        self.counted_until = Some(self.timeline.received());
        self.latency_samples = 0;
        self.earliest_start()
    }

    pub fn stop_counting(&mut self) {
        self.counted_until = None;
        self.outbox.clear();
    }

    /// Whether a counted stream has sent all that it was given, and so has lost its count.
    pub fn has_run_dry(&self) -> bool {
        self.counted_until
            .is_some_and(|until| until + self.latency_samples < self.timeline.received())
    }

    /// A burst before this sample is sure to be late.
    pub fn earliest_start(&self) -> i64 {
        let taken_until = self
            .counted_until
            .unwrap_or_else(|| self.timeline.received() + 1);
        taken_until + self.latency_samples + PADDING_SAMPLES as i64
    }

    /// Takes a burst that is to be heard from `start_sample` on, unless it is too late for that.
    pub fn queue(&mut self, start_sample: i64, samples: &[Complex32]) -> bool {
        if start_sample < self.earliest_start() {
            return false;
        }
        let padding = [Complex32::ZERO; PADDING_SAMPLES];
        let mut samples = [&padding, samples, &padding].concat();
        rotate(&mut samples, 1, 0.0, self.tuning_cycles);
        let start = start_sample - self.latency_samples - PADDING_SAMPLES as i64;
        if self.is_counted() {
            self.outbox.push_back(Outgoing { start, samples });
        } else {
            self.unwritten.push_back(start_sample);
            let start = Some(start);
            self.writer.submit(Job { start, samples });
        }
        true
    }

    /// Keeps a counted stream's queue full, with zeros between the bursts, now that the samples before
    /// `heard_until` have been dealt with. It fails if the writer has.
    pub fn pump(&mut self, heard_until: i64) -> Result<()> {
        let block_samples = self.writer.block_samples();
        let last_start =
            heard_until - self.latency_samples + COUNTED_QUEUE_SAMPLES - block_samples as i64;
        while let Some(start) = self.counted_until.filter(|&start| start <= last_start) {
            let mut samples = vec![Complex32::ZERO; block_samples];
            let end = start + block_samples as i64;
            for burst in &self.outbox {
                let rest = burst
                    .samples
                    .iter()
                    .skip((start - burst.start).max(0) as usize);
                let places = samples
                    .iter_mut()
                    .skip((burst.start - start).max(0) as usize);
                places
                    .zip(rest)
                    .for_each(|(place, sample)| *place = *sample);
            }
            self.outbox
                .retain(|burst| burst.start + burst.samples.len() as i64 > end);
            self.writer.submit(Job {
                start: None,
                samples,
            });
            self.counted_until = Some(end);
        }
        while let Some(outcome) = self.writer.next_outcome() {
            let was_timed = self.unwritten.pop_front().is_some();
            self.was_refused |= !outcome? && was_timed;
        }
        Ok(())
    }

    /// Writes nothing more, so that what has been written is known for good.
    pub fn stop(&mut self) {
        self.writer.stop();
        while let Some(outcome) = self.writer.next_outcome() {
            self.unwritten.pop_front_if(|_| outcome.unwrap_or(false));
        }
    }

    /// Whether the burst at `start_sample`, or one before it, is still waiting to be written.
    pub fn holds_burst(&self, start_sample: i64) -> bool {
        let counted = self.outbox.front();
        let counted = counted.map(|burst| burst.start + self.latency_samples);
        let oldest = counted.or(self.unwritten.front().copied());
        oldest.is_some_and(|start| start <= start_sample)
    }

    /// Whether the radio has complained of the burst at `start_sample`. Reports come afterwards, and
    /// those of an earlier burst can go on for as long as it was late.
    pub fn take_complaints(&mut self, start_sample: i64) -> bool {
        // A counted stream has no reports, and asking would wait for its writer.
        if self.is_counted() {
            return false;
        }
        let mut has_complained = std::mem::take(&mut self.was_refused);
        let start = start_sample - self.latency_samples - 2 * PADDING_SAMPLES as i64;
        for _ in 0..MAX_REPORTS {
            let (status, time_ns) = self.writer.next_status();
            let is_earlier = time_ns.is_some_and(|time| self.timeline.sample_at(time) < start);
            match status {
                Ok(_) => {}
                // LimeSuite calls the silence between bursts an underflow.
                Err(ErrorCode::Underflow) if self.driver.is_lime() => break,
                Err(ErrorCode::TimeError | ErrorCode::Underflow) => has_complained |= !is_earlier,
                // A packet that is lost on its way to the radio is missed before its time.
                Err(ErrorCode::Corruption) => has_complained = true,
                Err(_) => break,
            }
        }
        has_complained
    }
}
