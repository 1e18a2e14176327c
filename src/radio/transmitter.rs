//! Sends bursts at appointed hardware times.

use std::sync::Arc;
use std::time::{Duration, Instant};

use num_complex::Complex32;
use serde::Serialize;
use soapysdr::{Direction, ErrorCode, TxStream};

use super::receiver::Timeline;
use super::unit::Unit;
use crate::phy::ofdm::rotate;
use crate::{Error, Result};

const WRITE_TIMEOUT_US: i64 = 100_000;
/// A late burst gives one report for each of its packets.
const MOST_REPORTS: usize = 10_000;

/// What became of a burst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Fate {
    Sent,
    /// It reached the radio, or part of it did, after its time.
    Late,
}

pub struct Transmitter {
    name: String,
    stream: TxStream<Complex32>,
    timeline: Arc<Timeline>,
    patience: Duration,
    /// The receive and transmit synthesizers miss the frequency by different amounts.
    tuning_cycles: f64,
    advance_samples: i64,
}

impl Transmitter {
    pub fn start(unit: &Unit, timeline: Arc<Timeline>, patience: Duration) -> Result<Self> {
        let chain = unit.setup.tx.as_ref().ok_or_else(|| unit.error("it has no tx table"))?;
        let mut stream = unit
            .device
            .tx_stream_args(&chain.channels(), chain.stream_args.as_str())
            .map_err(|cause| unit.error(cause))?;
        stream.activate(None).map_err(|cause| unit.error(cause))?;
        let tuning_cycles =
            (timeline.frequency_hz - unit.frequency_hz(Direction::Tx)?) / unit.rate_hz(Direction::Tx)?;
        let advance_samples = unit.setup.rx.iter().chain([chain]).map(|chain| i64::from(chain.latency_samples)).sum();
        Ok(Self { name: unit.setup.args.clone(), stream, timeline, patience, tuning_cycles, advance_samples })
    }

    pub fn timeline(&self) -> &Timeline {
        &self.timeline
    }

    /// Hands a burst to the radio. `Sent` is provisional: see [`Self::fate`].
    pub fn send(&mut self, start_sample: i64, mut samples: Vec<Complex32>) -> Result<Fate> {
        let start_sample = start_sample - self.advance_samples;
        // Some radios would send it at once, into someone else's time.
        if start_sample <= self.timeline.received() {
            return Ok(Fate::Late);
        }
        rotate(&mut samples, 1, 0.0, self.tuning_cycles);
        let (mut written, mut progressed) = (0, Instant::now());
        while written < samples.len() {
            let time_ns = (written == 0).then(|| self.timeline.time_ns_of(start_sample));
            match self.stream.write(&[&samples[written..]], time_ns, true, WRITE_TIMEOUT_US).map_err(|cause| cause.code)
            {
                Ok(count @ 1..) => (written, progressed) = (written + count, Instant::now()),
                Err(ErrorCode::TimeError | ErrorCode::Underflow) => return Ok(Fate::Late),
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
        Ok(Fate::Sent)
    }

    /// Whether the radio has complained since the last call. USRPs and remote radios tell of a late
    /// burst only afterwards.
    pub fn fate(&mut self) -> Fate {
        let mut fate = Fate::Sent;
        for _ in 0..MOST_REPORTS {
            match self.stream.read_status(&mut 0, &mut 0, &mut 0, 0).map_err(|cause| cause.code) {
                Ok(_) => {}
                Err(ErrorCode::TimeError) => fate = Fate::Late,
                // LimeSuite reports the silence between bursts as an underflow.
                Err(_) => break,
            }
        }
        fate
    }
}
