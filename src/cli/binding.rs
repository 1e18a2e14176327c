//! What the Python package is built on. It is no part of the library's interface.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ndarray::{Array2, ArrayView1, ArrayView3, ArrayView4, aview1};
use num_complex::Complex32;
use serde_json::Value;

use super::request::Request;
use crate::flowgraph::chain::air_loader::AirLoader;
use crate::flowgraph::simulate::Simulation;
use crate::flowgraph::stages::{self, Codebook, Detector, DeviceSymbols, Observation, Symbols};
use crate::flowgraph::stepwise::{Checkpoint, Stepwise};
use crate::io::capture::Writer;
use crate::io::centroids;
use crate::io::guard::Guard;
use crate::io::values::{self, Field};
use crate::receiver::report::outcome::Extras;
pub use crate::receiver::report::outcome::Outcome;
use crate::study::plan::air_time;
use crate::waveform::centroids::Centroids;
use crate::waveform::format::check_values;
use crate::{
    Channels, Error, Function, InterfererSource, ModelAverager, ModelOptions, Overwrite, Replay,
    Result, Round, Rounds, Settings, Stop, Summary,
};

/// A user's function in place of the detector.
pub type Detect = Arc<dyn Fn(&Observation) -> Result<Array2<f32>> + Send + Sync>;

struct Called(Detect);

impl Detector for Called {
    fn detect(&mut self, observation: &Observation) -> Result<Array2<f32>> {
        self.0(observation)
    }
}

/// An error from outside the crate.
pub fn failure(message: String) -> Error {
    Error::failure(message)
}

/// To be called once, before any run.
pub fn prepare_process() {
    crate::wording::install(super::words::as_keyword);
    crate::flowgraph::runtime::run::ignore_foreign_config();
}

/// A name, and the shape of its values.
pub type Named = (String, Vec<usize>);

/// For each value of the `wanted` fields, its place in a row of `own`. The error says how the two differ.
pub fn order(own: Vec<Named>, wanted: Vec<Named>) -> std::result::Result<Vec<usize>, String> {
    let [own, wanted] = [own, wanted].map(|fields| {
        Vec::from_iter(
            fields
                .into_iter()
                .map(|(name, shape)| Field { name, shape }),
        )
    });
    values::order(&own, &wanted)
}

/// The keys of a config.
pub fn setting_names() -> Vec<String> {
    let settings = serde_json::json!(Settings::default());
    let keys = settings.as_object().into_iter().flat_map(|own| own.keys());
    keys.cloned().collect()
}

/// All that a call asks for, but for its values or samples.
#[derive(Default)]
pub struct Call {
    /// A file, or a ready config's name.
    pub config: Option<PathBuf>,
    /// Settings by their config names, in which a dot leads into a table.
    pub keys: Vec<(String, Value)>,
    /// As `--function` names them.
    pub functions: Vec<String>,
    /// Whether rounds come with their stages.
    pub stages: bool,
    /// In place of a file of centroids.
    pub centroids: Option<Vec<Vec<f64>>>,
    /// In place of a file of channels.
    pub channels: Option<Channels>,
    /// In place of the sources of the air's interferers, by their places in its list.
    pub interferer_samples: Vec<Option<Arc<[Complex32]>>>,
    /// In place of the receiver.
    pub detector: Option<Detect>,
    /// Where to record the samples.
    pub record: Option<(PathBuf, Overwrite)>,
}

impl Call {
    fn request(&self) -> Request {
        let (dotted, plain): (Vec<_>, Vec<_>) = self
            .keys
            .iter()
            .cloned()
            .partition(|(key, _)| key.contains('.'));
        let nested = |(key, value): (String, Value)| crate::io::config::nested(&key, value);
        Request {
            config: self.config.clone(),
            flags: plain.into_iter().collect(),
            assignments: dotted.into_iter().map(nested).collect(),
        }
    }

    fn complete(&self, mut settings: Settings) -> Result<(Settings, Extras)> {
        self.spare_config(self.record.iter().flat_map(|(path, _)| Writer::paths(path)))?;
        let functions = self.functions.iter().map(|name| name.parse());
        let extras = Extras::ask(
            &functions.collect::<Result<Vec<Function>>>()?,
            &mut settings.histogram,
        );
        settings.stages = self.stages;
        if let Some(points) = self.centroids.clone() {
            settings.centroids = None;
            settings.held_centroids = Some(Arc::new(Centroids::new(points)?));
        }
        if let Some(channels) = &self.channels {
            settings.air.channels = Some(channels.clone());
        }
        for (interferer, samples) in settings
            .air
            .interferers
            .iter_mut()
            .zip(&self.interferer_samples)
        {
            if let Some(samples) = samples {
                interferer.source = InterfererSource::Samples(samples.clone());
            }
        }
        if let Some(detect) = self.detector.clone() {
            settings.use_detector("python", move || Called(detect.clone()));
        }
        Ok((settings, extras))
    }

