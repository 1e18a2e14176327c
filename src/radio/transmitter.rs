//! Hands bursts to a radio so that they leave at their appointed samples.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use num_complex::Complex32;
use soapysdr::{Direction, ErrorCode, TxStream};

use super::driver::{Clock, Driver};
use super::timeline::Timeline;
use super::unit::Unit;
use crate::phy::ofdm::rotate;
use crate::{Error, Result};

/// Zeros on either side of a burst. A USRP switches its amplifier with the stream, which would cost
/// the first samples, and the last that are still in its filters.
pub const PADDING_SAMPLES: usize = 256;
/// What a stock Pluto's four kernel buffers hold.
pub const COUNTED_QUEUE_SAMPLES: i64 = 16_384;
const WRITE_TIMEOUT_US: i64 = 100_000;
/// A late burst gives one report for each of its packets.
const MAX_REPORTS: usize = 10_000;
/// SoapySDR's flag for a report that has a time.
const HAS_TIME: i32 = 1 << 2;

/// A burst that the radio does not yet have in full.
struct Outgoing {
    /// On the transmit stream, which is ahead of the receive stream by the latency.
    start: i64,
    samples: Vec<Complex32>,
    written: usize,
}

pub struct Transmitter {
    name: String,
    driver: Driver,
    stream: TxStream<Complex32>,
    channels: usize,
    block_samples: usize,
    timeline: Arc<Timeline>,
    patience: Duration,
    /// The receive and transmit synthesizers miss the frequency by different amounts.
    tuning_cycles: f64,
    /// From the transmit stream to the receive stream. Bursts are sent early by as much.
    pub latency_samples: i64,
    outbox: VecDeque<Outgoing>,
    /// Where a counted stream has got to, while it runs.
    counted_until: Option<i64>,
    was_refused: bool,
}

pub fn open_stream(unit: &Unit) -> Result<TxStream<Complex32>> {
    let args = unit
        .setup
        .tx
        .as_ref()
        .map_or("", |chain| &chain.stream_args);
    unit.device
        .tx_stream_args(&unit.transmit_channels(), args)
        .map_err(|cause| unit.error(cause))
}

