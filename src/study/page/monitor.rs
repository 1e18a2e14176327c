//! The latest of a run, in memory that does not grow. The run never waits for those who look.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::sample_kind::SampleKind;
use super::samples::SampleSurvey;
use super::view::{State, View};
use crate::Round;
use crate::dsp::stream::Chunk;
use crate::flowgraph::chain::tap::Tap;

/// A run has stalled after this long without a round, and three times as long as the last one took.
const MIN_STALL: Duration = Duration::from_secs(3);
/// Chunks past these are left out of the levels and the spectrum.
const WAITING_CHUNKS: usize = 64;
/// Levels are over a stretch that holds a frame and is at least this long, or else over the longest.
const MIN_STRETCH: Duration = Duration::from_millis(500);
const MAX_STRETCH: Duration = Duration::from_secs(3);

struct Watched {
    view: View,
    /// When the last round came, or the run began.
    last_round: Instant,
    last_interval: Duration,
}

#[derive(Clone)]
pub struct Monitor {
    watched: Arc<Mutex<Watched>>,
    warnings: fn() -> Vec<String>,
}

impl Monitor {
    /// `warnings` gives those that have been logged so far.
    pub fn new(title: String, warnings: fn() -> Vec<String>) -> Self {
        let watched = Watched {
            view: View {
                title,
                ..View::default()
            },
            last_round: Instant::now(),
            last_interval: Duration::ZERO,
        };
        Self {
            watched: Arc::new(Mutex::new(watched)),
            warnings,
        }
    }

    fn lock(&self) -> MutexGuard<'_, Watched> {
        self.watched.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn view(&self) -> View {
        let warnings = (self.warnings)();
        let watched = self.lock();
        let mut view = View {
            warnings,
            ..watched.view.clone()
        };
        let silence = watched.last_round.elapsed();
        if view.state == State::Running
            && view.rounds.summary.rounds > 0
            && silence > MIN_STALL.max(3 * watched.last_interval)
        {
            view.state = State::Stalled(silence);
        }
        view
    }

    pub fn name_values(&self, names: Vec<String>) {
        self.lock().view.names = names;
    }

    pub fn add(&self, round: &Round) {
        let mut watched = self.lock();
        watched.view.rounds.add(round);
        watched.last_interval =
            std::mem::replace(&mut watched.last_round, Instant::now()).elapsed();
    }

    pub fn end(&self, state: State) {
        self.lock().view.state = state;
    }

    /// The samples are surveyed on a thread of their own.
    pub fn tap(&self, antennas: usize, sample_rate_hz: f64, kind: SampleKind) -> Tap {
        self.lock().view.sample_kind = kind;
        self.lock().view.sample_rate_hz = sample_rate_hz;
        let (sender, chunks) = mpsc::sync_channel(WAITING_CHUNKS);
        let monitor = self.clone();
        std::thread::spawn(move || while monitor.survey_a_stretch(antennas, &chunks) {});
        Tap::new(move |chunk| drop(sender.try_send(chunk.clone())))
    }

    /// Tells whether more samples may come.
    fn survey_a_stretch(&self, antennas: usize, chunks: &mpsc::Receiver<Chunk>) -> bool {
        let start = Instant::now();
        let rounds_before = self.lock().view.rounds.summary.rounds;
        // The first round to end may have been in the air before the stretch began.
        let holds_a_frame = || self.lock().view.rounds.summary.rounds > rounds_before + 1;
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
        let is_a_scrap = !goes_on && !holds_a_frame() && self.lock().view.survey.is_some();
        if survey.samples > 0 && !is_a_scrap {
            self.lock().view.survey = Some(Arc::new(survey));
        }
        goes_on
    }
}
