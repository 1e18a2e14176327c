//! Runs each stage alone on realistic input, for the benchmarks in `benches/`.

use std::hint::black_box;
use std::time::{Duration, Instant};

use ndarray::aview1;

use crate::air::downlink::Downlink;
use crate::air::truth::Ledger;
use crate::air::uplink::UplinkAir;
use crate::dsp::arrays::complex_array;
use crate::dsp::stage::Stage;
use crate::flowgraph::chain::air_loader::AirLoader;
use crate::flowgraph::chain::device::{default_values, simulated_device};
use crate::receiver::choice::Trait;
use crate::receiver::demodulation::demodulator::Demodulator;
use crate::receiver::demodulation::symbols::FramePart;
use crate::receiver::paper::combine::Combiner;
use crate::receiver::paper::detect::{Detector, Ista, Lista, Observation};
use crate::receiver::paper::estimate::ChannelEstimator;
use crate::receiver::sync::beacon::BeaconSync;
use crate::receiver::sync::uplink::UplinkSync;
use crate::waveform::beacon::{BeaconModulator, MIN_TURNAROUND, Slot};
use crate::waveform::device::Modulator;
use crate::waveform::format::Header;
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
    let mut settings = settings.clone().checked()?;
    AirLoader::default().load(&mut settings)?;
    let seed = 1;
    let scene = settings.scene(seed);
    let values = default_values(&settings, seed);
    let header = Header {
        round: 0,
        format: settings.link().format()?,
        turnaround_samples: MIN_TURNAROUND,
    };
    let beacons = timed(
        visit,
        "beacon",
        BeaconModulator::default(),
        vec![Slot {
            header,
            start_sample: 0,
        }],
    )?;
    let mut senders = Vec::new();
    for device in 0..scene.senders {
        let visit: Visitor = if device == 0 {
            &mut *visit
        } else {
            &mut |_, _| {}
        };
        let heard = Downlink {
            scene: scene.clone(),
            device,
        }
        .process_all(beacons.clone())?;
        let grant = timed(
            visit,
            "beacon sync",
            BeaconSync::new(scene.air.carrier_hz / scene.sample_rate_hz),
            heard,
        )?;
        let grant = Vec::from_iter(grant.into_iter().map(|grant| (header, grant)));
        let mut sender = simulated_device(&settings, seed, &values, device);
        visit("device", &mut || {
            let samples = |frames: Vec<Option<(_, Modulator)>>| {
                Vec::from_iter(
                    frames
                        .into_iter()
                        .flatten()
                        .flat_map(|(_, segments)| segments),
                )
            };
            elapsed(|| sender.process_all(grant.clone()).map(samples))
        });
        senders.push((sender, grant));
    }
    // The air draws each device's samples as it needs them, so its time includes theirs.
    let mut air = UplinkAir::new(scene.clone(), Ledger::default());
    let mut on_air = || {
        let mut frames = Vec::new();
        for (sender, grant) in &mut senders {
            frames.extend(sender.process_all(grant.clone())?);
        }
        air.process_all(vec![(beacons[0].clone(), vec![frames])])
    };
    let chunks = on_air()?;
    visit("devices and simulated air", &mut || elapsed(&mut on_air));
    let segments = timed(
        visit,
        "uplink sync",
        UplinkSync::new(scene.antennas),
        chunks,
    )?;
    let frames = timed(
        visit,
        "demodulator",
        Demodulator::new(settings.devices),
        segments.clone(),
    )?;
    let mut receiver = settings.receiver_factory()?();
    // A receiver would remember an opening that it has seen, so it gets a fresh one each time.
    visit("receiver", &mut || {
        let frames = Demodulator::new(settings.devices)
            .process_all(segments.clone())
            .unwrap_or_default();
        elapsed(|| receiver.process_all(frames))
    });
    if let (Some(FramePart::Block(block)), true) =
        (frames.get(1), settings.receiver.has(Trait::NeedsWeights))
    {
        let estimated =
            ChannelEstimator::new(settings.estimator, settings.devices).estimate(block.clone());
        let shares = Combiner::default().combine(estimated).shares;
        let codebook = block.opening().codebook();
        let signal = complex_array(&shares.signal) * scene.senders as f32;
        let observation = Observation::new(
            &codebook,
            signal.view(),
            aview1(&shares.noise.0),
            scene.senders,
        )?;
        let mut lista = Lista::trained(settings.devices, settings.lista_layers)?;
        let mut ista = Ista::new(settings.ista_iterations, None);
        visit("LISTA alone", &mut || {
            elapsed(|| lista.detect(&observation))
        });
        visit("ISTA alone", &mut || elapsed(|| ista.detect(&observation)));
    }
    timed(
        visit,
        "aggregator",
        settings.aggregator(),
        receiver.process_all(frames)?,
    )
    .map(drop)
}
