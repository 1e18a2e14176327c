//! Devices, simulated air and server in one flowgraph.

use std::path::PathBuf;
use std::sync::{Arc, mpsc};

use futuresdr::prelude::{Flowgraph, connect};

use super::adaptation::chooser::FormatChooser;
use super::adaptation::conditions::Sighting;
use super::chain::air_loader::AirLoader;
use super::chain::device::{DeviceGroup, check_rows, default_values};
use super::chain::recording::Recording;
use super::chain::tap::Tap;
use super::receive::add_receive_chain;
use super::runtime::broadcast::Broadcast;
use super::runtime::gather::Gather;
use super::runtime::run::{Rounds, Running, Stop};
use super::runtime::source::Source;
use super::runtime::stage_block::StageBlock;
use crate::air::outside::links;
use crate::air::uplink::UplinkAir;
use crate::air::values::{Values, with_scaled_weights};
use crate::dsp::stage::Stage;
use crate::io::output::Overwrite;
use crate::io::values::Table;
use crate::waveform::beacon::{BeaconModulator, MIN_TURNAROUND, Slot};
use crate::waveform::format::Header;
use crate::waveform::overload::OverloadWarning;
use crate::{Error, Result, Settings};

pub const DEFAULT_ROUNDS: u32 = 20;
/// An adaptive round's format rests on the round this long before it, whatever the threads' timing.
const FEEDBACK_ROUNDS: u32 = 2;
/// The flowgraph holds every device's values for a few rounds.
const MAX_VALUES_IN_A_ROUND: usize = 1 << 25;

/// Runs devices, simulated air and server, sample by sample.
///
/// ```
/// let mut settings = aircomp::Settings::from_config("small-array")?;
/// (settings.rounds, settings.dimension, settings.seed) = (Some(1), Some(2), Some(7));
/// let simulation = aircomp::Simulation::new(settings).values(|_round, device| Some(vec![device as f64 / 9.0, 1.0]));
/// for round in simulation.run()? {
///     let mean = round?.mean.expect("the round was heard");
///     assert!((mean[0] - 0.5).abs() < 0.02 && (mean[1] - 1.0).abs() < 1e-9);
/// }
/// # Ok::<(), aircomp::Error>(())
/// ```
pub struct Simulation {
    settings: Settings,
    values: Option<Values>,
    recording: Option<Recording>,
    /// What each round that is to be skipped showed.
    past: Vec<Sighting>,
}