    /// For a call that neither simulates the air nor has a recording's settings to build on.
    fn settings_and_extras(&self) -> Result<(Settings, Extras)> {
        self.complete(self.request().over(Default::default())?)
    }

    /// For a device, or for a question about the format.
    pub fn settings(&self) -> Result<Settings> {
        Ok(self.settings_and_extras()?.0)
    }

    fn recorded(&self, simulation: Simulation) -> Simulation {
        match self.record.clone() {
            Some((path, overwrite)) => simulation.record(path, overwrite),
            None => simulation,
        }
    }

    /// The library guards the files that the settings name, but has not seen the config.
    fn spare_config(&self, outputs: impl IntoIterator<Item = PathBuf>) -> Result<()> {
        Guard::new(Overwrite::Allowed, &self.config).claim_all(outputs)
    }

    /// `tables` has each device's rows.
    pub fn simulate(&self, tables: Option<Vec<Vec<Vec<f64>>>>) -> Result<Run> {
        let (settings, extras) =
            self.complete(self.request().simulated(tables.as_ref().map(Vec::len))?)?;
        let summary = settings.simulated_summary();
        let simulation = match tables {
            Some(tables) => Simulation::of_tables(settings, tables)?,
            None => Simulation::new(settings),
        };
        Ok(Run::new(self.recorded(simulation).run()?, extras, summary))
    }

    /// Refuses settings that no simulation could run with.
    pub fn check(&self) -> Result<()> {
        self.complete(self.request().simulated(None)?)?.0.check()
    }

    /// What one device sends for `row`.
    pub fn encode(&self, row: &[f64]) -> Result<DeviceSymbols> {
        let mut settings = self.settings()?;
        let seed = settings.fix_seed();
        stages::encode(&settings, aview1(row), seed)
    }

    /// The round in a frame's symbols. It always has its stages, since those hold the counts.
    /// A single `noise` power holds for every antenna.
    pub fn decode(
        &self,
        training: ArrayView3<Complex32>,
        blocks: ArrayView4<Complex32>,
        noise: ArrayView1<f32>,
    ) -> Result<Outcome> {
        let (mut settings, extras) = self.settings_and_extras()?;
        settings.stages = true;
        let noise = noise.broadcast(blocks.dim().2).unwrap_or(noise.view());
        let blocks = Symbols::from_arrays(&settings, training, blocks, noise)?;
        extras.outcome(stages::decode_round(&settings, &blocks)?)
    }

    /// It goes on from `checkpoint`, which [`Stepper::checkpoint`] gave, or starts with `seed`. Where neither
    /// the settings nor that say otherwise, this round's `rows` settle the devices and the dimension.
    pub fn stepwise(
        &self,
        rows: &[Vec<f64>],
        seed: u64,
        checkpoint: Option<&str>,
    ) -> Result<Stepper> {
        let mut checkpoint = match checkpoint {
            Some(text) => serde_json::from_str(text).map_err(|cause| {
                Error::failure(format!("the aggregator's state is damaged: {cause}"))
            })?,
            None => Checkpoint::first(seed),
        };
        let devices = rows.len().max(checkpoint.devices);
        let (mut settings, extras) = self.complete(self.request().simulated(Some(devices))?)?;
        settings.dimension = settings.dimension.or(checkpoint.dimension);
        if settings.dimension.is_none() {
            settings.fit_rows(rows)?;
        }
        checkpoint.seed = *settings.seed.get_or_insert_with(|| {
            tracing::info!("seed {}", checkpoint.seed);
            checkpoint.seed
        });
        settings.rounds = Some(u32::MAX);
        settings.senders = Some(devices);
        let stepwise = Stepwise::start(self.recorded(Simulation::new(settings)), checkpoint)?;
        Ok(Stepper(stepwise, extras))
    }

    /// Unless the settings give the devices, each round has as many as it has updates.
    pub fn model_averager(&self, options: ModelOptions) -> Result<ModelAverager> {
        if self.record.is_some() {
            return Err(Error::setting(
                "a model's rounds cannot be recorded: leave record out",
            ));
        }
        let devices =
            |default| -> Result<usize> { Ok(self.request().simulated(Some(default))?.devices) };
        let follows_updates = devices(1)? != devices(2)?;
        let settings = self.complete(self.request().simulated(None)?)?.0;
        Ok(ModelAverager::new(settings, options)?.following_updates(follows_updates))
    }

