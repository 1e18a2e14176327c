//! Decides, from the radios' own time, when each live round starts and when it is over.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::Receiver;

use crate::Result;
use crate::base::stage::Stage;
use crate::blocks::runtime::Stop;
use crate::dsp::stream::Chunk;
use crate::phy::beacon::Slot;
use crate::phy::header::{MAX_TURNAROUND, TURNAROUND_STEP};
use crate::planning::chooser::FormatChooser;
use crate::planning::conditions::Sighting;
use crate::radio::Timeline;
use crate::scheme::format::Header;

/// Samples older than this when they are read mean that the receiver is not keeping up.
const MAX_LAG_SECONDS: f64 = 0.25;
/// Between rounds, for the radios' own latencies.
const PAUSE_SECONDS: f64 = 1e-3;
/// The least that the first round's turnaround is lengthened by. Devices measure their latency in it.
const PROBING_SAMPLES: usize = 32 * TURNAROUND_STEP;
const SHED: &str = "the receiver could not keep up, so the round was dropped: lower the sample rate or raise interval_ms";

pub struct Plan {
    pub antennas: usize,
    pub rate_hz: f64,
    /// Also how far ahead a beacon is handed to the radio: server and devices face the same latency.
    pub turnaround_samples: usize,
    pub interval_samples: i64,
    pub rounds: u32,
}

pub struct Pacer {
    plan: Plan,
    timeline: Arc<Timeline>,
    chooser: FormatChooser,
    sightings: Receiver<Sighting>,
    stop: Stop,
    /// Requested once the last round is over.
    done: Stop,
    next_round: u32,
    earliest_start: i64,
    /// Rounds that have been announced, and where each is over.
    open: VecDeque<(u32, i64)>,
    /// Samples before this are thrown away, to catch up.
    shed_until: Option<i64>,
}

impl Pacer {
    pub fn new(
        plan: Plan,
        timeline: Arc<Timeline>,
        chooser: FormatChooser,
        sightings: Receiver<Sighting>,
        stop: Stop,
        done: Stop,
    ) -> Self {
        Self {
            plan,
            timeline,
            chooser,
            sightings,
            stop,
            done,
            next_round: 0,
            earliest_start: 0,
            open: VecDeque::new(),
            shed_until: None,
        }
    }

    fn announce(&mut self, received: i64) -> Result<Option<Slot>> {
        let turnaround_samples = self.plan.turnaround_samples;
        let rate_hz = self.plan.rate_hz;
        let is_due = received + turnaround_samples as i64 >= self.earliest_start
            && self.shed_until.is_none();
        self.sightings
            .try_iter()
            .for_each(|sighting| self.chooser.observe(sighting));
        let Some(format) = is_due.then(|| self.chooser.format_for_now()).transpose()? else {
            return Ok(None);
        };
        let now = self.timeline.now();
        if (now - received) as f64 > MAX_LAG_SECONDS * rate_hz {
            tracing::warn!(
                "the receiver is {:.2} s behind the air, and drops rounds to catch up",
                (now - received) as f64 / rate_hz
            );
            // One wild reading of the clock must not cost more than a second.
            self.shed_until = Some(now.min(received + rate_hz as i64));
            return Ok(None);
        }
        let start_sample = self
            .earliest_start
            .max(now + turnaround_samples as i64 * 3 / 4);
        let probing_samples = if self.next_round == 0 {
            turnaround_samples.max(PROBING_SAMPLES)
        } else {
            0
        };
        let turnaround_samples = (turnaround_samples + probing_samples).min(MAX_TURNAROUND);
        let slot = Slot {
            header: Header {
                round: self.next_round,
                format,
                turnaround_samples,
            },
            start_sample,
        };
        let end = slot.end_sample() + (PAUSE_SECONDS * rate_hz) as i64;
        self.open.push_back((self.next_round, end));
        self.next_round += 1;
        self.earliest_start = end.max(start_sample + self.plan.interval_samples);
        Ok(Some(slot))
    }
}

impl Stage for Pacer {
    type Input = Chunk;
    type Output = (Chunk, Option<Slot>);

    fn process(&mut self, mut chunk: Chunk, output: &mut Vec<Self::Output>) -> Result<()> {
        let end = chunk.start + (chunk.samples.len() / self.plan.antennas) as i64;
        if self.done.is_requested() || self.shed_until.is_some_and(|until| end < until) {
            return Ok(());
        }
        if self.shed_until.take().is_some() {
            chunk.gap_reason = Some(SHED.into());
        }
        while let Some((round, _)) = self.open.pop_front_if(|(_, over)| *over <= end) {
            chunk.closes_round = Some(round);
        }
        let is_ending = self.stop.is_requested() || self.next_round == self.plan.rounds;
        if is_ending && self.open.is_empty() {
            self.done.request();
        }
        let slot = if is_ending { None } else { self.announce(end)? };
        output.push((chunk, slot));
        Ok(())
    }
}
