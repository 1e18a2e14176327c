//! `aircomp simulate`.

use std::path::PathBuf;

use super::console::outlast_a_closed_pipe;
use super::flags::{Common, Reception, Scenery, ValueFlags};
use super::report::Report;
use crate::flowgraph::chain::air_loader::AirLoader;
use crate::flowgraph::simulate::DEFAULT_ROUNDS;
use crate::io::capture::Writer;
use crate::io::values::{self, Table};
use crate::study::page::{MAX_NAMED, SampleKind};
use crate::units::whole;
use crate::{Result, Settings, Simulation};

/// Run devices, simulated air and server, sample by sample
#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Examples:
  aircomp simulate
  aircomp simulate --config paper
  aircomp simulate --values a.csv b.csv c.csv --range -20,50 --web
  aircomp simulate --channels city.npz --interferer wifi.sigmf-meta,12 --interferer fsk
  aircomp simulate --antennas 4 --devices 5 --record bench.sigmf-meta")]
pub struct Arguments {
    /// A file for each device, with a row for each round [default: drawn from --distribution]
    #[arg(long, value_name = "FILE", num_args = 1..)]
    values: Vec<PathBuf>,
    /// Join the files by the order of their columns and rows, whatever their names and rounds say
    #[arg(long, requires = "values")]
    by_position: bool,
    /// Rounds to run [default: 20, or all that the files hold]
    #[arg(long, value_name = "N", value_parser = whole::<u32>)]
    rounds: Option<u32>,
    /// Record what the array receives, as SigMF
    #[arg(long, value_name = "OUT.sigmf-meta")]
    record: Option<PathBuf>,
    #[command(flatten)]
    value_flags: ValueFlags,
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
        values,
        by_position,
        rounds,
        record,
        value_flags,
        scenery,
        common,
        reception,
        report,
    }: Arguments,
) -> Result<()> {
    let devices = Some(values.len()).filter(|&count| count > 0);
    let mut settings = scenery.settings(&common, &reception, devices)?;
    settings.rounds = rounds.or(settings.rounds);
    let title = format!("aircomp simulate: {}", describe(&settings));
    AirLoader::default().load(&mut settings)?;
    let mut guard = common.guard(&settings, &values);
    guard.claim_all(record.iter().flat_map(|path| Writer::paths(path)))?;
    let mut reporter = report.prepare(title, &common, &mut settings, &mut guard)?;
    let mut simulation = if values.is_empty() {
        Simulation::new(settings)
    } else {
        let options = value_flags.options(&settings);
        let tables = values::read_all(&values, &options, by_position)?;
        if let Some(monitor) = super::web::monitor() {
            let names = Table::value_names(&tables, settings.weighted);
            monitor.name_values(names.take(MAX_NAMED).collect());
        }
        Simulation::of_files(settings, tables)?
    };
    if let Some(path) = record {
        outlast_a_closed_pipe();
        simulation = simulation.record(path, common.overwrite());
    }
    let settings = simulation.settings().clone();
    reporter.summary = settings.simulated_summary();
    reporter.has_own_values = !values.is_empty();
    reporter.expected_rounds = Some(settings.rounds.unwrap_or(DEFAULT_ROUNDS));
    let antennas = settings.clone().checked()?.antennas;
    let tap = super::web::tap(antennas, settings.sample_rate, SampleKind::Float);
    let rounds = simulation.run_watched(tap, std::iter::repeat(()))?;
    tracing::info!("{}", describe(&settings));
    reporter.print_all(rounds).map(drop)
}

pub fn describe(settings: &Settings) -> String {
    let air = settings.air_name();
    format!(
        "{} devices, {} antennas, {} dB, {} receiver, over {} simulated air",
        settings.senders.unwrap_or(settings.devices),
        settings.antennas,
        settings.snr_db,
        settings.receiver,
        if air == "ideal" {
            "the paper's ideal"
        } else {
            &air
        }
    )
}