    /// As on the command line, a wrong setting is reported before the capture is opened.
    pub fn replay(&self, open: impl FnOnce() -> Result<Replay>) -> Result<Run> {
        self.settings()?.checked()?;
        let replay = open()?;
        let (settings, extras) = self.complete(self.request().over(replay.recorded_layer()?)?)?;
        Ok(Run::new(replay.run(&settings)?, extras, Summary::default()))
    }

    /// The live server.
    #[cfg(feature = "soapy")]
    pub fn serve(&self, setup: &Path, sends_means: bool) -> Result<Run> {
        let (settings, extras) = self.settings_and_extras()?;
        let mut server =
            crate::flowgraph::live::Server::new(settings, setup).send_means(sends_means);
        if let Some((path, overwrite)) = self.record.clone() {
            server = server.record(path, overwrite);
        }
        let stop = server.stop_handle();
        let mut run = Run::new(server.run()?, extras, Summary::default());
        // A radio is given all the time that it needs to fall silent.
        run.stops = vec![stop];
        Ok(run)
    }

    /// The codebook that these settings send with.
    pub fn codebook(&self) -> Result<Codebook> {
        Ok(Codebook::of(
            self.settings()?.checked()?.fixed_format()?.codebook,
        ))
    }

    /// A frame's seconds, those of the devices taking turns, and those of multi-user MIMO.
    pub fn air_times_s(&self) -> Result<(f64, f64, f64)> {
        let mut settings = self.settings()?.checked()?;
        AirLoader::default().load(&mut settings)?;
        let format = settings.fixed_format()?;
        Ok((
            air_time::over_the_air_s(&settings, &format),
            air_time::one_at_a_time_s(&settings, &format),
            air_time::mu_mimo_s(&settings, &format)?,
        ))
    }

    /// As `aircomp train --samples` finds and saves them.
    pub fn train_centroids(
        &self,
        samples: &[Vec<f64>],
        output: Option<(&Path, Overwrite)>,
    ) -> Result<Vec<Vec<f64>>> {
        let mut settings = self.settings()?.checked()?;
        if let Some((path, overwrite)) = output {
            self.spare_config([path.into()])?;
            Guard::new(overwrite, settings.inputs()).claim_all([path])?;
        }
        let levels = settings.fixed_format()?.codebook.levels;
        crate::flowgraph::chain::device::check_rows(samples, |row| {
            check_values(row, samples[0].len())
        })?;
        let trained = Centroids::train(samples, levels, settings.fix_seed())?;
        output.map_or(Ok(()), |(path, overwrite)| {
            centroids::save(&trained, path, overwrite)
        })?;
        Ok(trained.points().to_vec())
    }
}

/// A run's rounds, each with the summary so far.
pub struct Run {
    rounds: Option<Rounds>,
    stops: Vec<Stop>,
    extras: Extras,
    summary: Summary,
}

impl Run {
    fn new(rounds: Rounds, extras: Extras, summary: Summary) -> Self {
        Self {
            stops: rounds.hurried_stop().into(),
            rounds: Some(rounds),
            extras,
            summary,
        }
    }

    /// Handles that together end the run from any thread.
    pub fn stops(&self) -> Vec<Stop> {
        self.stops.clone()
    }

    /// The command line's error for a capture in which no round had an answer.
    pub fn check_capture(&self) -> Result<()> {
        self.summary.check_capture()
    }

    fn tally(&mut self, round: Round) -> Result<(Outcome, Summary)> {
        self.summary.add(&round);
        Ok((self.extras.outcome(round)?, self.summary.clone()))
    }
}

impl Iterator for Run {
    type Item = Result<(Outcome, Summary)>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(
            self.rounds
                .as_mut()?
                .next()?
                .and_then(|round| self.tally(round)),
        )
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        self.rounds.take().into_iter().for_each(Rounds::wind_down);
    }
}

/// A simulation that takes one round at a time.
pub struct Stepper(Stepwise, Extras);

impl Stepper {
    /// Handles that together end the run from any thread.
    pub fn stops(&self) -> Vec<Stop> {
        self.0.stops().into()
    }

    /// Where the run stands, as JSON.
    pub fn checkpoint(&self) -> String {
        serde_json::json!(self.0.checkpoint()).to_string()
    }

    /// `rows` has one for each device.
    pub fn round(&mut self, rows: Vec<Vec<f64>>) -> Result<Outcome> {
        self.1.outcome(self.0.round(rows)?)
    }
}
