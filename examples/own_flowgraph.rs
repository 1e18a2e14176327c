//! The receiver inside a FutureSDR flowgraph of your own: here a file source and a gain stand in for
//! your radio and your processing. The capture is a simulated one.

use aircomp::{Settings, Status};
use futuresdr::blocks::{Apply, FileSource};
use futuresdr::prelude::{Complex32, Flowgraph, Runtime, connect};

const CAPTURE: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/captures/first-bench.sigmf-data"
);
const ANTENNAS: usize = 2;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut flowgraph = Flowgraph::new();
    let source = FileSource::<Complex32>::new(CAPTURE, false);
    let gain = Apply::<_, Complex32, Complex32>::new(|sample: &Complex32| sample * 0.25);
    connect!(flowgraph, source > gain);
    let (receiver, rounds) = aircomp::add_receiver(
        &mut flowgraph,
        &Settings::from_config("first-bench")?,
        ANTENNAS,
    )?;
    flowgraph.stream_dyn(gain, "output", receiver, "input")?;

    // FutureSDR's control port needs no login.
    futuresdr::runtime::config::set("ctrlport_enable", false);
    let runtime = Runtime::new();
    let running = runtime.start(flowgraph)?;
    let mut trusted = 0;
    for round in rounds {
        let round = round?;
        println!(
            "round {}: {}, {} devices, mean {:.3?}",
            round.round,
            round.status,
            round.devices,
            round.mean.unwrap_or_default()
        );
        trusted += usize::from(round.status == Status::Ok);
    }
    running.wait()?;
    assert_eq!(trusted, 3);
    Ok(())
}
