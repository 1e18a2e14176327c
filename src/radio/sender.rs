//! Sends bursts, and learns when they really left by hearing them on the same radio.
//!
//! That gives the radio's latency, and it shows the late bursts and slips that a driver keeps quiet about.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use num_complex::Complex32;
use rand::RngExt;
use serde::Serialize;

use super::echo::Echo;
use super::listener::{Burst, DOMINANT_SHARE, HOLE_SAMPLES, Listener, MARK_SAMPLES};
use super::timeline::Timeline;
use super::transmitter::{COUNTED_QUEUE_SAMPLES, PADDING_SAMPLES, Transmitter};
use crate::dsp::random::{Random, complex_normal, seeded};
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::stream::Chunk;
use crate::dsp::{Row, power_from_db};
use crate::waveform::beacon::GUARD_SAMPLES;
use crate::waveform::ofdm::{AMPLITUDE, OfdmModulator, SYMBOL};
use crate::{Error, Result};

/// A probe is long enough to be found 17 dB below other devices' probes.
pub const PROBE_SAMPLES: usize = 26 * SYMBOL;
/// What a probe may occupy once a bladeRF or a Pluto has padded it to a whole buffer.
const PROBE_ROOM_SAMPLES: i64 = 4096 + 2 * PADDING_SAMPLES as i64;
/// A probe is sent at least this far ahead, if the gap allows.
const PROBE_LEAD_SECONDS: f64 = 0.01;
/// What setting a gain takes once the driver is free: a round trip over USB.
const GAIN_SECONDS: f64 = 0.002;
/// How far from its time an echo is looked for. The longest latency reported of any radio is 165 samples.
const SEARCH_SAMPLES: i64 = 1024;
/// A probe that is this much louder than the quietest air around it lay under other devices' probes.
const DROWNED_RATIO: f32 = 4.0;
/// The loop gain at which an echo fills the converter. A louder one clips, and measures no more.
const MAX_LOOP_GAIN: f32 = 0.5 / (AMPLITUDE * AMPLITUDE);
const MAX_PROBES: usize = 5;
const LOST_COUNT: &str =
    "overflow or underflow: the host or USB stalled, and the radio lost count of its samples";

/// What became of a row of values.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Fate {
    /// Its burst left on time, as far as the radio can tell.
    Sent,
    /// Its burst reached the radio, or part of it did, after its time.
    Late,
    /// A radio without timestamps lost count of its samples, so the burst may have left at another time.
    Slipped,
    /// The row is bound to a round whose beacon was not heard in time.
    Missed,
}

pub struct Verdict {
    pub fate: Fate,
    /// The burst's head and tail, as far as they were heard. Positions count from where they were due.
    pub echoes: [Option<Echo>; 2],
}

/// A burst whose fate is still open.
struct Watch {
    burst: Burst,
    /// When enough will have been heard.
    until: i64,
    is_probe: bool,
    was_queued: bool,
    /// Whether a counted stream lost its count meanwhile.
    has_slipped: bool,
}

pub struct Sender {
    transmitter: Transmitter,
    listener: Listener,
    watches: VecDeque<Watch>,
    rng: Random,
    measures_latency: bool,
    probes_left: usize,
    /// Where the last burst was heard, if that was off its time.
    last_shift: Option<f32>,
    /// A counted stream that was stopped has run dry by this sample.
    drained_at: i64,
    /// Of the latest read.
    read_samples: i64,
    pub power_scale: f32,
}

impl Sender {
    pub fn new(transmitter: Transmitter, measures_latency: bool) -> Self {
        Self {
            measures_latency: measures_latency || transmitter.is_counted(),
            transmitter,
            listener: Listener::default(),
            watches: VecDeque::new(),
            rng: seeded(&[rand::random()]),
            probes_left: MAX_PROBES,
            last_shift: None,
            drained_at: 0,
            read_samples: 0,
            power_scale: 1.0,
        }
    }

    pub fn timeline(&self) -> &Arc<Timeline> {
        self.transmitter.timeline()
    }

