//! What a capture holds, for a user whose experiment did not go as planned.

use std::sync::{Arc, Mutex, PoisonError};

use serde::Serialize;

use super::sample_kind::SampleKind;
use super::samples::{Antenna, SampleSurvey, SyncSurvey};
use super::tally::RoundTally;
use crate::dsp::median;
use crate::dsp::stream::Chunk;
use crate::flowgraph::chain::tap::Tap;
use crate::io::survey::diagnose::wrong_sign;
use crate::wording::{ANTENNAS, FORMAT, OFFSET, SAMPLE_RATE, SWAP_IQ};
use crate::{Replay, Result, Settings, Stop};

#[derive(Serialize)]
pub struct Inspection {
    pub datatype: String,
    pub sample_rate_hz: f64,
    pub samples: u64,
    /// The recording's own words about itself. They are data, and may be hostile.
    pub notes: Vec<(&'static str, String)>,
    pub antennas: Vec<Antenna>,
    #[serde(flatten)]
    pub rounds: RoundTally,
    pub advice: Vec<String>,
    #[serde(skip)]
    pub(super) waveform_rate_hz: f64,
    #[serde(skip)]
    pub(super) sample_kind: SampleKind,
    #[serde(skip)]
    pub(super) survey: SampleSurvey,
    #[serde(skip)]
    pub(super) sync: SyncSurvey,
}

/// Replays the whole capture in constant memory. `started` gets the handle that cuts that short.
pub fn inspect(
    replay: Replay,
    mut settings: Settings,
    progress: impl FnMut(u64) + Send + 'static,
    started: impl FnOnce(&[Stop]) -> Result<()>,
) -> Result<Inspection> {
    let capture = &replay.capture;
    let antennas = capture.antennas();
    let sample_rate_hz = capture.rate_hz.unwrap_or(settings.sample_rate);
    let global = capture.metadata.clone().unwrap_or_default().global;
    let notes = [
        ("description", global.description),
        ("author", global.author),
        ("hardware", global.hardware),
        ("recorder", global.recorder),
    ];
    let notes = notes
        .into_iter()
        .filter_map(|(name, text)| Some((name, text?.chars().take(2000).collect())))
        .collect();
    let datatype = capture
        .datatype()
        .map(|datatype| datatype.to_string())
        .unwrap_or_default();
    let sample_kind = SampleKind::of(capture);
    let mut advice = Vec::new();
    if sample_rate_hz < 0.999 * settings.sample_rate {
        advice.push(format!(
            "The capture is slower than the waveform's {} Hz, so its own rate was tried: pass {SAMPLE_RATE}.",
            settings.sample_rate
        ));
        settings.sample_rate = sample_rate_hz;
    }
    settings.histogram = true;
    let sign_advice = replay.capture.tracks().next().and_then(wrong_sign);

    let surveys = Arc::new((
        Mutex::new(SampleSurvey::new(antennas)),
        Mutex::new(SyncSurvey::new(antennas)),
    ));
    let recorded = surveys.clone();
    let tuned = surveys.clone();
    let watch_recorded = move |chunk: &Chunk| {
        recorded
            .0
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .add(chunk);
    };
    let rounds = replay.run_watched(
        &settings,
        progress,
        Tap::new(watch_recorded),
        Tap::new(move |chunk| {
            tuned
                .1
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .add(chunk)
        }),
    )?;
    started(&rounds.hurried_stop())?;
    let mut tally = RoundTally::default();
    for round in rounds {
        match round {
            Ok(round) => tally.add(round),
            Err(error) => advice.push(format!("The replay ended in an error: {error}.")),
        }
    }
    let survey = std::mem::replace(
        &mut *surveys.0.lock().unwrap_or_else(PoisonError::into_inner),
        SampleSurvey::new(1),
    );
    let sync = std::mem::replace(
        &mut *surveys.1.lock().unwrap_or_else(PoisonError::into_inner),
        SyncSurvey::new(1),
    );
    let antennas = survey.antennas();
    match sign_advice {
        Some(sign_advice) => advice.push(format!("Check the sample type: {sign_advice}.")),
        None => advice.extend(advise_on_antennas(&antennas)),
    }
    advice.extend(tally.interference.describe(tally.summary.rounds));
    advice.extend(
        tally.reasons.iter().map(|(reason, count)| {
            format!("{count} of {} rounds: {reason}.", tally.summary.rounds)
        }),
    );
    if tally.summary.rounds == 0 {
        advice.push(
            if sync.is_repetitive() {
                format!("No round was found, but something repeats as a sync does: a beacon that no device answers, a tone, or \
                                 frames that are garbled. Check the devices, {SWAP_IQ} and {OFFSET}.")
            } else {
                format!("No round was found, and nothing looks like a sync. If the spectrum shows no signal, check the frequency, gains \
                               and cables. If it does, the signal should be 0.75 of {SAMPLE_RATE} wide; for raw IQ check {FORMAT} and {ANTENNAS}.")
            }
            .into(),
        );
    }
    Ok(Inspection {
        datatype,
        sample_rate_hz,
        samples: survey.samples,
        notes,
        antennas,
        rounds: tally,
        advice,
        waveform_rate_hz: settings.sample_rate,
        sample_kind,
        survey,
        sync,
    })
}

pub fn advise_on_antennas(antennas: &[Antenna]) -> Vec<String> {
    if antennas.is_empty() {
        return Vec::new();
    }
    let typical_db = median(
        &antennas
            .iter()
            .map(|antenna| antenna.power_dbfs.unwrap_or(-400.0) as f32)
            .collect::<Vec<_>>(),
    );
    let named = |has_fault: &dyn Fn(&Antenna) -> bool, advice: &str| {
        let numbers: Vec<String> = antennas
            .iter()
            .enumerate()
            .filter(|(_, antenna)| has_fault(antenna))
            .map(|(index, _)| index.to_string())
            .collect();
        (!numbers.is_empty()).then(|| format!("Antenna {}: {advice}.", numbers.join(", ")))
    };
    let is_dead = |antenna: &Antenna| {
        antenna
            .power_dbfs
            .is_none_or(|power_db| power_db < f64::from(typical_db) - 20.0)
    };
    let has_dc = |antenna: &Antenna| {
        antenna
            .dc_dbfs
            .zip(antenna.power_dbfs)
            .is_some_and(|(dc_db, power_db)| dc_db > power_db)
    };
    let faults = [
        named(
            &is_dead,
            "dead, or far weaker than the others; check the cable and the gain",
        ),
        named(&Antenna::is_clipping, "clipping; lower the receive gain"),
        named(
            &has_dc,
            &format!(
                "the DC offset is stronger than all the rest; check {FORMAT}, or raise the gain"
            ),
        ),
    ];
    faults.into_iter().flatten().collect()
}

impl std::fmt::Display for Inspection {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self {
            datatype,
            sample_rate_hz,
            samples,
            antennas,
            ..
        } = self;
        write!(
            formatter,
            "{} antennas, {samples} samples of {datatype} at {sample_rate_hz} Hz: {:.3} s",
            antennas.len(),
            *samples as f64 / sample_rate_hz
        )
    }
}
