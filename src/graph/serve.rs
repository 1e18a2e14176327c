//! Beacon and receive chain on an array of radios.

use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;

use futuresdr::prelude::{Flowgraph, connect};

use super::pacer::{Pacer, Plan};
use super::receive::{Decoder, Recording, add_receive_chain};
use super::runtime::{Rounds, Running, Stop};
use super::schedule::FormatChooser;
use crate::blocks::{BeaconSink, Source, StageBlock};

use crate::radio::Rig;
use crate::radio::setup::Setup;
use crate::radio::unit::{Role, Unit};
use crate::{Result, Settings};

/// After a stop, how long a silent radio is waited for so that the round in the air can end.
const LAST_WAIT: Duration = Duration::from_millis(500);

pub fn serve(settings: Settings, hardware: &Path, recording: Option<Recording>, stop: Stop) -> Result<Rounds> {
    let (settings, setup) = (settings.checked()?, Setup::load(hardware)?);
    let (antennas, rate_hz, frequency_hz) =
        (setup.antennas(), settings.sample_rate, setup.frequency_for_transmission()?);
    let (turnaround_samples, interval_samples) = (setup.turnaround_samples(rate_hz)?, setup.interval_samples(rate_hz));
    let plan =
        Plan { antennas, rate_hz, turnaround_samples, interval_samples, rounds: settings.rounds.unwrap_or(u32::MAX) };
    let (decoder, chooser) =
        (Decoder::new(&settings.receiver_setup()?, Some(0)), FormatChooser::new(&settings, antennas)?);
    recording.iter().try_for_each(Recording::check)?;

    let rig = Rig::open(setup, rate_hz, Role::Server)?;
    let names: Vec<String> = rig.units.iter().map(Unit::name).collect();
    let description = format!("Received by aircomp serve on {}.", names.join(" and "));
    let writer =
        recording.map(|recording| recording.create(&settings, antennas, frequency_hz, description)).transpose()?;
    let (receiver, sender) = rig.start()?;
    tracing::info!("serving on {antennas} antennas at {} Hz", receiver.timeline().frequency_hz);

    let (mut flowgraph, done, (report_snr, snrs)) = (Flowgraph::new(), Stop::default(), mpsc::channel());
    let pacer = StageBlock::new(Pacer::new(plan, receiver.timeline(), chooser, snrs, stop.clone(), done.clone()));
    let stopping = stop.clone();
    let radios = Source::from_radios(receiver, move |waited| {
        done.is_requested() || (stopping.is_requested() && waited > LAST_WAIT)
    });
    let (beacon, recorder) = (StageBlock::new(BeaconSink::new(sender, antennas)), StageBlock::new(writer));
    let (sync, results) = add_receive_chain(&mut flowgraph, antennas, decoder)?;
    connect!(flowgraph, radios > pacer > beacon > recorder > sync);
    Ok(Rounds::new(Running::start(flowgraph, results, stop)?, move |round| {
        // Once the pacer has ended, nobody needs the SNR.
        let _ = report_snr.send(round.and_then(|round| round.snr_db));
    }))
}
