//! The receive chain on a recording.

use std::path::PathBuf;
use std::sync::Arc;

use futuresdr::prelude::{Flowgraph, connect};
use ndarray::ArrayView2;
use num_complex::Complex32;

use super::chain::tap::Tap;
use super::receive::{add_receive_chain, add_workers};
use super::runtime::batch_source::BatchSource;
use super::runtime::file_sync::FileSync;
use super::runtime::run::{Rounds, Running, Stop};
use super::runtime::source::Source;
use super::runtime::stage_block::StageBlock;
use crate::dsp::stream::Chunk;
use crate::error::check_range;
use crate::io::capture::{Capture, CaptureOptions, Reader};
use crate::io::config::{self, Layer};
use crate::io::survey::diagnose::{misreading, wrong_sign};
use crate::io::survey::tuning;
use crate::receiver::sync::networks::Follow;
use crate::receiver::sync::resampler::Resampler;
use crate::settings::SAMPLE_RATES_HZ;
use crate::waveform::centroids::Centroids;
use crate::wording::SAMPLE_RATE;
use crate::{Error, Result, Settings, Status};

/// Metadata that claims more rounds than fit at this length is not believed.
const MIN_ROUND_SAMPLES: u64 = 1000;

/// Decodes a recording. It finds the frames itself, and needs no beacon and no annotations.
pub struct Replay {
    pub(crate) capture: Capture,
}

impl Replay {
    /// Opens a recording in any form that `docs/files.md` lists, or a stream such as `tcp://127.0.0.1:5555`.
    /// Several paths are the antennas of one array or its parts in time, and `-` is standard input.
    pub fn open(
        paths: impl IntoIterator<Item = impl Into<PathBuf>>,
        options: &CaptureOptions,
    ) -> Result<Self> {
        Ok(Self {
            capture: Capture::open(
                &paths.into_iter().map(Into::into).collect::<Vec<_>>(),
                options,
            )?,
        })
    }

    /// Takes a copy of samples in memory, time × antennas.
    pub fn from_samples(samples: ArrayView2<Complex32>, options: &CaptureOptions) -> Result<Self> {
        Capture::of_samples(samples, options).map(|capture| Self { capture })
    }

    /// The settings that the recording was made with, where it stores them; else the defaults.
    pub fn settings(&self) -> Result<Settings> {
        Settings::from_layers(self.recorded_layer()?, [])
    }

    pub(crate) fn recorded_layer(&self) -> Result<Layer> {
        let mut layer = self
            .capture
            .metadata
            .as_ref()
            .map(|metadata| metadata.global.settings.clone())
            .unwrap_or_default();
        let known = Settings::RECORDED_KEYS;
        layer.retain(|key, _| known.contains(&key.as_str()));
        let checked = config::from_layer::<Settings>(layer.clone()).and_then(Settings::checked);
        checked.map(|_| layer).map_err(|cause| {
            Error::failure(format!(
                "the recording's aircomp:settings are damaged: {cause}"
            ))
        })
    }

    /// Settles how many antennas there are, which takes a look at the frames.
    pub(crate) fn arrange(&mut self, settings: &Settings) -> Result<()> {
        check_range(SAMPLE_RATE.name(), settings.sample_rate, SAMPLE_RATES_HZ)?;
        crate::io::survey::arrange::arrange(&mut self.capture, settings.sample_rate)
    }

    /// Starts the flowgraph.
    pub fn run(self, settings: &Settings) -> Result<Rounds> {
        self.run_watched(settings, |_| {}, Tap::default(), Tap::default())
    }

