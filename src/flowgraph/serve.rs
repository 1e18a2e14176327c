//! Beacon and receive chain on an array of radios.

use std::path::PathBuf;
use std::sync::mpsc;

use futuresdr::prelude::{Flowgraph, connect};

use super::adaptation::conditions::Sighting;
use super::chain::recording::Recording;
use super::chain::tap::Tap;
use super::live::beacons::{Beacons, draw_network};
use super::live::pacer::{Inbox, Order};
use super::receive::add_receive_chain;
use super::runtime::run::{Rounds, Running, Stop};
use super::runtime::stage_block::StageBlock;
use crate::dsp::stage::Stage;
use crate::radio::Rig;
use crate::radio::array_gains::ReceptionLog;
use crate::radio::setup::Setup;
use crate::radio::unit::{Role, Unit};
use crate::receiver::report::means::Means;
use crate::receiver::sync::networks::Follow;
use crate::waveform::packet::{Topic, packets};
use crate::{Overwrite, Result, Settings};

/// Sends beacons, and receives on an array of radios.
pub struct Server {
    settings: Settings,
    setup: PathBuf,
    recording: Option<Recording>,
    sends_means: bool,
    stop: Stop,
}

impl Server {
    /// It runs [`Settings::rounds`] rounds, or until it is stopped.
    pub fn new(settings: Settings, setup: impl Into<PathBuf>) -> Self {
        Self {
            settings,
            setup: setup.into(),
            recording: None,
            sends_means: false,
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

    /// Also sends each round's means back to the devices, once the round has been read from [`Rounds`].
    pub fn send_means(self, sends_means: bool) -> Self {
        Self {
            sends_means,
            ..self
        }
    }

    /// A handle that ends the run from any thread, once the round in the air is over.
    pub fn stop_handle(&self) -> Stop {
        self.stop.clone()
    }

    /// Opens the radios and starts to transmit.
    pub fn run(self) -> Result<Rounds> {
        self.run_watched(|_| Tap::default())
    }

    /// `tap` is told the number of antennas.
    pub(crate) fn run_watched(self, tap: impl FnOnce(usize) -> Tap) -> Result<Rounds> {
        self.start(tap, None)
    }

    /// It sends what `orders` asks for, and nothing else.
    pub(super) fn run_on_orders(self, orders: mpsc::Receiver<Order>) -> Result<Rounds> {
        self.start(|_| Tap::default(), Some(orders))
    }

    fn start(
        self,
        tap: impl FnOnce(usize) -> Tap,
        orders: Option<mpsc::Receiver<Order>>,
    ) -> Result<Rounds> {
        let Self {
            settings,
            setup,
            recording,
            sends_means,
            stop,
        } = self;
        let mut settings = settings.checked()?;
        let follow = if orders.is_some() {
            Follow::Only(None)
        } else {
            draw_network(&mut settings);
            settings.own_network()
        };
        if let Some(recording) = &recording {
            recording.check(settings.inputs().chain([setup.as_path()]))?;
        }
        let setup = Setup::load(&setup)?;
        let antennas = setup.antennas();
        let frequency_hz = setup.frequency_for_transmission()?;
        let mut beacons = Beacons::new(&settings, &setup)?;
        if orders.is_some() {
            beacons.only_on_orders();
        }
        settings.link().format()?.note_missing_zero();

        let rig = Rig::open(setup, settings.sample_rate, Role::Server)?;
        let names: Vec<String> = rig.units.iter().map(Unit::name).collect();
        let description = format!("Received by aircomp serve on {}.", names.join(" and "));
        let writer = recording
            .map(|recording| recording.create(&settings, antennas, frequency_hz, description))
            .transpose()?;
        let mut flowgraph = Flowgraph::new();
        let (report, sightings) = mpsc::channel();
        let (tell, receptions) = mpsc::channel();
        let mut log = ReceptionLog::new(receptions, orders.is_some());
        let (downlink, means) = mpsc::channel();
        let rounds = settings.rounds.unwrap_or(u32::MAX);
        let mut downlink = (sends_means && rounds > 0).then_some(downlink);
        let inbox = Inbox {
            sightings,
            orders: orders.unwrap_or(means),
        };
        let (beacon, frequency_hz) = beacons.start(&mut flowgraph, &rig, inbox, tell, &stop)?;
        tracing::info!("serving on {antennas} antennas at {frequency_hz} Hz");
        let recorder = StageBlock::of(writer.then(tap(antennas)));
        let (sync, results) =
            add_receive_chain(&mut flowgraph, &settings, follow, antennas, Some(0))?;
        connect!(flowgraph, beacon > recorder > sync);
        Ok(Rounds::new(
            Running::start(flowgraph, results, stop)?,
            move |round| {
                let Some(round) = round else { return };
                log.annotate(round);
                // Once the pacer has ended, nobody needs them.
                let _ = report.send(Sighting::of(round));
                if let Some(downlink) = &downlink {
                    for mut packet in packets(Topic::Means, round.round, &Means::message(round)) {
                        packet.header.network = settings.network;
                        let _ = downlink.send(Order::Downlink(packet));
                    }
                }
                // The pacer ends once no more orders can come.
                downlink.take_if(|_| round.round >= rounds - 1);
            },
        ))
    }
}
