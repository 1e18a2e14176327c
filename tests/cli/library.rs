//! The library as a researcher builds on it: public blocks between stock ones, and receivers of their own.

use aircomp::blocks::{
    Aggregator, Beacon, BeaconSync, Decoder, Demodulator, Device, UplinkSyncPerAntenna,
};
use aircomp::ndarray::{Array1, Array2};
use aircomp::stages::{Counts, Detector, MatchedFilter, Observation, Receive, Rounded, Symbols};
use aircomp::{Codewords, Receiver, Round, Settings, Simulation, Status};
use futuresdr::blocks::{Combine, FileSource, MessagePipe, VectorSink, VectorSource};
use futuresdr::prelude::{Complex32, Flowgraph, Pmt, Runtime, connect, mpsc};

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

fn runtime() -> Runtime<futuresdr::runtime::scheduler::SmolScheduler> {
    futuresdr::runtime::config::set("ctrlport_enable", false);
    Runtime::new()
}

/// What a device sends that hears three beacons, and has `value` plus the round's number to send.
fn device_samples(mut settings: Settings, value: f64) -> Outcome<Vec<Complex32>> {
    settings.seed = Some(value as u64);
    let mut flowgraph = Flowgraph::new();
    let (beacon, sync) = (
        Beacon::new(&settings, 2048)?,
        BeaconSync::new(&settings, 2.4e9)?,
    );
    let device = Device::new(&settings, move |round| Some(vec![value + f64::from(round)]))?;
    let sink = VectorSink::<Complex32>::new(0);
    connect!(flowgraph, beacon > sync > device > sink);
    Ok(sink.get(&runtime().run(flowgraph)?)?.items().clone())
}

#[test]
fn public_blocks_make_a_whole_link_with_a_port_for_each_antenna_and_rounds_as_messages() -> Outcome
{
    let mut settings = Settings::default();
    (settings.devices, settings.dimension, settings.rounds) = (2, Some(1), Some(3));
    settings.range = Some(aircomp::Range::new(0.0, 31.0)?);
    let sent = [
        device_samples(settings.clone(), 3.0)?,
        device_samples(settings.clone(), 9.0)?,
    ];

    let (mut flowgraph, (sender, messages)) = (Flowgraph::new(), mpsc::channel(16));
    let (sync, demodulator, decoder) = (
        UplinkSyncPerAntenna::new(2)?,
        Demodulator::new(&settings)?,
        Decoder::new(&settings)?,
    );
    let (aggregator, pipe) = (Aggregator::new(&settings)?, MessagePipe::new(sender));
    connect!(flowgraph, sync > demodulator > decoder > aggregator; aggregator.rounds | pipe);
    for (antenna, gain) in [Complex32::new(0.3, 0.8), Complex32::new(-0.9, 0.2)]
        .into_iter()
        .enumerate()
    {
        let [first, second] = sent.clone().map(VectorSource::<Complex32>::new);
        let air = Combine::<_, Complex32, Complex32, Complex32>::new(
            move |a: &Complex32, b: &Complex32| a + b * gain,
        );
        connect!(flowgraph, first > in0.air; second > in1.air);
        flowgraph.stream(
            &air,
            |block| block.output(),
            &sync,
            |block| &mut block.inputs()[antenna],
        )?;
    }
    let runtime = runtime();
    let running = runtime.start(flowgraph)?;
    for mean in [6.0, 7.0, 8.0] {
        let Some(Pmt::MapStrPmt(round)) = Runtime::block_on(messages.recv()) else {
            panic!("a round is missing")
        };
        assert!(
            round["status"] == Pmt::String("ok".into()) && round["devices"] == Pmt::U64(2),
            "{round:?}"
        );
        assert!(
            matches!(&round["mean"], Pmt::VecPmt(means) if means[..] == [Pmt::F64(mean)]),
            "{round:?}"
        );
    }
    assert!(matches!(
        Runtime::block_on(messages.recv()),
        Some(Pmt::Finished)
    ));
    Runtime::block_on(running.stop_and_wait())?;
    Ok(())
}

#[test]
fn the_stop_handle_ends_a_flowgraph_whose_source_never_does() -> Outcome {
    let mut flowgraph = Flowgraph::new();
    let source = FileSource::<Complex32>::new(
        concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/captures/first-bench.sigmf-data"
        ),
        true,
    );
    let (source, (receiver, mut rounds)) = (
        flowgraph.add(source),
        aircomp::add_receiver(&mut flowgraph, &Settings::default(), 2)?,
    );
    flowgraph.stream_dyn(source, "output", receiver, "input")?;
    let runtime = runtime();
    let running = runtime.start(flowgraph)?;
    assert_eq!(rounds.next().unwrap()?.devices, 3);
    rounds.stop_handle().request();
    assert!(rounds.take(1000).count() < 1000);
    running.wait()?;
    Ok(())
}

