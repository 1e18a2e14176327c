//! What a capture holds, for a user whose experiment did not go as planned.

use std::sync::{Arc, Mutex, PoisonError};

use serde_json::{Value, json};

use super::page::{SampleKind, SampleSurvey, State, SyncSurvey, View};
use crate::dsp::stream::Chunk;
use crate::flowgraph::chain::tap::Tap;
use crate::io::survey::diagnose::wrong_sign;
use crate::wording::SAMPLE_RATE;
use crate::{Replay, Result, Settings, Stop};

/// Of each of a recording's notes.
const MAX_NOTE_LETTERS: usize = 2000;

pub struct Inspection {
    pub view: View,
    datatype: String,
    samples: u64,
    notes: Vec<(&'static str, String)>,
}

/// A tap that shows each chunk to `survey`, and the way to get that back.
fn watching<S: Clone + Send + 'static>(
    survey: S,
    add: fn(&mut S, &Chunk),
) -> (Tap, impl FnOnce() -> S) {
    let survey = Arc::new(Mutex::new(survey));
    let own = survey.clone();
    let tap = Tap::new(move |chunk| {
        add(
            &mut own.lock().unwrap_or_else(PoisonError::into_inner),
            chunk,
        )
    });
    (tap, move || {
        survey
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    })
}

/// Replays the whole capture in constant memory. `started` gets the handles that cut that short,
/// and `interrupt` tells whether they were used.
pub fn inspect(
    replay: Replay,
    mut settings: Settings,
    progress: impl FnMut(u64) + Send + 'static,
    started: impl FnOnce(&[Stop]) -> Result<()>,
    interrupt: &Stop,
) -> Result<Inspection> {
    let capture = &replay.capture;
    let (antennas, length) = (capture.antennas(), capture.length());
    let global = capture.metadata.clone().unwrap_or_default().global;
    let notes = [
        ("description", global.description),
        ("author", global.author),
        ("hardware", global.hardware),
        ("recorder", global.recorder),
    ];
    let abridged =
        |(name, text): (_, Option<String>)| Some((name, format!("{:.MAX_NOTE_LETTERS$}", text?)));
    let notes = Vec::from_iter(notes.into_iter().filter_map(abridged));
    let datatype = String::from_iter(capture.datatype().map(|datatype| datatype.to_string()));
    let mut view = View {
        sample_rate_hz: capture.rate_hz.unwrap_or(settings.sample_rate),
        sample_kind: SampleKind::of(capture),
        misreading: capture.tracks().next().and_then(wrong_sign),
        state: State::Ended,
        ..View::default()
    };
    if view.sample_rate_hz < 0.999 * settings.sample_rate {
        tracing::warn!(
            "the capture is slower than the waveform's {} Hz, so its own rate was tried: pass {SAMPLE_RATE}",
            settings.sample_rate
        );
        settings.sample_rate = view.sample_rate_hz;
    }
    settings.histogram = true;

    let (recorded, survey) = watching(SampleSurvey::new(antennas), SampleSurvey::add);
    let (tuned, sync) = watching(
        SyncSurvey::new(antennas, settings.sample_rate),
        SyncSurvey::add,
    );
    let rounds = replay.run_watched(&settings, progress, recorded, tuned)?;
    started(&rounds.hurried_stop())?;
    for round in rounds {
        match round {
            Ok(round) => view.rounds.add(&round),
            Err(error) => view.state = State::Failed(error.to_string()),
        }
    }
    let survey = survey();
    let samples = survey.samples;
    if view.state == State::Ended && interrupt.is_requested() {
        view.state = State::Interrupted(length.map(|length| samples as f64 / length.max(1) as f64));
    }
    view.description.push(format!(
        "{antennas} antennas, {samples} samples of {datatype} at {} Hz: {:.3} s",
        view.sample_rate_hz,
        samples as f64 / view.sample_rate_hz
    ));
    let note = |(name, text): &(&str, String)| format!("{name}: {}", text.replace('\n', " "));
    view.description.extend(notes.iter().map(note));
    view.survey = Some(Arc::new(survey));
    view.sync = Some(Arc::new(sync()));
    Ok(Inspection {
        view,
        datatype,
        samples,
        notes,
    })
}

impl Inspection {
    /// The findings, and before them why they are partial if they are.
    pub fn advice(&self) -> Vec<String> {
        let state = &self.view.state;
        let partial = state.is_partial().then(|| state.sentence());
        Vec::from_iter(partial.into_iter().chain(self.view.findings()))
    }

    pub fn to_json(&self) -> Value {
        let capture = json!({
            "datatype": self.datatype,
            "sample_rate_hz": self.view.sample_rate_hz,
            "samples": self.samples,
            "partial": self.view.state.is_partial(),
            "notes": self.notes,
            "antennas": self.view.antennas(),
        });
        let rounds = &self.view.rounds;
        let parts = [
            capture,
            json!(rounds.summary),
            json!(rounds.interference),
            json!({ "advice": self.advice() }),
        ];
        Value::from_iter(
            parts
                .iter()
                .filter_map(Value::as_object)
                .flatten()
                .map(|(key, value)| (key, value.clone())),
        )
    }
}
