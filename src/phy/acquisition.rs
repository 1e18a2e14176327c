//! The search for frames in air that may be disturbed.
//!
//! The plain search runs all the time. Where something was on the air and it found no frame, that
//! window is searched again, with its tones cancelled and its strong directions weighted down.

use nalgebra::{Cholesky, DMatrix, Dyn};
use num_complex::Complex32;

use super::FEW_ANTENNAS;
use super::activity::Activity;
use super::dc_offsets::means;
use super::events::Unreadable;
use super::preamble::Link;
use super::preamble_detector::{Finding, PreambleDetector};
use super::tones::ToneCanceller;
use crate::dsp::interleaved::{add_source, centred, sum_over_time, total_energy};
use crate::dsp::sample_buffer::SampleBuffer;

/// Windows overlap by more than a preamble and the hops that the search needs around it.
const WINDOW_SAMPLES: i64 = 2048;
const WINDOW_STEP: i64 = WINDOW_SAMPLES / 2;
/// How far before the first sign of activity a window starts.
const LEAD_SAMPLES: i64 = 384;
/// Directions 17 dB below the mean are mostly noise, and are not raised.
const LOADING: f32 = 0.02;
/// Short enough to lie inside a burst of interference, and long enough to show its direction.
const STRETCH_SAMPLES: usize = 128;

pub struct Acquisition {
    state: State,
    second_detector: PreambleDetector,
    canceller: ToneCanceller,
}

/// Where a search stands.
#[derive(Clone)]
pub struct State {
    detector: PreambleDetector,
    activity: Activity,
    /// The latest hop, outside any known frame, that held something new.
    last_activity: Option<i64>,
    /// The start of the next window to search again.
    window: Option<i64>,
    /// Held back until the second search has failed too.
    unreadable: Option<Unreadable>,
    /// No frame that is still to be found starts before this.
    earliest_start: i64,
    /// The start of a window on the frame that is expected next. It goes ahead of any earlier ones.
    expected_window: i64,
}

impl State {
    fn pass_window(&mut self, start: i64) {
        self.expected_window = i64::MIN;
        if self.window == Some(start) {
            self.window =
                Some(start + WINDOW_STEP).filter(|&next| self.last_activity >= Some(next));
        }
    }

    /// What was held back, unless a window that was put off is still to come.
    fn give_up(&mut self) -> Option<Finding> {
        let is_behind = self
            .window
            .is_some_and(|start| start + WINDOW_SAMPLES <= self.detector.reach());
        self.unreadable
            .take_if(|_| !is_behind)
            .map(Finding::Unreadable)
    }
}

impl Default for Acquisition {
    fn default() -> Self {
        let [detector, second_detector] = [Link::Uplink; 2].map(PreambleDetector::new);
        let state = State {
            detector,
            activity: Activity::default(),
            last_activity: None,
            window: None,
            unreadable: None,
            earliest_start: i64::MIN,
            expected_window: i64::MIN,
        };
        Self {
            state,
            second_detector,
            canceller: ToneCanceller::default(),
        }
    }
}

impl Acquisition {
    /// Starts afresh, as after a gap.
    pub fn restart_at(&mut self, sample: i64) {
        self.state.detector.restart_at(sample);
        self.state.window = None;
        self.state.earliest_start = sample;
        self.state.last_activity = None;
        self.state.expected_window = i64::MIN;
    }

    /// Puts off the second search, which a frame that is found at `sample` makes needless.
    pub fn expect_frame_at(&mut self, sample: i64) {
        self.state.expected_window = sample - LEAD_SAMPLES;
    }

    /// Goes on from `sample`, inside a frame that lasts until `end`.
    pub fn pass_frame(&mut self, sample: i64, end: i64) {
        self.restart_at(sample);
        self.state.detector.expect_traffic_until(end);
        self.state.unreadable = None;
    }

    /// Where the search stands, for a seek that has to be taken back.
    pub fn mark(&self) -> State {
        self.state.clone()
    }

    pub fn return_to(&mut self, mark: State) {
        self.state = mark;
    }

    pub fn dc_offsets(&self) -> &[Complex32] {
        self.state.detector.dc_offsets()
    }

    pub fn oldest_needed(&self) -> i64 {
        self.state
            .window
            .unwrap_or(i64::MAX)
            .min(self.state.detector.oldest_needed() - LEAD_SAMPLES)
    }

    /// Searches as far as a header would still end before `limit`. With `is_last`, no more samples will follow.
    pub fn search(&mut self, buffer: &SampleBuffer, limit: i64, is_last: bool) -> Option<Finding> {
        loop {
            let next = self
                .state
                .window
                .map(|start| start.max(self.state.expected_window));
            let is_due =
                next.is_some_and(|start| start + WINDOW_SAMPLES <= self.state.detector.reach());
            if is_due || !self.state.detector.advance(buffer, limit) {
                let is_ending = is_last && limit >= buffer.end();
                let start = next.filter(|start| {
                    is_ending || (is_due && start + WINDOW_SAMPLES <= limit.min(buffer.end()))
                })?;
                self.state.pass_window(start);
                match self
                    .search_again(buffer, start)
                    .or_else(|| self.state.give_up())
                {
                    None => continue,
                    finding => return finding,
                }
            }
            let finding = self.state.detector.examine_newest(buffer);
            let active = self.state.detector.newest_hop();
            let is_damaged = matches!(finding, Some(Finding::Unreadable(Unreadable::Damaged)));
            // Activity that the open window covers changes nothing.
            if self
                .state
                .window
                .is_none_or(|start| active >= start + WINDOW_STEP)
                && let Some(repetition) = self.state.detector.idle_repetition()
                && (self.state.activity.observe(buffer, repetition) || is_damaged)
            {
                self.state.last_activity = Some(active);
                self.state
                    .window
                    .get_or_insert((active - LEAD_SAMPLES).max(self.state.earliest_start));
            }
            match finding {
                Some(_) if is_damaged && self.state.window.is_some() => {
                    self.state.unreadable = Some(Unreadable::Damaged)
                }
                Some(finding) => return Some(finding),
                None => {}
            }
        }
    }

