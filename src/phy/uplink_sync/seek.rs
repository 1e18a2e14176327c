//! Seeks over a stored frame, so that the core which decodes it is the first to read it.
//!
//! The sync searches inside a frame only to notice missing samples. If the next round's frame comes
//! where it is due, none are missing. If it does not, the seek is taken back.

use std::sync::Arc;

use super::{Segment, Unread, UplinkSync, stretch_of};
use crate::dsp::stream::{Store, chunk_samples, spare_buffer};
use crate::phy::events::Arrival;
use crate::phy::ofdm::{PREFIX, SYMBOL};
use crate::phy::preamble::{PREAMBLE_SAMPLES, frame_samples};
use crate::phy::schmidl_cox::HOP;

/// Devices arrive anywhere within the prefix, so the first of them wanders by as much.
const JITTER_SAMPLES: i64 = PREFIX as i64;
/// The search needs this much of a frame's end to go on as if it had read it all.
const RUN_UP_SAMPLES: i64 = 5 * HOP;
/// How far past a frame's start it has been found: by the plain search, and by the second.
const FOUND_WITHIN_SAMPLES: [i64; 2] = [14 * HOP, 48 * HOP];
/// A seek that is taken back reads the whole period twice. That is worth it for this share of it.
const MIN_SHARE_ONE_IN: i64 = 4;

/// The spacing of the latest frames.
#[derive(Clone, Copy, Default)]
pub struct FramePeriod {
    period_samples: Option<i64>,
    has_changed: bool,
}

impl FramePeriod {
    pub fn add(&mut self, period_samples: i64) {
        let earlier = self.period_samples.replace(period_samples);
        self.has_changed =
            earlier.is_some_and(|earlier| (period_samples - earlier).abs() > JITTER_SAMPLES);
    }

    pub fn steady_period(&self) -> Option<i64> {
        self.period_samples.filter(|_| !self.has_changed)
    }
}

impl UplinkSync {
    /// Passes the rest of the frame in progress unread, and finds the next. `store` must go on from the
    /// samples so far. Returns the next sample that is wanted, or `None` if all is as it was.
    pub fn seek(&mut self, store: &Arc<dyn Store>, output: &mut Vec<Segment>) -> Option<i64> {
        let (arrival, done) = self.frame?;
        let period = self.frame_period.steady_period()?;
        let start = arrival.start_sample;
        let format = arrival.header.format;
        let end = start + frame_samples(&format) as i64;
        let due = start + period;
        // The search keeps its hops where they would have been.
        let first_hop = start + (PREAMBLE_SAMPLES - SYMBOL) as i64;
        let skipped = self.buffer.end()..first_hop + (end - RUN_UP_SAMPLES - first_hop) / HOP * HOP;
        let is_stored = [
            stretch_of(&arrival, done).start,
            due + FOUND_WITHIN_SAMPLES[0],
        ]
        .iter()
        .all(|sample| store.extent().contains(sample));
        let is_worth_it = (skipped.end - skipped.start) * MIN_SHARE_ONE_IN >= period;
        if due < end || !is_stored || !is_worth_it {
            return None;
        }
        let search = self.acquisition.mark();
        let earlier_segments = output.len();
        let before = (
            self.buffer.clone(),
            self.frame.take(),
            self.last_beacon,
            self.last_frame,
            self.frame_period,
            self.before_last,
        );
        output.extend((done..=format.blocks()).map(|index| {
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
        self.buffer.push(skipped.end, Vec::new());
        let next = self.find_next(store.as_ref(), due, output);
        if next.is_some_and(|next| {
            (next.start_sample - due).abs() <= JITTER_SAMPLES
                && next.header.round == arrival.header.round.wrapping_add(1)
        }) {
            return Some(self.buffer.end());
        }
        output.truncate(earlier_segments);
        self.acquisition.return_to(search);
        (
            self.buffer,
            self.frame,
            self.last_beacon,
            self.last_frame,
            self.frame_period,
            self.before_last,
        ) = before;
        // So that this frame is not tried again.
        self.frame_period.has_changed = true;
        None
    }

    /// Any flaw in the samples gives `None`: reading them in turn will report it.
    fn find_next(
        &mut self,
        store: &dyn Store,
        due: i64,
        output: &mut Vec<Segment>,
    ) -> Option<Arrival> {
        let antennas = store.antennas();
        for reach in FOUND_WITHIN_SAMPLES {
            let end = (due + reach).min(store.extent().end);
            while self.frame.is_none() && self.buffer.end() < end {
                let start = self.buffer.end();
                let count = chunk_samples(antennas).min((end - start) as usize);
                let mut samples = spare_buffer(count * antennas);
                if !store.read(start, &mut samples, 0..0).ok()? {
                    return None;
                }
                self.take_in(start, samples, output);
            }
        }
        self.frame.map(|(arrival, _)| arrival)
    }
}
