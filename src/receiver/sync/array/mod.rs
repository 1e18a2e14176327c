//! Makes the antennas agree before the sync sees them: it shifts one that lags, conjugates one that is mirrored,
//! and silences one that cannot be mended.
//!
//! Every preamble gets a [`glance`](mod@glance). Where that shows a difference, the frame is held back for an
//! [`Examination`], and searched for again if that changes the correction.

pub mod compare;
mod examine;
pub mod fault;
mod glance;
mod trial;

use std::ops::Range;

use num_complex::Complex32;

use self::examine::{Examination, compared_samples};
use self::fault::Faults;
use self::glance::{Glance, Oddities, glance};
use super::events::{Arrival, Event};
use crate::dsp::sample_buffer::SampleBuffer;
use crate::receiver::MANY_ANTENNAS;
use crate::receiver::demodulation::ofdm_demodulator::OfdmDemodulator;
use crate::waveform::preamble::PREAMBLE_SAMPLES;

/// How far before a frame, and how far after it, an antenna's own is looked for. The sync finds the earliest.
const LEAD_SAMPLES: i64 = 1024;
const MAX_LAG_SAMPLES: i64 = 8192;
/// Each examination that changes nothing doubles the frames until the next, up to so many.
const MAX_PATIENCE_FRAMES: u32 = 16;

/// One frame's echoes or fades can mislead. So a fault is corrected at once, but named only when so many have shown it.
const CONFIRMING_FRAMES: u32 = 3;

#[derive(Clone)]
pub struct Array {
    /// The samples as they came.
    raw: SampleBuffer,
    faults: Faults,
    /// The examination that is waiting for its samples.
    due: Option<Due>,
    examinations: u32,
    /// For each antenna, how many of those in a row have given its correction.
    agreeing: Vec<u32>,
    /// No frame that starts before this is examined, so a search that is repeated gets on.
    examined_until: i64,
    patience_frames: u32,
    frames_since: u32,
    /// Of the last frame that had a glance.
    oddities: Oddities,
}

#[derive(Clone)]
struct Due {
    window: Range<i64>,
    arrival: Option<Arrival>,
    glances: Vec<Glance>,
}

pub enum Outcome {
    /// More samples are needed.
    Waiting,
    Unchanged,
    /// The samples have been corrected anew, and the frame starts after this one.
    SearchAgainFrom(i64),
}

impl Array {
    pub fn new(antennas: usize) -> Self {
        Self {
            raw: SampleBuffer::new(antennas),
            faults: Faults::default(),
            due: None,
            examinations: 0,
            agreeing: vec![0; antennas.min(MANY_ANTENNAS)],
            examined_until: i64::MIN,
            patience_frames: 0,
            frames_since: 0,
            oddities: Oddities::default(),
        }
    }

    pub fn is_sound(&self) -> bool {
        self.faults.is_empty()
    }

    /// The next sample that is expected.
    pub fn end(&self) -> i64 {
        self.raw.end()
    }

    /// On a larger array one antenna matters little, and looking at all would hold up the sync.
    fn is_checked(&self) -> bool {
        (2..=MANY_ANTENNAS).contains(&self.raw.antennas())
    }

    /// Takes in samples, and brings `corrected` as far as the latest antenna allows.
    pub fn push(&mut self, start: i64, samples: Vec<Complex32>, corrected: &mut SampleBuffer) {
        if start != self.raw.end() {
            self.examined_until = i64::MIN;
            corrected.push(start, Vec::new());
        }
        self.raw.push(start, samples);
        self.correct_until(self.raw.end() - self.faults.lags()[1], corrected);
    }

    /// Before a gap: antennas that lag end in zeros. Lost samples may also have moved them.
    pub fn flush(&mut self, corrected: &mut SampleBuffer) {
        self.correct_until(self.raw.end(), corrected);
        self.patience_frames = 0;
    }

    fn correct_until(&self, end: i64, corrected: &mut SampleBuffer) {
        if self.is_sound() {
            return corrected.clone_from(&self.raw);
        }
        let start = corrected.end();
        let antennas = self.raw.antennas();
        let mut samples = vec![Complex32::ZERO; (end - start).max(0) as usize * antennas];
        for antenna in (0..antennas).filter(|&own| !self.faults.is_left_out(own)) {
            let lag = self.faults.lag_samples(antenna);
            let is_mirrored = self.faults.is_mirrored(antenna);
            let missing = (self.raw.start() - (start + lag)).max(0) as usize;
            let instants = samples.chunks_exact_mut(antennas).skip(missing);
            for (instant, sample) in
                instants.zip(self.raw.of_antenna(antenna, start + lag..end + lag))
            {
                instant[antenna] = if is_mirrored { sample.conj() } else { sample };
            }
        }
        corrected.push(start, samples);
    }

