//! Decides, from the radios' own time, when each live round and each downlink frame starts, and when it is over.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, TryRecvError};

use super::beacon_sink::{Burst, Cue};
use super::lag::CatchUp;
use crate::Result;
use crate::dsp::stage::Stage;
use crate::dsp::stream::Chunk;
use crate::flowgraph::adaptation::chooser::FormatChooser;
use crate::flowgraph::adaptation::conditions::Sighting;
use crate::flowgraph::runtime::run::Stop;
use crate::radio::Timeline;
use crate::radio::array_gains::ArrayGains;
use crate::waveform::beacon::Slot;
use crate::waveform::downlink;
use crate::waveform::format::{Format, Header};
use crate::waveform::header::TURNAROUND_STEP;
use crate::waveform::packet::Packet;

/// Between rounds, for the radios' own latencies.
const PAUSE_SECONDS: f64 = 1e-3;
/// The least that the first round's turnaround is lengthened by. Devices measure their latency in it.
const PROBING_SAMPLES: usize = 32 * TURNAROUND_STEP;
/// After a downlink frame. A bladeRF or a Pluto pads a burst to a whole buffer of 4,096 samples.
const DOWNLINK_PAUSE_SAMPLES: i64 = 4608;

/// What the server wants on the air, ahead of the rounds that the pacer starts by itself.
pub enum Order {
    Poll(Format),
    Downlink(Packet),
}

/// What reaches the pacer from the far end of the receiver. It does not end while orders can still come.
pub struct Inbox {
    pub sightings: Receiver<Sighting>,
    pub orders: Receiver<Order>,
}

pub struct Plan {
    pub antennas: usize,
    pub rate_hz: f64,
    /// Also how far ahead a beacon is handed to the radio: server and devices face the same latency.
    pub turnaround_samples: usize,
    pub interval_samples: i64,
    /// Those that it starts by itself.
    pub rounds: u32,
}

pub struct Pacer {
    plan: Plan,
    timeline: Arc<Timeline>,
    chooser: FormatChooser,
    inbox: Inbox,
    /// The order whose turn is next.
    order: Option<Order>,
    gains: ArrayGains,
    stop: Stop,
    /// Requested once the last round is over.
    done: Stop,
    next_round: u32,
    /// When the air is free again.
    free_at: i64,
    earliest_beacon: i64,
    /// Rounds that have been announced, and are not yet over.
    open: VecDeque<Slot>,
    catch_up: CatchUp,
}

impl Pacer {
    pub fn new(
        plan: Plan,
        timeline: Arc<Timeline>,
        chooser: FormatChooser,
        inbox: Inbox,
        gains: ArrayGains,
        stop: Stop,
        done: Stop,
    ) -> Self {
        Self {
            plan,
            timeline,
            chooser,
            inbox,
            order: None,
            gains,
            stop,
            done,
            next_round: 0,
            free_at: 0,
            earliest_beacon: 0,
            open: VecDeque::new(),
            catch_up: CatchUp::default(),
        }
    }

    fn end_of(&self, slot: &Slot) -> i64 {
        slot.end_sample() + (PAUSE_SECONDS * self.plan.rate_hz) as i64
    }

    /// Measures the chunk for the round in the air, and closes the rounds that end with it.
    fn follow_rounds(&mut self, chunk: &mut Chunk, end: i64) {
        if let Some(slot) = self.open.front().filter(|slot| slot.start_sample < end) {
            let uplink_start = slot.start_sample + slot.header.turnaround_samples as i64;
            let is_uplink = uplink_start <= chunk.start && chunk.start < slot.end_sample();
            self.gains.measure(chunk, is_uplink);
        }
        while let Some(slot) = self.open.front().filter(|slot| self.end_of(slot) <= end) {
            chunk.closes_round = Some(slot.header.round);
            self.gains.close(slot.header.round);
            self.open.pop_front();
        }
    }

    /// Whether anything is still to be sent.
    fn has_work(&mut self) -> bool {
        let may_come = self.order.is_some()
            || self
                .inbox
                .orders
                .try_recv()
                .map(|order| self.order = Some(order))
                != Err(TryRecvError::Disconnected);
        !self.stop.is_requested() && (may_come || self.next_round < self.plan.rounds)
    }

    /// The next beacon or downlink frame, once it is time to hand that to the radio.
    fn next_burst(&mut self, received: i64) -> Result<Option<Burst>> {
        self.inbox
            .sightings
            .try_iter()
            .for_each(|sighting| self.chooser.observe(sighting));
        let earliest_start = match self.order {
            Some(Order::Downlink(_)) => self.free_at,
            None if self.next_round >= self.plan.rounds => return Ok(None),
            _ => self.free_at.max(self.earliest_beacon),
        };
        let turnaround_samples = self.plan.turnaround_samples as i64;
        let is_due = received + turnaround_samples >= earliest_start
            && (received >= self.free_at || !self.gains.may_change());
        if !is_due {
            return Ok(None);
        }
        // Choosing a format takes time, so the clock is read after it.
        if self.order.is_none() {
            self.order = Some(Order::Poll(self.chooser.format_for_now()?));
        }
        let Some(now) = self.catch_up.now(&self.timeline, received) else {
            return Ok(None);
        };
        let start_sample = earliest_start.max(now + turnaround_samples * 3 / 4);
        Ok(self.order.take().map(|order| match order {
            Order::Poll(format) => Burst::Beacon(self.announce(format, start_sample)),
            Order::Downlink(packet) => {
                let samples = downlink::frame_samples(&packet.header) as i64;
                self.free_at = start_sample + samples + DOWNLINK_PAUSE_SAMPLES;
                Burst::Downlink(start_sample, packet)
            }
        }))
    }

    fn announce(&mut self, format: Format, start_sample: i64) -> Slot {
        let turnaround_samples = self.plan.turnaround_samples;
        let probing_samples = if self.next_round == 0 {
            turnaround_samples.max(PROBING_SAMPLES)
        } else {
            0
        };
        let slot = Slot {
            header: Header::new(
                self.next_round,
                format,
                turnaround_samples + probing_samples,
            ),
            start_sample,
        };
        self.open.push_back(slot);
        self.gains.open(self.next_round);
        self.next_round += 1;
        self.free_at = self.end_of(&slot);
        self.earliest_beacon = start_sample + self.plan.interval_samples;
        slot
    }
}

impl Stage for Pacer {
    type Input = Chunk;
    type Output = Cue;

    fn process(&mut self, chunk: Chunk, output: &mut Vec<Cue>) -> Result<()> {
        if self.done.is_requested() {
            return Ok(());
        }
        let Some(mut chunk) = self.catch_up.admit(chunk) else {
            return Ok(());
        };
        let end = chunk.start + (chunk.samples.len() / self.plan.antennas) as i64;
        self.follow_rounds(&mut chunk, end);
        let is_ending = !self.has_work();
        let is_air_free = end >= self.free_at;
        if is_ending && is_air_free {
            self.done.request();
        }
        let is_between_rounds = is_air_free && !is_ending;
        let gain_change_db = if is_between_rounds {
            self.gains.apply()?
        } else {
            0.0
        };
        let burst = if is_ending {
            None
        } else {
            self.next_burst(end)?
        };
        output.push(Cue {
            chunk,
            gain_change_db,
            burst,
        });
        Ok(())
    }
}
