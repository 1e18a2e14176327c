//! Finds the uplink frames and cuts each into segments: its opening (preamble and training), then its blocks.

mod extent;
mod samples;
mod seek;

use num_complex::Complex32;

pub use self::extent::{segment_extent, stretch_of};
pub use self::samples::{SegmentSamples, Unread};
use self::seek::FramePeriod;
use super::acquisition::Acquisition;
use super::array::{Array, Outcome};
use super::events::{Arrival, Event};
use super::networks::{Follow, Networks};
use super::preamble_detector::Finding;
use crate::Result;
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::stage::Stage;
use crate::dsp::stream::Chunk;
use crate::receiver::demodulation::ofdm_demodulator::OfdmDemodulator;
use crate::receiver::noise::tones::STRETCH_SAMPLES;
use crate::waveform::beacon::BEACON_SAMPLES;
use crate::waveform::downlink;
use crate::waveform::ofdm::SYMBOL;
use crate::waveform::preamble::{PREAMBLE_SAMPLES, frame_samples};

const ENDED: &str = "the samples end in the middle of the frame; record for longer";
const MISSING: &str = "samples are missing; check the recorder for overflows";

/// Samples that hold the next part of a frame.
#[derive(Clone)]
pub enum Segment {
    Opening {
        arrival: Arrival,
        dc_offsets: Vec<Complex32>,
        samples: SampleBuffer,
    },
    Block(SampleBuffer),
    Unread(Unread),
    Event(Event),
}

#[derive(Clone, Copy)]
struct FrameInProgress {
    arrival: Arrival,
    /// The index of the segment that goes out next.
    next_segment: usize,
}

/// What the frames so far tell of the next.
#[derive(Clone, Copy, Default)]
struct History {
    /// The latest since the last gap.
    last_frame: Option<Arrival>,
    period: FramePeriod,
}

impl History {
    fn add(&mut self, arrival: Arrival) {
        if let Some(last) = self.last_frame.replace(arrival) {
            self.period.add(arrival.start_sample - last.start_sample);
        }
    }

    /// Where the next frame should start, if frames come at a steady period.
    fn next_start(&self) -> Option<i64> {
        Some(self.last_frame?.start_sample + self.period.steady()?)
    }
}

/// What follows the samples so far.
#[derive(Clone, Copy, PartialEq)]
enum Until {
    MoreSamples,
    /// The round's result is awaited, so nothing may be held back.
    RoundEnd,
    Gap,
}

pub struct UplinkSync {
    array: Array,
    ofdm_demodulator: OfdmDemodulator,
    /// The samples as the `array` has corrected them.
    buffer: SampleBuffer,
    acquisition: Acquisition,
    /// What was found, while the antennas are being examined on it.
    held: Option<Finding>,
    frame: Option<FrameInProgress>,
    /// The latest since the last gap.
    last_beacon: Option<Arrival>,
    history: History,
    /// As it was before the latest frame, which may yet be superseded.
    earlier_history: History,
    networks: Networks,
}

impl UplinkSync {
    pub fn new(antennas: usize) -> Self {
        Self::following(Follow::First, 0, antennas)
    }

    pub fn following(follow: Follow, first_round: u32, antennas: usize) -> Self {
        let mut networks = Networks::new(follow);
        networks.reach_round(first_round);
        Self {
            networks,
            array: Array::new(antennas),
            ofdm_demodulator: OfdmDemodulator::default(),
            held: None,
            buffer: SampleBuffer::new(antennas),
            acquisition: Acquisition::default(),
            frame: None,
            last_beacon: None,
            history: History::default(),
            earlier_history: History::default(),
        }
    }

    fn take_in(&mut self, start: i64, samples: Vec<Complex32>, output: &mut Vec<Segment>) {
        self.array.push(start, samples, &mut self.buffer);
        self.catch_up(Until::MoreSamples, output);
    }

    fn catch_up(&mut self, until: Until, output: &mut Vec<Segment>) {
        let oldest_needed = self.advance(until, output);
        self.array.discard_before(oldest_needed, &mut self.buffer);
    }