impl Simulation {
    /// A simulation whose devices draw their values from [`Settings::distribution`].
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            values: None,
            recording: None,
            past: Vec::new(),
        }
    }

    /// Takes each device's row from `values(round, device)` instead. `None` keeps it silent, and the server does not expect it.
    /// Weights may have any scale, since each round's are divided by their largest.
    pub fn values(
        self,
        values: impl Fn(u32, usize) -> Option<Vec<f64>> + Send + Sync + 'static,
    ) -> Self {
        Self {
            values: Some(Arc::new(move |round, device, _| Ok(values(round, device)))),
            ..self
        }
    }

    /// A device for each table, which has a row for each round. An empty row sits its round out.
    pub(crate) fn of_tables(mut settings: Settings, tables: Vec<Vec<Vec<f64>>>) -> Result<Self> {
        fit_tables(&mut settings, &tables)?;
        let lengths: Vec<usize> = tables.iter().map(Vec::len).collect();
        Ok(Self::of_rows(settings, lengths, move |round, device| {
            Ok(tables[device][round].clone())
        }))
    }

    /// The same for files, whose rows are read as they are needed.
    pub(crate) fn of_files(mut settings: Settings, tables: Vec<Table>) -> Result<Self> {
        // The rows of one file are all alike, so one of each settles the dimension and shows a mismatch.
        let samples = tables.iter().map(|table| Ok(vec![table.first_values()?]));
        fit_tables(&mut settings, &samples.collect::<Result<Vec<_>>>()?)?;
        let lengths = tables.iter().map(Table::rounds).collect();
        Ok(Self::of_rows(settings, lengths, move |round, device| {
            tables[device].row(round)
        }))
    }

    /// `row(round, device)` is asked only for the first of that device's `lengths`.
    fn of_rows(
        mut settings: Settings,
        lengths: Vec<usize>,
        row: impl Fn(usize, usize) -> Result<Vec<f64>> + Send + Sync + 'static,
    ) -> Self {
        let longest = lengths.iter().copied().max().unwrap_or(0) as u32;
        let rounds = settings
            .rounds
            .map_or(longest, |rounds| rounds.min(longest));
        if settings.rounds > Some(longest) {
            tracing::warn!("the values last for only {longest} rounds");
        }
        if let Some(device) = lengths.iter().position(|&length| length < rounds as usize) {
            tracing::warn!(
                "device {device} has values for only {} of {rounds} rounds, and is silent after them",
                lengths[device]
            );
        }
        settings.rounds = Some(rounds);
        settings.senders = Some(lengths.len());
        let values: Values = Arc::new(move |round, device, _| {
            let round = round as usize;
            let row = (round < lengths[device]).then(|| row(round, device));
            Ok(row.transpose()?.filter(|row| !row.is_empty()))
        });
        Self {
            values: Some(values),
            ..Self::new(settings)
        }
    }

    /// Starts after as many rounds as `past` has, as if they had been run and had shown that.
    pub(super) fn after(self, past: Vec<Sighting>) -> Self {
        Self { past, ..self }
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.settings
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

    /// Starts the flowgraph. Each round comes with its [`Round::truth`](crate::Round::truth).
    pub fn run(self) -> Result<Rounds> {
        self.run_watched(Tap::default(), std::iter::repeat(()))
    }

    /// Each round waits for an item of `cues`.
    pub(crate) fn run_watched(
        self,
        tap: Tap,
        cues: impl Iterator<Item = ()> + Send + 'static,
    ) -> Result<Rounds> {
        let mut settings = self.settings.checked()?;
        AirLoader::default().load(&mut settings)?;
        let seed = settings.fix_seed();
        settings.fix_simulation(seed);
        let scene = settings.scene(seed);
        let values = match self.values {
            Some(values) if settings.weighted => with_scaled_weights(values, scene.senders),
            Some(values) => values,
            None => default_values(&settings, seed),
        };
        let format = settings.link().format()?;
        format.note_missing_zero();
        if scene.senders * format.row_length() > MAX_VALUES_IN_A_ROUND {
            return Err(Error::setting(
                "so many devices with so large a dimension do not fit in memory: spread the values over more rounds",
            ));
        }
        check_channels_fit(&settings)?;
        if let Some(recording) = &self.recording {
            recording.check(settings.inputs())?;
        }
        let chooser = FormatChooser::new(&settings, scene.antennas)?;
        let description = format!(
            "Simulated by aircomp with seed {seed}: {} devices at {} dB. No radio was involved.",
            scene.senders, scene.snr_db
        );
        let writer = self
            .recording
            .map(|recording| {
                recording.create(&settings, scene.antennas, scene.air.carrier_hz, description)
            })
            .transpose()?;
        let ledger = settings.ledger();
        let stop = Stop::default();
        let (report, sightings) = mpsc::channel();
        let first_round = self.past.len();
        for sighting in self.past {
            let _ = report.send(sighting);
        }

        let mut flowgraph = Flowgraph::new();
        let slots = slots(
            chooser,
            sightings,
            settings.rounds.unwrap_or(DEFAULT_ROUNDS),
        );
        let cued = slots.skip(first_round).zip(cues).map(|(slot, ())| slot);
        let schedule = Source::new(stop.guard(cued));
        let beacon = StageBlock::of(BeaconModulator::default());
        let groups = DeviceGroup::all(&settings, &scene, &values);
        let count = groups.len();
        let broadcast = Broadcast::new(groups.len() + 1);
        let gather = Gather::new(groups.len());
        let air = StageBlock::of(UplinkAir::new(scene.clone(), ledger.clone()));
        let recorder = StageBlock::of(writer.then(tap));
        let (sync, results) = add_receive_chain(
            &mut flowgraph,
            &settings,
            settings.own_network(),
            scene.antennas,
            Some(first_round as u32),
        )?;
        connect!(flowgraph,
            schedule > beacon > broadcast;
            gather > air > recorder > sync;
        );
        flowgraph.stream(
            &broadcast,
            |block| &mut block.outputs()[count],
            &gather,
            |block| block.cue(),
        )?;
        for (index, group) in groups.into_iter().enumerate() {
            let group = flowgraph.add(StageBlock::of(group));
            flowgraph.stream(
                &broadcast,
                |block| &mut block.outputs()[index],
                &group,
                |block| block.input(),
            )?;
            flowgraph.stream(
                &group,
                |block| block.output(),
                &gather,
                |block| &mut block.inputs()[index],
            )?;
        }

        let air_name = settings.air_name();
        let mut warning = OverloadWarning::default();
        Ok(Rounds::new(
            Running::start(flowgraph, results, stop)?,
            move |round| match round {
                Some(round) => {
                    round.air = Some(air_name.clone());
                    let overload = ledger.complete(round);
                    warning.add(round.round, &overload);
                    // After its last round the schedule no longer listens.
                    let _ = report.send(Sighting::of(round));
                }
                None => drop(std::mem::take(&mut warning)),
            },
        ))
    }
}

/// Takes the dimension from the first row unless it is set, and refuses any row that differs.
fn fit_tables(settings: &mut Settings, tables: &[Vec<Vec<f64>>]) -> Result<()> {
    settings.fit_rows(tables.iter().flatten())?;
    let format = settings.clone().checked()?.link().format()?;
    tables.iter().enumerate().try_for_each(|(device, table)| {
        check_rows(table, |row| format.check_unscaled_row(row))
            .map_err(|cause| Error::setting(format!("device {device}: {cause}")))
    })
}

/// Refuses outside channels that cannot carry the first round, before any work is done.
pub fn check_channels_fit(settings: &Settings) -> Result<()> {
    let first = Slot {
        header: Header {
            round: 0,
            format: settings.link().format()?,
            turnaround_samples: MIN_TURNAROUND,
        },
        start_sample: 0,
    };
    links::check_fit(&settings.scene(0), first.end_sample() as usize)
}

/// Rounds back to back.
fn slots(
    mut chooser: FormatChooser,
    sightings: mpsc::Receiver<Sighting>,
    rounds: u32,
) -> impl Iterator<Item = Result<Slot>> {
    let mut start_sample = 0;
    let sightings = chooser.is_adaptive().then_some(sightings);
    (0..rounds).map_while(move |round| {
        if let Some(sightings) = sightings.as_ref().filter(|_| round >= FEEDBACK_ROUNDS) {
            chooser.observe(sightings.recv().ok()?);
        }
        Some(chooser.format_once_calibrated().map(|format| {
            let slot = Slot {
                header: Header {
                    round,
                    format,
                    turnaround_samples: MIN_TURNAROUND,
                },
                start_sample,
            };
            start_sample = slot.end_sample();
            slot
        }))
    })
}