    fn search_again(&mut self, buffer: &SampleBuffer, start: i64) -> Option<Finding> {
        let start = start.max(buffer.start());
        let count = usize::try_from(WINDOW_SAMPLES.min(buffer.end() - start))
            .ok()
            .filter(|&count| count >= 512)?
            / 4
            * 4;
        let all = buffer.antennas();
        let step = buffer.antennas().div_ceil(FEW_ANTENNAS);
        let antennas = all.div_ceil(step);
        let mut samples = buffer.slice(start, count);
        if step > 1 {
            let instants = samples.chunks_exact(all);
            samples = instants
                .flat_map(|instant| instant.iter().step_by(step))
                .copied()
                .collect();
        }
        let peak = samples
            .iter()
            .fold(f32::MIN_POSITIVE, |peak, sample| peak.max(sample.re.abs()));
        let samples = centred(&samples, &means(&samples, antennas), peak.recip());
        let mut cleaned = samples.clone();
        let has_tones = !self.canceller.cancel(&mut cleaned, antennas).is_empty();
        let quietest = stretches(&cleaned, antennas).fold(f32::MAX, |least, own| least.min(own.0));
        let scale = f64::from(peak).powi(2) * all as f64 / (STRETCH_SAMPLES * antennas) as f64;
        self.state.activity.calibrate(f64::from(quietest) * scale);
        if has_tones && let found @ Some(_) = self.search_in(start, cleaned.clone(), antennas) {
            return found;
        }
        // A hopping tone, or a short burst with a line spectrum such as Wi-Fi's preamble, is only smeared by the canceller.
        let found = self.search_nulled(start, &samples, antennas);
        found.or_else(|| has_tones.then(|| self.search_nulled(start, &cleaned, antennas))?)
    }

    /// With R⁻¹ of a stretch that is likely to hold the interferer and little else: the quietest for one that
    /// is on throughout, and the loudest for a burst.
    fn search_nulled(
        &mut self,
        start: i64,
        samples: &[Complex32],
        antennas: usize,
    ) -> Option<Finding> {
        let by_energy = |a: &(f32, _), b: &(f32, _)| a.0.total_cmp(&b.0);
        let quietest = stretches(samples, antennas).min_by(by_energy)?.1;
        let loudest = stretches(samples, antennas).max_by(by_energy)?.1;
        [quietest, loudest].into_iter().find_map(|stretch| {
            let matrix = covariance(stretch, antennas)?.inverse();
            self.search_in(start, mixed(samples, &matrix), antennas)
        })
    }

    fn search_in(
        &mut self,
        start: i64,
        samples: Vec<Complex32>,
        antennas: usize,
    ) -> Option<Finding> {
        let window = SampleBuffer::of(antennas, start, samples);
        self.second_detector.forget_and_restart_at(start);
        let mut findings = std::iter::from_fn(|| self.second_detector.search(&window, i64::MAX));
        findings.find(|finding| !matches!(finding, Finding::Unreadable(Unreadable::Damaged)))
    }
}

/// Each with its energy.
fn stretches(samples: &[Complex32], antennas: usize) -> impl Iterator<Item = (f32, &[Complex32])> {
    samples
        .chunks_exact(STRETCH_SAMPLES * antennas)
        .map(|stretch| (total_energy(stretch) as f32, stretch))
}

/// Between the antennas, loaded. `None` for one antenna, or silence.
fn covariance(samples: &[Complex32], antennas: usize) -> Option<Cholesky<Complex32, Dyn>> {
    let mut covariance = DMatrix::<Complex32>::zeros(antennas, antennas);
    for (antenna, column) in covariance
        .as_mut_slice()
        .chunks_exact_mut(antennas)
        .enumerate()
    {
        let own: Vec<Complex32> = one_antenna(samples, antennas, antenna)
            .map(Complex32::conj)
            .collect();
        sum_over_time(samples, &own, column);
    }
    let load = Some(LOADING * covariance.trace().re / antennas as f32)
        .filter(|load| load.is_normal() && antennas > 1)?;
    (covariance + DMatrix::from_diagonal_element(antennas, antennas, load.into())).cholesky()
}

/// Each instant's antennas times `matrix`.
fn mixed(samples: &[Complex32], matrix: &DMatrix<Complex32>) -> Vec<Complex32> {
    let antennas = matrix.nrows();
    let mut mixed = vec![Complex32::ZERO; samples.len()];
    for (antenna, column) in matrix.as_slice().chunks_exact(antennas).enumerate() {
        let own: Vec<Complex32> = one_antenna(samples, antennas, antenna).copied().collect();
        add_source(&mut mixed, &own, column);
    }
    mixed
}

fn one_antenna(
    samples: &[Complex32],
    antennas: usize,
    antenna: usize,
) -> impl Iterator<Item = &Complex32> {
    samples
        .chunks_exact(antennas)
        .map(move |instant| &instant[antenna])
}