    pub fn discard_before(&mut self, sample: i64, corrected: &mut SampleBuffer) {
        let sample = self
            .due
            .as_ref()
            .map_or(sample, |due| sample.min(due.window.start));
        let lead = if self.is_checked() { LEAD_SAMPLES } else { 0 };
        self.raw
            .discard_before(sample - lead + self.faults.lags()[0]);
        corrected.discard_before(sample);
    }

    /// Decides whether to examine a frame that starts near `start_sample`. It has no `arrival` if its header is unreadable.
    pub fn consider(
        &mut self,
        ofdm_demodulator: &mut OfdmDemodulator,
        dc_offsets: &[Complex32],
        start_sample: i64,
        arrival: Option<Arrival>,
    ) {
        if !self.is_checked() || start_sample < self.examined_until {
            return;
        }
        self.frames_since = self.frames_since.saturating_add(1);
        if self.frames_since < self.patience_frames {
            return;
        }
        let glances =
            arrival.map(|arrival| glance(ofdm_demodulator, &self.raw, dc_offsets, &arrival));
        let glances = glances.unwrap_or_default();
        let earlier = std::mem::replace(&mut self.oddities, Oddities::of(&glances));
        let is_odd = (self.oddities.gross | self.oddities.any & earlier.any) != 0;
        // A copy shows in no glance, and is there from the start.
        if self.examinations == 0 || !self.is_sound() || arrival.is_none() || is_odd {
            let is_near = !glances.iter().any(Glance::is_missing);
            let end = match arrival.filter(|_| is_near) {
                Some(arrival) => compared_samples(&arrival.header.format),
                None => MAX_LAG_SAMPLES + 2 * LEAD_SAMPLES,
            };
            self.due = Some(Due {
                window: start_sample - LEAD_SAMPLES + self.faults.lags()[0]..start_sample + end,
                arrival,
                glances,
            });
        }
    }

    /// Runs the examination that is due, if its samples are there or it `cannot_wait`.
    pub fn examine(
        &mut self,
        cannot_wait: bool,
        corrected: &mut SampleBuffer,
        events: &mut Vec<Event>,
    ) -> Outcome {
        let end = self.raw.end();
        let Some(due) = self.due.take_if(|due| cannot_wait || due.window.end <= end) else {
            return if self.due.is_some() {
                Outcome::Waiting
            } else {
                Outcome::Unchanged
            };
        };
        let examination = Examination {
            samples: &self.raw,
            window: due.window.start.max(self.raw.start())..due.window.end.min(end),
            arrival: due.arrival,
            glances: due.glances,
            earlier: &self.faults,
        };
        let found = examination.run();
        self.frames_since = 0;
        self.patience_frames = (2 * self.patience_frames).clamp(1, MAX_PATIENCE_FRAMES);
        let Some((faults, start_sample)) = found else {
            return Outcome::Unchanged;
        };
        self.examinations = self.examinations.saturating_add(1);
        let held_start = due.arrival.map_or(start_sample, |own| own.start_sample);
        self.examined_until = start_sample.max(held_start) + PREAMBLE_SAMPLES as i64;
        let earlier = std::mem::replace(&mut self.faults, faults);
        let mut is_unchanged = true;
        for (antenna, agreeing) in self.agreeing.iter_mut().enumerate() {
            let is_same = self.faults.corrects_like(&earlier, antenna);
            *agreeing = if is_same {
                agreeing.saturating_add(1)
            } else {
                1
            };
            is_unchanged &= is_same;
        }
        if !(earlier.is_empty() && self.is_sound()) {
            events.push(self.event(CONFIRMING_FRAMES));
        }
        if is_unchanged {
            return Outcome::Unchanged;
        }
        self.patience_frames = 0;
        *corrected = SampleBuffer::of(self.raw.antennas(), self.raw.start(), Vec::new());
        let lag = if cannot_wait {
            0
        } else {
            self.faults.lags()[1]
        };
        self.correct_until(end - lag, corrected);
        Outcome::SearchAgainFrom((start_sample - LEAD_SAMPLES).max(corrected.start()))
    }

    /// A short capture ends before its faults have been confirmed.
    pub fn last_word(&self) -> Option<Event> {
        (!self.is_sound()).then(|| self.event(self.examinations.min(CONFIRMING_FRAMES)))
    }

    fn event(&self, confirming_frames: u32) -> Event {
        let confirmed = self
            .faults
            .0
            .iter()
            .filter(|(antenna, _)| self.agreeing[*antenna] >= confirming_frames);
        Event::Antennas {
            confirmed: Faults(confirmed.copied().collect()),
            corrected: self.faults.clone(),
        }
    }
}