    pub fn history(&self) -> &SampleBuffer {
        &self.listener.history
    }

    pub fn is_counted(&self) -> bool {
        self.transmitter.is_counted()
    }

    /// The latency, once it has been measured.
    pub fn latency_samples(&self) -> Option<i64> {
        self.listener
            .loop_gain
            .map(|_| self.transmitter.latency_samples)
    }

    /// Whether the latency has to be measured before a burst can be trusted to leave on time.
    pub fn needs_probe(&self) -> bool {
        self.measures_latency && self.listener.loop_gain.is_none() && self.probes_left > 0
    }

    /// Echoes are so much stronger from now on.
    pub fn follow_receive_gain(&mut self, change_db: f64) {
        let scale = power_from_db(change_db) as f32;
        self.listener.loop_gain = self
            .listener
            .loop_gain
            .map(|gain| (gain * scale).min(MAX_LOOP_GAIN));
    }

    pub fn is_idle(&self) -> bool {
        self.watches.is_empty()
    }

    /// Whether a gain that is set now acts before every burst that is listened for, and before one at `next_start`.
    /// On a Pluto the call waits for the read or the write in progress.
    pub fn has_time_for_a_gain(&self, next_start: Option<i64>) -> bool {
        let acts_by =
            self.timeline().now() + self.read_samples + self.timeline().samples_in(GAIN_SECONDS);
        let mut starts = self
            .watches
            .iter()
            .map(|watch| watch.burst.start)
            .chain(next_start);
        starts.all(|start| start > acts_by)
    }

    /// The first sample for which [`Self::send`] is not sure to be late.
    pub fn earliest_start(&self) -> i64 {
        self.transmitter.earliest_start()
            + if self.is_counted() {
                (MARK_SAMPLES + GUARD_SAMPLES) as i64
            } else {
                0
            }
    }

    /// From the head that is listened for to the tail, in a burst of `count` samples that are all its own.
    pub fn mark_spacing(&self, count: usize) -> usize {
        if self.is_counted() {
            count + GUARD_SAMPLES
        } else {
            count - MARK_SAMPLES
        }
    }

    /// Random symbols, which no receiver takes for a burst and no other radio sends.
    pub fn noise(&mut self, count: usize) -> Vec<Complex32> {
        let mut samples = Vec::new();
        let mut modulator = OfdmModulator::default();
        while samples.len() < count {
            let symbol = Row::from_fn(|_| Complex32::cis(complex_normal(&mut self.rng).arg()));
            modulator.append(symbol, SYMBOL, &mut samples);
        }
        samples
    }

    /// Sends a probe within `gap`, a stretch in which the air is free, if it fits.
    pub fn probe(&mut self, gap: Range<i64>) -> Result<()> {
        let start = if self.is_counted() {
            if self.listener.history.end() < self.drained_at {
                return Ok(());
            }
            self.transmitter.start_counting()
        } else {
            let soonest = self.timeline().now() + self.timeline().samples_in(PROBE_LEAD_SECONDS);
            // At random, so that devices which drown each other part.
            let latest = gap.start.midpoint(gap.end).max(soonest);
            self.rng
                .random_range(soonest..=latest)
                .min(gap.end - PROBE_ROOM_SAMPLES)
        };
        let samples = self.noise(PROBE_SAMPLES);
        let burst = Burst::new(start, &samples, [0; 2], PROBE_SAMPLES);
        self.launch(burst, &samples, true)
    }

    /// Sends `samples` from `start` on. Those before `own_from` are the same on every radio, and
    /// those after it are this one's alone if `is_unique`. [`Self::hear`] later gives the verdict.
    pub fn send(
        &mut self,
        start: i64,
        samples: &[Complex32],
        own_from: usize,
        is_unique: bool,
    ) -> Result<()> {
        if !self.is_counted() {
            let burst = Burst::new(start, samples, [own_from; 2], MARK_SAMPLES);
            return self.launch(Burst { is_unique, ..burst }, samples, false);
        }
        // Only the echo shows a slip, so a mark goes ahead of the burst, where other devices are silent.
        let mut marked = self.noise(MARK_SAMPLES);
        marked.resize(MARK_SAMPLES + GUARD_SAMPLES, Complex32::ZERO);
        let start = start - marked.len() as i64;
        let contested = marked.len() + own_from;
        marked.extend(samples);
        let burst = Burst::new(start, &marked, [0, contested], MARK_SAMPLES);
        self.launch(burst, &marked, false)
    }