    /// Emits all that the buffer allows, and returns the oldest sample still needed.
    ///
    /// The search goes on during a frame, since samples may be missing from it with no gap reported. It
    /// keeps in step with the segments, so that the outcome does not depend on the sizes of the chunks.
    fn advance(&mut self, until: Until, output: &mut Vec<Segment>) -> i64 {
        loop {
            let extent = self
                .frame
                .map(|frame| segment_extent(&frame.arrival, frame.next_segment));
            let horizon = if until == Until::Gap {
                i64::MAX
            } else {
                self.buffer.end()
            };
            let limit = extent.map_or(horizon, |(start, count)| horizon.min(start + count as i64));
            match (self.search(limit, until, output), self.frame.zip(extent)) {
                (Some(Finding::Preamble(arrival)), Some((early, _)))
                    if self.supersedes(&arrival, &early.arrival) =>
                {
                    tracing::warn!(
                        "a device sent round {} before the others, and is left out",
                        arrival.header.round
                    );
                    output.push(Segment::Event(Event::Superseded));
                    self.frame = None;
                    self.history = self.earlier_history;
                    self.begin(arrival, output);
                }
                (Some(Finding::Preamble(arrival)), _) if self.is_straggler(&arrival) => {
                    tracing::warn!(
                        "a device sent round {} after the others, and is left out",
                        arrival.header.round
                    );
                    self.pass(arrival.start_sample, frame_samples(&arrival.header.format));
                }
                (Some(Finding::Preamble(arrival)), _) => self.begin(arrival, output),
                (Some(Finding::Beacon(beacon)), _) => {
                    self.last_beacon = Some(beacon);
                    self.pass(beacon.start_sample, BEACON_SAMPLES);
                }
                (Some(Finding::Downlink(own)), _) => {
                    self.pass(own.start_sample, downlink::frame_samples(&own.header))
                }
                (Some(Finding::Unreadable(why)), _) => {
                    output.push(Segment::Event(Event::Unreadable(why)))
                }
                (None, Some((frame, (start, count)))) if self.buffer.holds(start, count) => {
                    let FrameInProgress {
                        arrival,
                        next_segment,
                    } = frame;
                    let samples = self.buffer.clone();
                    output.push(match next_segment {
                        0 => Segment::Opening {
                            arrival,
                            dc_offsets: self.acquisition.dc_offsets().to_vec(),
                            samples,
                        },
                        _ => Segment::Block(samples),
                    });
                    self.frame = (next_segment < arrival.header.format.blocks()).then_some(
                        FrameInProgress {
                            arrival,
                            next_segment: next_segment + 1,
                        },
                    );
                }
                (None, _) => {
                    let oldest = self.acquisition.oldest_needed();
                    return extent.map_or(oldest, |(start, _)| {
                        oldest.min(start - *STRETCH_SAMPLES.start() as i64)
                    });
                }
            }
        }
    }

    /// Another network's beacons and frames are interference like any other.
    fn search(&mut self, limit: i64, until: Until, output: &mut Vec<Segment>) -> Option<Finding> {
        loop {
            let mut finding = self.search_on_agreeing_antennas(limit, until, output)?;
            let is_ours = match &mut finding {
                Finding::Preamble(own) | Finding::Beacon(own) => {
                    self.networks.admit(&mut own.header, own.start_sample)
                }
                Finding::Downlink(_) | Finding::Unreadable(_) => true,
            };
            if is_ours {
                return Some(finding);
            }
        }
    }

    fn search_on_agreeing_antennas(
        &mut self,
        limit: i64,
        until: Until,
        output: &mut Vec<Segment>,
    ) -> Option<Finding> {
        loop {
            if self.held.is_none() {
                let limit = if until == Until::Gap {
                    limit
                } else {
                    limit.min(self.buffer.end())
                };
                let finding = self
                    .acquisition
                    .search(&self.buffer, limit, until == Until::Gap)?;
                let seen = match finding {
                    Finding::Preamble(arrival) => Some((arrival.start_sample, Some(arrival))),
                    Finding::Unreadable(_) => {
                        Some((self.acquisition.position() - PREAMBLE_SAMPLES as i64, None))
                    }
                    Finding::Beacon(_) | Finding::Downlink(_) => None,
                };
                if let (Some((start_sample, arrival)), None) = (seen, self.frame) {
                    let dc_offsets = self.acquisition.dc_offsets();
                    self.array.consider(
                        &mut self.ofdm_demodulator,
                        dc_offsets,
                        start_sample,
                        arrival,
                    );
                }
                self.held = Some(finding);
            }
            let mut events = Vec::new();
            let outcome =
                self.array
                    .examine(until != Until::MoreSamples, &mut self.buffer, &mut events);
            output.extend(events.into_iter().map(Segment::Event));
            match outcome {
                Outcome::Waiting => return None,
                Outcome::Unchanged => return self.held.take(),
                Outcome::SearchAgainFrom(sample) => {
                    let end_of = |last: Arrival| {
                        last.start_sample + frame_samples(&last.header.format) as i64
                    };
                    let earliest = self.history.last_frame.map_or(sample, end_of);
                    self.acquisition.forget_and_restart_at(sample.max(earliest));
                    self.held = None;
                }
            }
        }
    }

