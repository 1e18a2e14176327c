//! Beacon and receive chain on an array of radios.

use std::path::PathBuf;
use std::sync::mpsc;
use std::time::Duration;

use futuresdr::prelude::{Flowgraph, connect};

use super::beacon_sink::BeaconSink;
use super::conditions::Sighting;
use super::pacer::{Pacer, Plan};
use super::receive::add_receive_chain;
use super::recording::Recording;
use super::schedule::FormatChooser;
use crate::blocks::runtime::{Rounds, Running, Stop};
use crate::blocks::{Source, StageBlock};
use crate::radio::Rig;
use crate::radio::setup::Setup;
use crate::radio::unit::{Role, Unit};
use crate::{Overwrite, Result, Settings};

/// After a stop, how long a silent radio is waited for so that the round in the air can end.
const LAST_WAIT: Duration = Duration::from_millis(500);

/// Sends beacons, and receives on an array of radios.
pub struct Server {
    settings: Settings,
    setup: PathBuf,
    recording: Option<Recording>,
    stop: Stop,
}

impl Server {
    /// It runs [`Settings::rounds`] rounds, or until it is stopped.
    pub fn new(settings: Settings, setup: impl Into<PathBuf>) -> Self {
        Self {
            settings,
            setup: setup.into(),
            recording: None,
            stop: Stop::default(),
        }
    }

    /// Also records what the array receives, as SigMF.
    pub fn record(self, path: impl Into<PathBuf>, overwrite: Overwrite) -> Self {
        Self {
            recording: Some(Recording {
                path: path.into(),
                overwrite,
            }),
            ..self
        }
    }

    /// A handle that ends the run from any thread, once the round in the air is over.
    pub fn stop_handle(&self) -> Stop {
        self.stop.clone()
    }

    /// Opens the radios and starts to transmit.
    pub fn run(self) -> Result<Rounds> {
        let Self {
            settings,
            setup,
            recording,
            stop,
        } = self;
        let (settings, setup) = (settings.checked()?, Setup::load(&setup)?);
        let (antennas, rate_hz, frequency_hz) = (
            setup.antennas(),
            settings.sample_rate,
            setup.frequency_for_transmission()?,
        );
        let (turnaround_samples, interval_samples) = (
            setup.turnaround_samples(rate_hz)?,
            setup.interval_samples(rate_hz),
        );
        let plan = Plan {
            antennas,
            rate_hz,
            turnaround_samples,
            interval_samples,
            rounds: settings.rounds.unwrap_or(u32::MAX),
        };
        let chooser = FormatChooser::new(&settings, antennas)?;
        recording.iter().try_for_each(Recording::check)?;

        let rig = Rig::open(setup, rate_hz, Role::Server)?;
        let names: Vec<String> = rig.units.iter().map(Unit::name).collect();
        let description = format!("Received by aircomp serve on {}.", names.join(" and "));
        let writer = recording
            .map(|recording| recording.create(&settings, antennas, frequency_hz, description))
            .transpose()?;
        let (receiver, sender) = rig.start()?;
        tracing::info!(
            "serving on {antennas} antennas at {} Hz",
            receiver.timeline().frequency_hz
        );

        let (mut flowgraph, done, (report, sightings)) =
            (Flowgraph::new(), Stop::default(), mpsc::channel());
        let pacer = StageBlock::of(Pacer::new(
            plan,
            receiver.timeline(),
            chooser,
            sightings,
            stop.clone(),
            done.clone(),
        ));
        let stopping = stop.clone();
        let radios = Source::new(receiver.chunks(move |waited| {
            done.is_requested() || (stopping.is_requested() && waited > LAST_WAIT)
        }));
        let (beacon, recorder) = (
            StageBlock::of(BeaconSink::new(sender, antennas)),
            StageBlock::of(writer),
        );
        let (sync, results) = add_receive_chain(&mut flowgraph, &settings, antennas, Some(0))?;
        connect!(flowgraph, radios > pacer > beacon > recorder > sync);
        Ok(Rounds::new(
            Running::start(flowgraph, results, stop)?,
            move |round| {
                // Once the pacer has ended, nobody needs them.
                let _ = round.map(|round| report.send(Sighting::of(round)));
            },
        ))
    }
}