    fn launch(&mut self, mut burst: Burst, samples: &[Complex32], is_probe: bool) -> Result<()> {
        burst.power_scale = self.power_scale;
        let search = if is_probe && self.is_counted() {
            COUNTED_QUEUE_SAMPLES
        } else {
            SEARCH_SAMPLES
        };
        let was_queued = self.transmitter.queue(burst.start, samples);
        let until = if was_queued {
            burst.start + samples.len() as i64 + search
        } else {
            0
        };
        self.watches.push_back(Watch {
            burst,
            until,
            is_probe,
            was_queued,
            has_slipped: false,
        });
        self.transmitter.pump(self.listener.history.end())
    }

    /// Takes in what the radio received, keeps it fed, and gives the verdicts that are now due, in order.
    pub fn hear(&mut self, chunk: &Chunk, antennas: usize) -> Result<Vec<Verdict>> {
        self.read_samples = (chunk.samples.len() / antennas) as i64;
        self.listener.history.push(
            chunk.start,
            chunk.samples.iter().step_by(antennas).copied().collect(),
        );
        if self.transmitter.has_run_dry() {
            self.lose_count();
        }
        self.transmitter.pump(self.listener.history.end())?;
        let mut verdicts = Vec::new();
        while let Some(watch) = self
            .watches
            .pop_front_if(|watch| watch.until <= self.listener.history.end())
        {
            if watch.is_probe {
                self.settle_probe(&watch)?;
            } else {
                verdicts.push(self.settle(&watch));
            }
        }
        let oldest = self
            .watches
            .front()
            .map_or(i64::MAX, |watch| watch.burst.start)
            .min(self.listener.history.end());
        self.listener
            .history
            .discard_before(oldest - COUNTED_QUEUE_SAMPLES);
        Ok(verdicts)
    }

    /// The fates of the bursts that are still open, from what the driver has said so far.
    pub fn finish(&mut self) -> Vec<Fate> {
        self.transmitter.stop();
        let watches = std::mem::take(&mut self.watches);
        let fate = |watch: Watch| self.known_fault(&watch).unwrap_or(Fate::Sent);
        watches
            .into_iter()
            .filter(|watch| !watch.is_probe)
            .map(fate)
            .collect()
    }

    /// What is known to have gone wrong, without listening.
    fn known_fault(&mut self, watch: &Watch) -> Option<Fate> {
        let is_late = self.transmitter.take_complaints(watch.burst.start)
            || !watch.was_queued
            || self.transmitter.holds_burst(watch.burst.start);
        is_late
            .then_some(Fate::Late)
            .or(watch.has_slipped.then_some(Fate::Slipped))
    }

    /// A counted stream can slip by as much as its queue holds.
    fn reach(&self) -> i64 {
        if self.is_counted() {
            COUNTED_QUEUE_SAMPLES
        } else {
            SEARCH_SAMPLES
        }
    }

    fn adopt(&mut self, echo: Echo, watch: &Watch) {
        self.transmitter.latency_samples += echo.position.round() as i64;
        self.listener.loop_gain = Some(echo.gain.norm_sqr() / watch.burst.power_scale);
    }

    fn stop_counting(&mut self) {
        self.transmitter.stop_counting();
        self.listener.loop_gain = None;
        self.drained_at = self.listener.history.end() + 2 * COUNTED_QUEUE_SAMPLES;
    }

    /// The bursts of a counted stream that are still open may have left at any time, or never.
    fn lose_count(&mut self) {
        tracing::warn!("{LOST_COUNT}");
        self.stop_counting();
        for watch in &mut self.watches {
            watch.has_slipped = true;
        }
    }

