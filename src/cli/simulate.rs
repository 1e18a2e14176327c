//! `aircomp simulate`.

use std::path::PathBuf;

use super::flags::{Common, Reception, Scenery};
use super::report::Report;
use crate::{Air, Result, Settings, Simulation};

/// Run devices, simulated air and server, sample by sample
#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Examples:
  aircomp simulate
  aircomp simulate --config paper
  aircomp simulate --antennas 4 --devices 5 --air impaired --record bench.sigmf-meta")]
pub struct Arguments {
    /// Rounds to run [default: 20]
    #[arg(long, value_name = "N")]
    rounds: Option<u32>,
    /// Record what the array receives, as SigMF
    #[arg(long, value_name = "OUT.sigmf-meta")]
    record: Option<PathBuf>,
    #[command(flatten)]
    scenery: Scenery,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    reception: Reception,
    #[command(flatten)]
    report: Report,
}

pub fn run(
    Arguments {
        rounds,
        record,
        scenery,
        common,
        reception,
        mut report,
    }: Arguments,
) -> Result<()> {
    let mut settings = scenery.settings(&common, &reception)?;
    settings.rounds = rounds.or(settings.rounds);
    report.prepare(&mut settings, common.overwrite())?;
    let mut simulation = Simulation::new(settings.clone());
    if let Some(path) = record {
        simulation = simulation.record(path, common.overwrite());
    }
    let rounds = simulation.run()?;
    tracing::info!("{}", describe(&settings));
    report.print_all(&common, rounds).map(drop)
}

pub fn describe(settings: &Settings) -> String {
    let air = [
        (Air::default(), "the paper's ideal"),
        (Air::impaired(), "impaired"),
    ]
    .into_iter()
    .find(|(air, _)| *air == settings.air);
    format!(
        "{} devices, {} antennas, {} dB, {} receiver, over {} simulated air",
        settings.senders.unwrap_or(settings.devices),
        settings.antennas,
        settings.snr_db,
        settings.receiver,
        air.map_or("custom", |(_, name)| name)
    )
}
