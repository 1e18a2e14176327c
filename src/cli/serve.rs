//! `aircomp serve`.

use std::path::PathBuf;

use super::flags::{Common, Reception};
use super::report::Report;
use crate::Result;
use crate::units::whole;

/// Send beacons and receive on an array of radios
#[derive(clap::Args)]
#[group(skip)]
#[command(
    after_help = "Example:\n  aircomp serve --hw server.toml --devices 5 --dimension 3 --record run.sigmf-meta"
)]
pub struct Arguments {
    /// The radio set-up: a TOML file, or a ready one by name (see `aircomp configs`)
    #[arg(long, value_name = "FILE")]
    hw: PathBuf,
    /// Rounds to run [default: until Ctrl-C]
    #[arg(long, value_name = "N", value_parser = whole::<u32>)]
    rounds: Option<u32>,
    /// Record what the array receives, as SigMF
    #[arg(long, value_name = "OUT.sigmf-meta")]
    record: Option<PathBuf>,
    /// Send each round's means back to the devices
    #[arg(long)]
    send_means: bool,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    reception: Reception,
    #[command(flatten)]
    report: Report,
}

#[cfg(feature = "soapy")]
pub fn run(
    Arguments {
        hw,
        rounds,
        record,
        send_means,
        common,
        reception,
        report,
    }: Arguments,
) -> Result<()> {
    use crate::flowgraph::live::Server;
    use crate::io::capture::Writer;
    use crate::io::config::{Layer, layer_of};
    use crate::study::page::SampleKind;

    let mut settings = common.settings(Layer::new(), [layer_of(&reception)])?;
    settings.rounds = rounds.or(settings.rounds);
    let mut guard = common.guard(&settings, std::slice::from_ref(&hw));
    guard.claim_all(record.iter().flat_map(|path| Writer::paths(path)))?;
    let reporter = report.prepare("aircomp serve".into(), &common, &mut settings, &mut guard)?;
    let rate_hz = settings.sample_rate;
    let mut server = Server::new(settings, hw).send_means(send_means);
    if let Some(path) = record {
        super::console::outlast_a_closed_pipe();
        server = server.record(path, common.overwrite());
    }
    super::console::stop_on_signals(&[server.stop_handle()])?;
    let rounds =
        server.run_watched(|antennas| super::web::tap(antennas, rate_hz, SampleKind::Float))?;
    reporter.print_all(rounds).map(drop)
}

#[cfg(not(feature = "soapy"))]
pub fn run(_arguments: Arguments) -> Result<()> {
    Err(super::flags::without_radios())
}