    /// Has the search go on behind the preamble of a frame or beacon that is so many `samples` long.
    fn pass(&mut self, start: i64, samples: usize) {
        self.acquisition.pass_frame(
            start + (PREAMBLE_SAMPLES - SYMBOL) as i64,
            start + samples as i64,
        );
    }

    /// Whether `arrival` is of the same round as the `early` frame in progress, and nearer to the time that
    /// the beacon appointed. Where no beacon is heard, that time follows from the frames before.
    fn supersedes(&self, arrival: &Arrival, early: &Arrival) -> bool {
        let is_nearer =
            |due: i64| (arrival.start_sample - due).abs() < (early.start_sample - due).abs();
        arrival.header == early.header
            && self
                .appointed(arrival)
                .or_else(|| self.earlier_history.next_start())
                .is_some_and(is_nearer)
    }

    /// Where its beacon asked a frame to start, if that was heard.
    fn appointed(&self, arrival: &Arrival) -> Option<i64> {
        let beacon = self
            .last_beacon
            .filter(|beacon| beacon.header == arrival.header)?;
        Some(beacon.start_sample + beacon.header.turnaround_samples as i64)
    }

    /// Whether a frame answers a beacon whose round has had its frame, or is over. A radio whose timing
    /// has slipped sends one, and alone it would pass for the whole round.
    fn is_straggler(&self, arrival: &Arrival) -> bool {
        let header = arrival.header;
        let round_samples = (header.turnaround_samples + frame_samples(&header.format)) as i64;
        let is_soon_after =
            |earlier: &Arrival| arrival.start_sample - earlier.start_sample < round_samples;
        let is_repeated = self
            .history
            .last_frame
            .filter(is_soon_after)
            .is_some_and(|last| last.header == header);
        let is_overtaken = self
            .last_beacon
            .filter(is_soon_after)
            .is_some_and(|beacon| beacon.header.round == header.round.wrapping_add(1));
        header.turnaround_samples > 0 && (is_repeated || is_overtaken)
    }

    fn begin(&mut self, mut arrival: Arrival, output: &mut Vec<Segment>) {
        // A frame for a round before the latest beacon's should have ended before that beacon.
        let later_beacon = self
            .last_beacon
            .filter(|beacon| beacon.header.round > arrival.header.round);
        let frame_samples = frame_samples(&arrival.header.format);
        arrival.lateness_samples = self
            .appointed(&arrival)
            .or(later_beacon.map(|beacon| beacon.start_sample - frame_samples as i64))
            .map_or(0, |due| arrival.start_sample - due);
        self.earlier_history = self.history;
        self.history.add(arrival);
        self.cut(
            &format!("the next frame began before this one had ended: {MISSING}"),
            output,
        );
        match arrival
            .header
            .format
            .validate_for_array(self.buffer.antennas())
        {
            Ok(()) => {
                self.frame = Some(FrameInProgress {
                    arrival,
                    next_segment: 0,
                })
            }
            Err(error) => output.push(Segment::Event(Event::Cut {
                round: arrival.header.round,
                reason: error.to_string(),
            })),
        }
        self.pass(arrival.start_sample, frame_samples);
        self.expect_next(&arrival);
    }

    /// With no beacons heard and no room for another frame, there is nothing to find until the next is due.
    fn expect_next(&mut self, arrival: &Arrival) {
        if let Some(period) = self.history.period.steady()
            && period < 2 * frame_samples(&arrival.header.format) as i64
            && self.last_beacon.is_none()
        {
            self.acquisition
                .expect_frame_at(arrival.start_sample + period);
        }
    }

    fn cut(&mut self, reason: &str, output: &mut Vec<Segment>) {
        if let Some(FrameInProgress { arrival, .. }) = self.frame.take() {
            output.push(Segment::Event(Event::Cut {
                round: arrival.header.round,
                reason: reason.into(),
            }));
        }
    }

    /// Ends the unbroken stretch of samples, and with it any frame in progress.
    fn break_off(&mut self, reason: &str, output: &mut Vec<Segment>) {
        self.array.flush(&mut self.buffer);
        self.advance(Until::Gap, output);
        self.cut(reason, output);
        self.last_beacon = None;
        self.history.last_frame = None;
    }
}

impl Stage for UplinkSync {
    type Input = Chunk;
    type Output = Segment;

