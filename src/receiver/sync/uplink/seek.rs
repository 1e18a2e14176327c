//! Skips a stored frame's samples by a seek, so that the core which decodes them is the first to read them.
//!
//! The sync searches inside a frame only to notice missing samples. If the next round's frame comes
//! where it is due, none are missing. If it does not, the seek is undone.

use std::sync::Arc;

use super::{FrameInProgress, History, Segment, Unread, UplinkSync, stretch_of};
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::stream::{Store, chunk_samples, spare_buffer};
use crate::receiver::sync::acquisition;
use crate::receiver::sync::array::Array;
use crate::receiver::sync::events::Arrival;
use crate::receiver::sync::networks::Networks;
use crate::receiver::sync::schmidl_cox::HOP;
use crate::waveform::ofdm::{PREFIX, SYMBOL};
use crate::waveform::preamble::{PREAMBLE_SAMPLES, frame_samples};

/// Devices arrive anywhere within the prefix, so the first of them wanders by as much.
const JITTER_SAMPLES: i64 = PREFIX as i64;
/// The search needs this much of a frame's end to go on as if it had read it all: the metric's four hops, and one.
const RUN_UP_SAMPLES: i64 = 5 * HOP;
/// How far past a frame's start it has been found: by the first search, and by the second (1½ of its windows).
const FOUND_WITHIN_SAMPLES: [i64; 2] = [14 * HOP, 48 * HOP];
/// A seek that is undone reads the period twice, so it is tried only if it skips a quarter of that. A heuristic.
const MIN_SHARE_ONE_IN: i64 = 4;

/// The spacing of the latest frames.
#[derive(Clone, Copy, Default)]
pub enum FramePeriod {
    #[default]
    Unknown,
    /// In samples: the first period, or one within the jitter of the period before it.
    Steady(i64),
    /// Not to be relied on until it comes again.
    Unsteady(i64),
}

impl FramePeriod {
    pub fn add(&mut self, period: i64) {
        *self = match *self {
            Self::Steady(earlier) | Self::Unsteady(earlier)
                if (period - earlier).abs() > JITTER_SAMPLES =>
            {
                Self::Unsteady(period)
            }
            _ => Self::Steady(period),
        };
    }

    pub fn steady(self) -> Option<i64> {
        match self {
            Self::Steady(period) => Some(period),
            Self::Unknown | Self::Unsteady(_) => None,
        }
    }
}

/// All that a seek changes in the sync.
struct Checkpoint {
    array: Array,
    buffer: SampleBuffer,
    acquisition: acquisition::State,
    frame: Option<FrameInProgress>,
    last_beacon: Option<Arrival>,
    history: History,
    earlier_history: History,
    networks: Networks,
}

impl UplinkSync {
    /// Passes the rest of the frame in progress unread, and finds the next. `store` must go on from the
    /// samples so far. Returns the next sample that is wanted, or `None` if all is as it was.
    pub fn seek(&mut self, store: &Arc<dyn Store>, output: &mut Vec<Segment>) -> Option<i64> {
        let FrameInProgress {
            arrival,
            next_segment,
        } = self.frame?;
        let period = self.history.period.steady()?;
        let start = arrival.start_sample;
        let format = arrival.header.format;
        let end = start + frame_samples(&format) as i64;
        let due = start + period;
        // The search keeps its hops where they would have been.
        let first_hop = start + (PREAMBLE_SAMPLES - SYMBOL) as i64;
        let skipped = self.buffer.end()..first_hop + (end - RUN_UP_SAMPLES - first_hop) / HOP * HOP;
        let is_stored = [
            stretch_of(&arrival, next_segment).start,
            due + FOUND_WITHIN_SAMPLES[0],
        ]
        .iter()
        .all(|sample| store.extent().contains(sample));
        let is_worth_it = (skipped.end - skipped.start) * MIN_SHARE_ONE_IN >= period;
        // The workers would read the samples without the antennas' correction.
        if due < end || !is_stored || !is_worth_it || !self.array.is_sound() {
            return None;
        }
        let checkpoint = self.checkpoint();
        let earlier_segments = output.len();
        self.frame = None;
        output.extend((next_segment..=format.blocks()).map(|index| {
            let dc_offsets = self.acquisition.dc_offsets();
            Segment::Unread(Unread {
                arrival,
                index,
                dc_offsets: if index == 0 { dc_offsets } else { &[] }.to_vec(),
                store: store.clone(),
                skipped: skipped.clone(),
            })
        }));
        self.acquisition.pass_frame(skipped.end, end);
        self.expect_next(&arrival);
        self.array.push(skipped.end, Vec::new(), &mut self.buffer);
        let next = self.find_next(store.as_ref(), due, output);
        if self.array.is_sound()
            && next.is_some_and(|next| {
                (next.start_sample - due).abs() <= JITTER_SAMPLES
                    && next.header.round == arrival.header.round.wrapping_add(1)
            })
        {
            return Some(self.buffer.end());
        }
        output.truncate(earlier_segments);
        self.restore(checkpoint);
        // So that this frame is not tried again.
        self.history.period = FramePeriod::Unsteady(period);
        None
    }

    fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            array: self.array.clone(),
            buffer: self.buffer.clone(),
            acquisition: self.acquisition.mark(),
            frame: self.frame,
            last_beacon: self.last_beacon,
            history: self.history,
            earlier_history: self.earlier_history,
            networks: self.networks.clone(),
        }
    }

    fn restore(&mut self, checkpoint: Checkpoint) {
        self.array = checkpoint.array;
        self.held = None;
        self.buffer = checkpoint.buffer;
        self.acquisition.return_to(checkpoint.acquisition);
        self.frame = checkpoint.frame;
        self.last_beacon = checkpoint.last_beacon;
        self.history = checkpoint.history;
        self.earlier_history = checkpoint.earlier_history;
        self.networks = checkpoint.networks;
    }

    /// Reads on to the frame that is `due`. Any flaw in the samples gives `None`: reading them in turn will report it.
    fn find_next(
        &mut self,
        store: &dyn Store,
        due: i64,
        output: &mut Vec<Segment>,
    ) -> Option<Arrival> {
        let antennas = store.antennas();
        for reach in FOUND_WITHIN_SAMPLES {
            let end = (due + reach).min(store.extent().end);
            while self.frame.is_none() && self.array.end() < end {
                let start = self.array.end();
                let count = chunk_samples(antennas).min((end - start) as usize);
                let mut samples = spare_buffer(count * antennas);
                if !store.read(start, &mut samples, 0..0).ok()? {
                    return None;
                }
                self.take_in(start, samples, output);
            }
        }
        self.frame.map(|frame| frame.arrival)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_period_is_steady_while_it_stays_within_the_jitter_of_the_one_before() {
        let mut period = FramePeriod::default();
        assert_eq!(period.steady(), None);
        let steady = [5000, 5016, 5033, 5033].map(|samples| {
            period.add(samples);
            period.steady()
        });
        assert_eq!(steady, [Some(5000), Some(5016), None, Some(5033)]);
    }
}