    fn settle_probe(&mut self, watch: &Watch) -> Result<()> {
        let was_heard_out = self.known_fault(watch).is_none()
            && self
                .listener
                .history
                .holds(watch.burst.start, PROBE_SAMPLES);
        if let Some(echo) = self
            .listener
            .find(&watch.burst.marks[0], self.reach())
            .filter(|_| was_heard_out)
        {
            self.adopt(echo, watch);
            self.probes_left = MAX_PROBES;
            tracing::info!(
                "the radio hears itself {} samples late, and sends as much early",
                self.transmitter.latency_samples
            );
            return Ok(());
        }
        // A timed probe that left into quiet air and was not heard would fare no better next time.
        let is_deaf = was_heard_out && !self.was_drowned(watch);
        self.probes_left = if is_deaf && !self.is_counted() {
            0
        } else {
            self.probes_left - 1
        };
        if self.is_counted() {
            self.stop_counting();
        }
        match self.probes_left {
            0 if self.is_counted() => Err(Error::failure(
                "the radio cannot hear itself, and without timestamps it has no other way to time a burst: \
                 raise its gains, or give it the timestamp firmware; the self-test of `aircomp probe` shows more",
            )),
            0 => {
                let why = match (is_deaf, was_heard_out) {
                    (true, _) => "its gains are too low",
                    (false, true) => "other transmitters drown it",
                    (false, false) => "the turnaround leaves no time for a probe",
                };
                let latency = self.transmitter.latency_samples;
                tracing::warn!(
                    "the radio cannot hear itself, perhaps since {why}: it uses latency_samples, {latency} in all"
                );
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Whether other transmitters were on the air with the probe.
    fn was_drowned(&self, probe: &Watch) -> bool {
        let pieces =
            (self.listener.history.start()..self.listener.history.end()).step_by(HOLE_SAMPLES);
        let powers = pieces.filter_map(|start| self.listener.power_at(start, HOLE_SAMPLES));
        let quietest = powers.fold(f32::INFINITY, f32::min);
        self.listener
            .power_at(probe.burst.start, PROBE_SAMPLES)
            .is_some_and(|power| power > DROWNED_RATIO * quietest)
    }

    fn settle(&mut self, watch: &Watch) -> Verdict {
        let echoes = self.listener.echoes(&watch.burst);
        let last_shift = self.last_shift.take();
        if let Some(fate) = self.known_fault(watch) {
            return Verdict { fate, echoes };
        }
        let is_broken = self.listener.is_broken(&watch.burst, echoes);
        let can_learn = watch.burst.is_unique && self.measures_latency;
        let is_lost = echoes[0].is_none() && (is_broken || self.listener.loop_gain.is_none());
        let moved = (can_learn && is_lost)
            .then(|| {
                self.listener
                    .find_own(&watch.burst.marks[0], self.reach(), watch.burst.power_scale)
            })
            .flatten();
        self.last_shift = moved.map(|echo| echo.position);
        // Timestamps do not slip, so there only the same shift twice running means a new latency.
        let is_lasting = |echo: &Echo| {
            self.is_counted()
                || !is_broken
                || last_shift.is_some_and(|last| (last - echo.position).abs() < 1.0)
        };
        match (moved.filter(is_lasting), echoes[0]) {
            (Some(echo), _) => self.adopt(echo, watch),
            _ if is_broken && self.is_counted() => self.stop_counting(),
            (_, Some(head)) if can_learn && head.share > DOMINANT_SHARE => {
                self.listener.loop_gain = Some(head.gain.norm_sqr() / watch.burst.power_scale)
            }
            _ => {}
        }
        if is_broken && self.is_counted() {
            tracing::warn!("{LOST_COUNT}");
        }
        let fault = if self.is_counted() {
            Fate::Slipped
        } else {
            Fate::Late
        };
        Verdict {
            fate: if is_broken { fault } else { Fate::Sent },
            echoes,
        }
    }
}