impl Transmitter {
    pub fn start(
        unit: &Unit,
        mut stream: TxStream<Complex32>,
        timeline: Arc<Timeline>,
        patience: Duration,
    ) -> Result<Self> {
        stream.activate(None).map_err(|cause| unit.error(cause))?;
        let chains = unit.setup.rx.iter().chain(&unit.setup.tx);
        Ok(Self {
            name: unit.setup.args.clone(),
            driver: unit.driver,
            channels: unit.transmit_channels().len(),
            block_samples: stream.mtu().map_err(|cause| unit.error(cause))?.max(1),
            stream,
            patience,
            tuning_cycles: (timeline.frequency_hz - unit.frequency_hz(Direction::Tx)?)
                / unit.rate_hz(Direction::Tx)?,
            timeline,
            latency_samples: chains.map(|chain| i64::from(chain.latency_samples)).sum(),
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
    pub fn start_counting(&mut self, heard_until: i64) -> i64 {
        self.counted_until = Some(heard_until);
        self.latency_samples = 0;
        self.earliest_start()
    }

    pub fn stop_counting(&mut self) {
        self.counted_until = None;
        self.outbox.clear();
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
        let is_in_time = start_sample >= self.earliest_start();
        if is_in_time {
            let padding = [Complex32::ZERO; PADDING_SAMPLES];
            let mut samples = [&padding, samples, &padding].concat();
            rotate(&mut samples, 1, 0.0, self.tuning_cycles);
            let start = start_sample - self.latency_samples - PADDING_SAMPLES as i64;
            self.outbox.push_back(Outgoing {
                start,
                samples,
                written: 0,
            });
        }
        is_in_time
    }

    /// Writes all that the radio can take, now that the samples before `heard_until` have been dealt with.
    pub fn pump(&mut self, heard_until: i64) -> Result<()> {
        if self.is_counted() {
            self.pump_counted(heard_until)
        } else {
            self.pump_timed()
        }
    }

    fn pump_timed(&mut self) -> Result<()> {
        let (piece_samples, horizon) = match self.driver.max_blocks_ahead {
            Some(blocks) => (
                self.block_samples,
                self.timeline.received() + (blocks * self.block_samples) as i64,
            ),
            None => (usize::MAX, i64::MAX),
        };
        while let Some(mut burst) = self
            .outbox
            .pop_front_if(|burst| burst.start + (burst.written as i64) < horizon)
        {
            let rest = &burst.samples[burst.written..];
            let start = burst.start + burst.written as i64;
            let piece = &rest[..rest.len().min(piece_samples)];
            let is_taken = self.write(piece, Some(start), piece.len() == rest.len())?;
            self.was_refused |= !is_taken;
            burst.written += piece.len();
            if is_taken && burst.written < burst.samples.len() {
                self.outbox.push_front(burst);
            }
        }
        Ok(())
    }

    /// Keeps the radio's queue full, with zeros between the bursts.
    fn pump_counted(&mut self, heard_until: i64) -> Result<()> {
        let last_start =
            heard_until - self.latency_samples + COUNTED_QUEUE_SAMPLES - self.block_samples as i64;
        while let Some(start) = self.counted_until.filter(|&start| start <= last_start) {
            let mut block = vec![Complex32::ZERO; self.block_samples];
            let end = start + self.block_samples as i64;
            for burst in &self.outbox {
                let rest = burst
                    .samples
                    .iter()
                    .skip((start - burst.start).max(0) as usize);
                let places = block.iter_mut().skip((burst.start - start).max(0) as usize);
                places
                    .zip(rest)
                    .for_each(|(place, sample)| *place = *sample);
            }
            self.outbox
                .retain(|burst| burst.start + burst.samples.len() as i64 > end);
            self.write(&block, None, false)?;
            self.counted_until = Some(end);
        }
        Ok(())
    }

    /// Tells whether the radio took it all. Any further channel gets zeros.
    fn write(
        &mut self,
        samples: &[Complex32],
        start: Option<i64>,
        ends_burst: bool,
    ) -> Result<bool> {
        let zeros = vec![Complex32::ZERO; if self.channels > 1 { samples.len() } else { 0 }];
        let mut written = 0;
        let mut progressed = Instant::now();
        while written < samples.len() {
            let start = start.filter(|_| written == 0 || self.driver.stamps_every_write);
            let time_ns = start.map(|start| self.timeline.time_ns_of(start + written as i64));
            let buffers: Vec<_> = [samples, &zeros][..self.channels]
                .iter()
                .map(|own| &own[written..])
                .collect();
            match self
                .stream
                .write(&buffers, time_ns, ends_burst, WRITE_TIMEOUT_US)
                .map_err(|cause| cause.code)
            {
                Ok(count @ 1..) => (written, progressed) = (written + count, Instant::now()),
                Err(ErrorCode::TimeError | ErrorCode::Underflow) => return Ok(false),
                Ok(0) | Err(ErrorCode::Timeout) if progressed.elapsed() < self.patience => {}
                outcome => {
                    let code = outcome.err().unwrap_or(ErrorCode::Timeout);
                    return Err(Error::failure(format!(
                        "radio \"{}\" is gone: it takes no samples ({code:?}); check its cable and power",
                        self.name
                    )));
                }
            }
        }
        Ok(true)
    }

    /// Whether a burst that should be over before `sample` is still waiting to be written.
    pub fn holds_burst_before(&self, sample: i64) -> bool {
        self.outbox
            .front()
            .is_some_and(|burst| burst.start + self.latency_samples < sample)
    }

    /// Whether the radio has complained of the burst at `start_sample`. Reports come afterwards, and
    /// those of an earlier burst can go on for as long as it was late.
    pub fn take_complaints(&mut self, start_sample: i64) -> bool {
        let mut has_complained = std::mem::take(&mut self.was_refused);
        let start = start_sample - self.latency_samples - 2 * PADDING_SAMPLES as i64;
        for _ in 0..MAX_REPORTS {
            let mut flags = 0;
            let mut time_ns = 0;
            let status = self
                .stream
                .read_status(&mut 0, &mut flags, &mut time_ns, 0)
                .map_err(|cause| cause.code);
            let is_earlier = flags & HAS_TIME != 0 && self.timeline.sample_at(time_ns) < start;
            match status {
                Ok(_) => {}
                Err(ErrorCode::Underflow) if self.driver.calls_silence_an_underflow => break,
                Err(ErrorCode::TimeError | ErrorCode::Underflow) => has_complained |= !is_earlier,
                // A packet that is lost on its way to the radio is missed before its time.
                Err(ErrorCode::Corruption) => has_complained = true,
                Err(_) => break,
            }
        }
        has_complained
    }
}
