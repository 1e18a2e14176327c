//! Runs each stage alone on realistic input, for the benchmarks in `benches/`.

use std::hint::black_box;
use std::time::{Duration, Instant};

use crate::channel::downlink::Downlink;
use crate::channel::truth::Ledger;
use crate::channel::uplink::UplinkAir;
use crate::graph::simulate::{default_values, simulated_device};
use crate::phy::beacon::{BeaconModulator, BeaconSync, Slot};
use crate::phy::demodulator::Demodulator;
use crate::phy::header::TURNAROUND_STEP;
use crate::phy::ofdm::NUMEROLOGY;
use crate::phy::uplink_sync::UplinkSync;
use crate::scheme::aggregator::Aggregator;
use crate::scheme::blind_mmse::BlindMmse;
use crate::scheme::codebook::Codebook;
use crate::scheme::combiner::Combiner;
use crate::scheme::detect::{Detector, Ista};
use crate::scheme::estimator::ChannelEstimator;
use crate::scheme::format::Header;
use crate::scheme::frame::Frame;
use crate::scheme::math::Lanes;
use crate::scheme::signature::{SignatureSearch, SignatureTracker};
use crate::scheme::stage::{PerBurst, Stage};
use crate::{Result, Settings};

/// Takes a stage's name, and a function that runs it on one round and tells how long that took.
type Visitor<'a> = &'a mut dyn FnMut(&str, &mut dyn FnMut() -> Duration);

fn timed<S: Stage<Input: Clone>>(
    visit: Visitor,
    name: &str,
    mut stage: S,
    inputs: Vec<S::Input>,
) -> Result<Vec<S::Output>> {
    let outputs = stage.process_all(inputs.clone())?;
    visit(name, &mut || {
        let inputs = inputs.clone();
        elapsed(|| stage.process_all(inputs))
    });
    Ok(outputs)
}

fn elapsed<T>(work: impl FnOnce() -> T) -> Duration {
    let started = Instant::now();
    let result = black_box(work());
    let duration = started.elapsed();
    drop(result);
    duration
}

/// It serves the benchmarks, and is no part of the library's interface.
pub fn time_stages(settings: &Settings, visit: Visitor) -> Result<()> {
    let (settings, seed) = (settings.clone().checked()?, 1);
    let (scene, setup, values) = (settings.scene(seed), settings.receiver_setup()?, default_values(&settings, seed));
    let slot = Slot {
        header: Header { round: 0, format: settings.format()?, turnaround_samples: 2 * TURNAROUND_STEP },
        start_sample: 0,
    };
    let beacons = timed(visit, "beacon", BeaconModulator::default(), vec![slot])?;
    let mut turns = Vec::new();
    for device in 0..scene.senders {
        let visit: Visitor = if device == 0 { &mut *visit } else { &mut |_, _| {} };
        let heard = Downlink { scene: scene.clone(), device }.process_all(beacons.clone())?;
        let turn = timed(visit, "beacon sync", BeaconSync::new(scene.air.carrier_hz / scene.sample_rate_hz), heard)?;
        turns.extend(timed(visit, "device", simulated_device(&settings, seed, &values, device), turn)?);
    }
    let chunks = timed(
        visit,
        "simulated air",
        UplinkAir::new(scene.clone(), Ledger::default()),
        vec![(beacons[0].clone(), turns)],
    )?;
    let pieces = timed(visit, "uplink sync", UplinkSync::new(scene.antennas), chunks)?;
    let frames = timed(visit, "demodulator", Demodulator::default(), pieces)?;
    let frames = timed(visit, "estimator", PerBurst::new(ChannelEstimator::new(&setup)), frames)?;
    let frames = timed(visit, "signature search", PerBurst::new(SignatureSearch::new(&setup)), frames)?;
    let frames = timed(visit, "signature tracker", PerBurst::new(SignatureTracker::new(&setup)), frames)?;
    let frames = timed(visit, "combiner", PerBurst::new(Combiner::new(&setup)), frames)?;
    if let (Some(Frame::Block(block)), true) = (frames.get(1), settings.receiver.uses_lista())
        && let Some(combined) = &block.combined
    {
        let id = slot.header.format.codebook;
        let (lista, ista) = ((setup.weights)(id)?, Ista::new(&Codebook::new(id)));
        let signal: Vec<_> = combined.shares.iter().map(|&row| row * scene.senders as f32).collect();
        visit("LISTA alone", &mut || elapsed(|| lista.counts(&signal)));
        visit("ISTA alone", &mut || elapsed(|| ista.counts(&signal, Lanes::splat(0.03), settings.ista_iterations)));
    }
    let frames = timed(visit, "detector", PerBurst::new(Detector::new(&setup)), frames)?;
    let frames = timed(visit, "blind MMSE", PerBurst::new(BlindMmse::new(&setup)), frames)?;
    timed(visit, "aggregator", Aggregator::new(&setup, NUMEROLOGY), frames).map(drop)
}