    fn process(&mut self, chunk: Chunk, output: &mut Vec<Segment>) -> Result<()> {
        if chunk.start != self.array.end() {
            let reason = chunk
                .gap_reason
                .as_deref()
                .unwrap_or(if chunk.samples.is_empty() {
                    ENDED
                } else {
                    MISSING
                });
            self.break_off(reason, output);
            output.extend(
                chunk
                    .gap_reason
                    .clone()
                    .map(|reason| Segment::Event(Event::Gap(reason))),
            );
            self.acquisition.restart_at(chunk.start);
        }
        self.take_in(chunk.start, chunk.samples, output);
        if let Some(round) = chunk.closes_round {
            if self.held.is_some() {
                self.catch_up(Until::RoundEnd, output);
            }
            self.networks.reach_round(round);
            output.push(Segment::Event(Event::Closed(round)));
        }
        Ok(())
    }

    fn finish(&mut self, output: &mut Vec<Segment>) -> Result<()> {
        self.break_off(ENDED, output);
        output.extend(self.array.last_word().map(Segment::Event));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};
    use crate::waveform::beacon::{BeaconModulator, Grant, Lock, Slot};
    use crate::waveform::device::Device;
    use crate::waveform::format::tests::header;

    const TURNAROUND: usize = 10_240;

    /// The round, start and lateness of each frame that is found among beacons and frames, given by round and start.
    fn arrivals(
        beacons: &[(u32, i64)],
        frames: &[(u32, i64)],
        chunk_samples: usize,
    ) -> Vec<(u32, i64, i64)> {
        let mut rng = seeded(&[31]);
        let mut air: Vec<Complex32> = (0..40_000)
            .map(|_| complex_normal(&mut rng) * 0.01)
            .collect();
        let mut add = |start: i64, samples: Vec<Complex32>| {
            air[start as usize..]
                .iter_mut()
                .zip(samples)
                .for_each(|(sum, own)| *sum += own)
        };
        for &(round, start_sample) in beacons {
            add(
                start_sample,
                BeaconModulator::default()
                    .beacon(Slot {
                        header: header(round, TURNAROUND),
                        start_sample,
                    })
                    .samples,
            );
        }
        for &(round, start) in frames {
            let grant = Grant {
                header: header(round, TURNAROUND),
                lock: Lock::exact(start),
            };
            let (_, frame) = Device::new(None, 1)
                .transmit(&grant, vec![0.5; 48])
                .unwrap();
            add(frame.start_sample, frame.samples);
        }
        let chunks = (0..)
            .step_by(chunk_samples)
            .zip(air.chunks(chunk_samples))
            .map(|(start, samples)| Chunk::new(start, samples.to_vec()));
        let segments = UplinkSync::new(1)
            .process_to_end(chunks.collect())
            .unwrap()
            .into_iter();
        let arrivals = segments.filter_map(|segment| {
            if let Segment::Opening { arrival, .. } = segment {
                Some(arrival)
            } else {
                None
            }
        });
        arrivals
            .map(|arrival| {
                (
                    arrival.header.round,
                    arrival.start_sample,
                    arrival.lateness_samples,
                )
            })
            .collect()
    }

    #[test]
    fn frames_are_found_to_the_sample_however_the_samples_are_chunked() {
        for chunk_samples in [37, 500, 40_000] {
            assert_eq!(
                arrivals(&[], &[(4, 777), (5, 5777)], chunk_samples),
                [(4, 777, 0), (5, 5777, 0)]
            );
        }
    }

    #[test]
    fn the_frame_that_the_beacon_appointed_takes_the_place_of_an_early_one() {
        let found = arrivals(&[(0, 1000)], &[(0, 10_340), (0, 11_240), (0, 11_240)], 500);
        assert_eq!(found.last(), Some(&(0, 11_240, 0)));
        assert_eq!(
            arrivals(&[(0, 1000)], &[(0, 10_340)], 500),
            [(0, 10_340, -900)]
        );
    }

    #[test]
    fn a_frame_is_timed_against_its_beacon_and_a_straggler_is_left_out() {
        assert_eq!(
            arrivals(&[(0, 1000)], &[(0, 9000), (0, 15_000)], 500),
            [(0, 9000, -2240)]
        );
        assert_eq!(
            arrivals(&[(0, 1000), (1, 17_000)], &[(0, 19_000), (1, 27_240)], 500),
            [(1, 27_240, 0)]
        );
        let [(0, 19_000, lateness)] = arrivals(&[(5, 1000)], &[(0, 19_000)], 500)[..] else {
            panic!("the frame was not found");
        };
        assert!(lateness > 18_000);
    }
}