    /// `progress` is told how many samples have been passed. `recorded` sees each chunk as it is read, and
    /// `tuned` sees it at the waveform's rate and centre.
    pub(crate) fn run_watched(
        mut self,
        settings: &Settings,
        mut progress: impl FnMut(u64) + Send + 'static,
        mut recorded: Tap,
        tuned: Tap,
    ) -> Result<Rounds> {
        self.arrange(settings)?;
        let capture = self.capture;
        let mut settings = settings.clone();
        let global = capture.metadata.as_ref().map(|metadata| &metadata.global);
        if let Some(points) = global.and_then(|global| global.centroids.clone()) {
            let centroids = Centroids::new(points).map_err(|cause| {
                Error::failure(format!("the recording's aircomp:centroids: {cause}"))
            })?;
            settings.held_centroids = Some(Arc::new(centroids));
        }
        settings.roster = global
            .and_then(|global| global.roster.clone())
            .unwrap_or_default();
        let settings = settings.checked()?;
        let follow = Follow::named(settings.network);
        let rounds = global.and_then(|global| global.rounds).filter(|&rounds| {
            u64::from(rounds) <= capture.length().unwrap_or(0) / MIN_ROUND_SAMPLES
        });
        let antennas = capture.antennas();
        let mut tuning = tuning::stated(&capture, settings.sample_rate)?;
        let stop = Stop(capture.stop.clone());
        let swap_iq = capture.options.swap_iq;
        let mut first_track = capture
            .tracks()
            .next()
            .filter(|track| track.length().is_some())
            .cloned();
        let is_bare = capture.parts.iter().all(|part| part.is_bare);
        let sign_advice = capture.tracks().next().and_then(wrong_sign);
        sign_advice
            .iter()
            .for_each(|advice| tracing::warn!("{advice}"));
        let mut chunks = Reader::new(capture.tracks().cloned().collect(), swap_iq);
        let mut head = Vec::new();
        if tuning::is_offset_open(&capture.options, tuning) {
            let found;
            (found, head) = tuning::search(&mut chunks, antennas, tuning.ratio);
            // The sync copes with a fraction of a subcarrier as it does with any carrier offset.
            if let Some(offset_cycles) = found.filter(|cycles| cycles.abs() * tuning.ratio > 0.002)
            {
                tracing::info!(
                    "the signal lies {:+.0} Hz from the capture's centre",
                    offset_cycles * tuning.ratio * settings.sample_rate
                );
                tuning.offset_cycles = offset_cycles;
            }
        }

        let mut flowgraph = Flowgraph::new();
        // Rounds at the very end that nobody answered leave no trace in the samples.
        let closing = rounds
            .and_then(|rounds| rounds.checked_sub(1))
            .map(Chunk::closing);
        let first_round = rounds.map(|_| 0);
        let is_tuned = tuning.ratio == 1.0 && tuning.offset_cycles == 0.0;
        let results =
            if is_tuned && chunks.is_stored() && !recorded.is_watched() && !tuned.is_watched() {
                let sync = BatchSource::new(FileSync::new(
                    chunks,
                    follow,
                    closing,
                    progress,
                    stop.clone(),
                ));
                let (dispatch, results) = add_workers(&mut flowgraph, &settings, first_round)?;
                connect!(flowgraph, sync > dispatch);
                results
            } else {
                let chunks = head.into_iter().chain(chunks).inspect(move |chunk| {
                    if let Ok(chunk) = chunk {
                        progress((chunk.samples.len() / antennas) as u64);
                        recorded.show(chunk);
                    }
                });
                let source = Source::new(stop.guard(chunks.chain(closing.map(Ok))));
                let resampler = StageBlock::of(Resampler::new(antennas, tuning));
                let tuned = StageBlock::of(tuned);
                let (sync, results) =
                    add_receive_chain(&mut flowgraph, &settings, follow, antennas, first_round)?;
                connect!(flowgraph, source > resampler > tuned > sync);
                results
            };
        let running = Running::start(flowgraph, results, stop.clone())?;
        Ok(Rounds::new(running, move |round| match round {
            Some(round) if round.status == Status::Ok => first_track = None,
            // What the receiver blames would only follow from it.
            Some(round) if sign_advice.is_some() => round.reason.clone_from(&sign_advice),
            Some(_) => {}
            None => {
                let track = first_track
                    .take()
                    .filter(|_| !stop.is_requested() && sign_advice.is_none());
                if let Some(advice) = track.and_then(|track| {
                    misreading(&track, is_bare, swap_iq, tuning, settings.sample_rate)
                }) {
                    tracing::warn!("{advice}");
                }
            }
        }))
    }
}