fn simulate(plug_in: impl FnOnce(&mut Settings)) -> aircomp::Result<Vec<Round>> {
    let mut settings = Settings::default();
    (
        settings.antennas,
        settings.devices,
        settings.rounds,
        settings.seed,
    ) = (128, 2, Some(3), Some(1));
    (
        settings.codewords,
        settings.preamble_length,
        settings.dimension,
    ) = (Some(Codewords::Dft), Some(32), Some(96));
    plug_in(&mut settings);
    Simulation::new(settings).run()?.collect()
}

/// Puts every device on level 0, in an array of this many levels.
struct Stubborn(usize);

impl Stubborn {
    fn counts(&self, devices: usize) -> Array2<f32> {
        Array2::from_shape_fn(
            (self.0, 48),
            |(level, _)| if level == 0 { devices as f32 } else { 0.0 },
        )
    }
}

impl Detector for Stubborn {
    fn detect(&mut self, observation: &Observation) -> aircomp::Result<Array2<f32>> {
        Ok(self.counts(observation.devices))
    }
}

impl Receive for Stubborn {
    fn decode(&mut self, block: &Symbols) -> aircomp::Result<Option<Counts>> {
        assert_eq!(block.to_array().dim(), (33, block.opening().antennas(), 48));
        assert_eq!(block.opening().max_devices(), 2);
        let name = ["first", "second"][block.index()];
        Counts::new(
            name,
            self.counts(2).view(),
            2,
            Array1::from_elem(48, 1.9).view(),
        )
        .map(Some)
    }
}

#[test]
fn a_detector_of_ones_own_is_run_and_tested_as_the_built_in_ones_are() -> Outcome {
    let own =
        simulate(|settings| settings.use_detector("Matched-Filter", || Rounded(MatchedFilter)))?;
    for (own, named) in own.iter().zip(simulate(|settings| {
        settings.receiver = Receiver::MatchedFilter
    })?) {
        assert!(
            own.mean == named.mean
                && own.status == Status::Ok
                && own.receiver.is_none()
                && own.receivers == ["Matched-Filter"]
        );
    }
    let wrong = simulate(|settings| settings.use_detector("stubborn", || Stubborn(32)))?;
    assert!(
        wrong
            .iter()
            .all(|round| round.status == Status::Suspect && round.mean == Some(vec![0.0; 96]))
    );
    let misshapen = simulate(|settings| settings.use_detector("stubborn", || Stubborn(31)));
    assert!(
        misshapen
            .unwrap_err()
            .to_string()
            .contains("must give (32, 48)")
    );
    Ok(())
}

#[test]
fn a_receiver_of_ones_own_is_run_and_a_round_names_every_blocks_receiver() -> Outcome {
    for round in simulate(|settings| settings.use_receiver(|| Stubborn(32)))? {
        assert!(
            round.status == Status::Suspect
                && round.mean == Some(vec![0.0; 96])
                && round.receivers == ["first", "second"]
        );
    }
    assert!(
        simulate(|settings| settings.use_receiver(|| Stubborn(7)))
            .unwrap_err()
            .to_string()
            .contains("for 7 levels")
    );
    Ok(())
}

#[test]
fn a_stop_waits_for_a_round_however_long_it_takes() -> Outcome {
    struct Slow(std::sync::mpsc::Sender<()>);

    impl Detector for Slow {
        fn detect(&mut self, observation: &Observation) -> aircomp::Result<Array2<f32>> {
            self.0.send(()).unwrap();
            // Longer than an idle flowgraph is waited for.
            std::thread::sleep(std::time::Duration::from_secs(10));
            MatchedFilter.detect(observation)
        }
    }

    let mut settings = Settings::default();
    settings.rounds = Some(1);
    let (begun, has_begun) = std::sync::mpsc::channel();
    settings.use_detector("slow", move || Slow(begun.clone()));
    let rounds = Simulation::new(settings).run()?;
    has_begun.recv()?;
    rounds.stop_handle().request();
    assert_eq!(rounds.collect::<aircomp::Result<Vec<_>>>()?.len(), 1);
    Ok(())
}
