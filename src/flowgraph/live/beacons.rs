//! Beacons on a radio: the front of a server, or all of a sender whose array is elsewhere.

use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;

use futuresdr::prelude::{BlockRef, Flowgraph, connect};

use super::beacon_sink::BeaconSink;
use super::lag;
use super::pacer::{Inbox, Pacer, Plan};
use crate::dsp::random::seeded;
use crate::dsp::stage::{Chain, Stage};
use crate::dsp::stream::Chunk;
use crate::flowgraph::adaptation::chooser::FormatChooser;
use crate::flowgraph::runtime::run::{Running, Stop};
use crate::flowgraph::runtime::sink::Sink;
use crate::flowgraph::runtime::stage_block::StageBlock;
use crate::radio::Rig;
use crate::radio::array_gains::{ArrayGains, Reception};
use crate::radio::setup::Setup;
use crate::radio::unit::Role;
use crate::{Result, Settings};

/// After a stop, how long a silent radio is waited for so that the round in the air can end.
const LAST_WAIT: Duration = Duration::from_millis(500);

/// One block, so that no decoder comes between reading the clock and handing over the beacon.
type BeaconBlock = StageBlock<Chain<Pacer, BeaconSink>>;

pub struct Beacons {
    plan: Plan,
    chooser: FormatChooser,
}

impl Beacons {
    /// Refuses what cannot work, before any radio is opened.
    pub fn new(settings: &Settings, setup: &Setup) -> Result<Self> {
        let antennas = setup.antennas();
        let rate_hz = settings.sample_rate;
        let plan = Plan {
            antennas,
            rate_hz,
            turnaround_samples: setup.turnaround_samples(rate_hz)?,
            interval_samples: setup.interval_samples(rate_hz),
            rounds: settings.rounds.unwrap_or(u32::MAX),
        };
        let chooser = FormatChooser::new(settings, antennas)?;
        Ok(Self { plan, chooser })
    }

    /// It then starts no round by itself.
    pub fn only_on_orders(&mut self) {
        self.plan.rounds = 0;
    }

    /// Starts the radios. Gives the block that passes their samples on, and the carrier in Hz.
    pub fn start(
        self,
        mut flowgraph: &mut Flowgraph,
        rig: &Rig,
        inbox: Inbox,
        receptions: mpsc::Sender<Reception>,
        stop: &Stop,
    ) -> Result<(BlockRef<BeaconBlock>, f64)> {
        let gains = ArrayGains::new(&rig.units, receptions)?;
        let (receiver, sender) = rig.start()?;
        let done = Stop::default();
        let stop = stop.clone();
        let timeline = receiver.timeline();
        let antennas = self.plan.antennas;
        let frequency_hz = timeline.frequency_hz;
        let pacer = Pacer::new(
            self.plan,
            timeline,
            self.chooser,
            inbox,
            gains,
            stop.clone(),
            done.clone(),
        );
        let radios = lag::reader(receiver, move |waited| {
            done.is_requested() || (stop.is_requested() && waited > LAST_WAIT)
        });
        let beacon = StageBlock::of(pacer.then(BeaconSink::new(sender, antennas)));
        connect!(flowgraph, radios > beacon);
        Ok((beacon, frequency_hz))
    }
}

/// Not from the seed, which servers that share a config share too.
pub fn draw_network(settings: &mut Settings) {
    settings.fix_network(&mut seeded(&[rand::random()]));
    if let Some(id) = settings.network {
        tracing::info!("network {id}");
    }
}

/// Sends beacons alone, and gives each round's number once its time is over.
/// The radio receives too, since that is how it keeps time.
pub fn send_beacons(settings: Settings, setup: &Path, stop: Stop) -> Result<Running<u32>> {
    let mut settings = settings.checked()?;
    settings.fixed_format()?;
    draw_network(&mut settings);
    let setup = Setup::load(setup)?.transmitting_radio()?.1;
    let beacons = Beacons::new(&settings, &setup)?;
    let mut flowgraph = Flowgraph::new();
    let rig = Rig::open(setup, settings.sample_rate, Role::Server)?;
    let (beacon, frequency_hz) = beacons.start(
        &mut flowgraph,
        &rig,
        Inbox {
            sightings: mpsc::channel().1,
            orders: mpsc::channel().1,
        },
        mpsc::channel().0,
        &stop,
    )?;
    tracing::info!("sending beacons at {frequency_hz} Hz");
    let rounds = StageBlock::of(ClosedRounds(0));
    let (sink, results) = Sink::new();
    connect!(flowgraph, beacon > rounds > sink);
    Running::start(flowgraph, results, stop)
}

/// Holds the next round that is to close.
struct ClosedRounds(u32);

impl Stage for ClosedRounds {
    type Input = Chunk;
    type Output = u32;

    fn process(&mut self, chunk: Chunk, output: &mut Vec<u32>) -> Result<()> {
        let end = chunk.closes_round.map_or(0, |round| round + 1);
        output.extend(self.0..end);
        self.0 = self.0.max(end);
        Ok(())
    }
}
