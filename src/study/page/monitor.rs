//! The latest of a run, in memory that does not grow. The run never waits for those who look.

use std::collections::VecDeque;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::dsp::stream::Chunk;
use crate::flowgraph::chain::tap::Tap;
use crate::study::inspect::{
    LatestAnswer, MAX_CHARTED, Reasons, SampleKind, SampleSurvey, abridged,
};
use crate::{Round, Summary};

const RECENT_ROUNDS: usize = 100;
/// Chunks past these are left out of the levels and the spectrum.
const WAITING_CHUNKS: usize = 64;
/// Levels are over a stretch that holds a frame and is at least this long, or else over the longest.
const MIN_STRETCH: Duration = Duration::from_millis(500);
const MAX_STRETCH: Duration = Duration::from_secs(3);

#[derive(Clone, Default)]
pub(super) struct View {
    pub sample_rate_hz: f64,
    pub sample_kind: SampleKind,
    /// The user's names for the first values, where they are known.
    pub names: Vec<String>,
    pub survey: Option<Arc<SampleSurvey>>,
    pub recent: VecDeque<Round>,
    pub latest_answer: Option<LatestAnswer>,
    pub summary: Summary,
    pub reasons: Reasons,
    /// The simulated devices' values that lay outside the range, over the whole run.
    pub clamped: usize,
    pub has_ended: bool,
}

#[derive(Clone, Default)]
pub struct Monitor(Arc<Mutex<View>>);

impl Monitor {
    fn lock(&self) -> MutexGuard<'_, View> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn view(&self) -> View {
        self.lock().clone()
    }

    pub fn name_values(&self, names: Vec<String>) {
        self.lock().names = names;
    }

    /// `summary` includes `round`.
    pub fn add(&self, round: &Round, summary: &Summary) {
        let answer = LatestAnswer::of(round);
        let round = abridged(round.clone(), MAX_CHARTED);
        let mut view = self.lock();
        view.latest_answer = answer.or(view.latest_answer.take());
        view.summary = summary.clone();
        view.clamped += round.clamped.unwrap_or(0);
        if let Some(reason) = &round.reason {
            view.reasons.add(reason);
        }
        if view.recent.len() == RECENT_ROUNDS {
            view.recent.pop_front();
        }
        view.recent.push_back(round);
    }

    pub fn end(&self) {
        self.lock().has_ended = true;
    }

    /// The samples are surveyed on a thread of their own.
    pub fn tap(&self, antennas: usize, sample_rate_hz: f64, kind: SampleKind) -> Tap {
        self.lock().sample_kind = kind;
        self.lock().sample_rate_hz = sample_rate_hz;
        let (sender, chunks) = mpsc::sync_channel(WAITING_CHUNKS);
        let monitor = self.clone();
        std::thread::spawn(move || while monitor.survey_a_stretch(antennas, &chunks) {});
        Tap::new(move |chunk| drop(sender.try_send(chunk.clone())))
    }

    /// Tells whether more samples may come.
    fn survey_a_stretch(&self, antennas: usize, chunks: &mpsc::Receiver<Chunk>) -> bool {
        let start = Instant::now();
        let rounds_before = self.lock().summary.rounds;
        // The first round to end may have been in the air before the stretch began.
        let holds_a_frame = || self.lock().summary.rounds > rounds_before + 1;
        let mut survey = SampleSurvey::new(antennas);
        let mut goes_on = true;
        while goes_on
            && start.elapsed() < MAX_STRETCH
            && !(start.elapsed() > MIN_STRETCH && holds_a_frame())
        {
            match chunks.recv_timeout(MIN_STRETCH) {
                Ok(chunk) => survey.add(&chunk),
                Err(RecvTimeoutError::Timeout) => break,
                Err(RecvTimeoutError::Disconnected) => goes_on = false,
            }
        }
        let is_a_scrap = !goes_on && !holds_a_frame() && self.lock().survey.is_some();
        if survey.samples > 0 && !is_a_scrap {
            self.lock().survey = Some(Arc::new(survey));
        }
        goes_on
    }
}
