//! `aircomp inspect`.

use std::path::PathBuf;

use serde_json::json;

use super::console::{self, print, print_json};
use super::flags::{CaptureFlags, Common, Reception};
use super::replay;
use crate::dsp::median;
use crate::io::output;
use crate::study::inspect::{Inspection, inspect};
use crate::study::page::{self, State};
use crate::{Error, Result};

/// Antennas that the summary lists one by one.
const SHOWN_ANTENNAS: usize = 16;

/// Show what a capture holds, and why its rounds failed
#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Example:\n  aircomp inspect bench.sigmf-meta --report bench.html")]
pub struct Arguments {
    /// Also write one self-contained HTML page
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    #[command(flatten)]
    capture: CaptureFlags,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    reception: Reception,
}

pub fn run(
    Arguments {
        report,
        capture,
        common,
        reception,
    }: Arguments,
) -> Result<()> {
    let (replay, settings) = replay::open(&capture, &common, &reception)?;
    common
        .guard(&settings, &capture.files(&replay))
        .claim_all(&report)?;
    let advance = replay::progress_through(&replay);
    let mut inspection = inspect(
        replay,
        settings,
        advance,
        console::stop_on_signals,
        &console::INTERRUPT,
    )?;
    inspection.view.title = capture.names();
    inspection.view.warnings = console::warnings();
    if let Some(path) = &report {
        output::write(
            path,
            common.overwrite(),
            page::saved(&inspection.view)?.as_bytes(),
        )?;
    }
    if common.json {
        print_json(&json!({ "summary": inspection.to_json() }))?;
    } else {
        print(describe(&inspection))?;
    }
    match inspection.view.state {
        State::Interrupted(Some(_)) => Err(Error::failure(
            "interrupted before the end of the capture: run it again for all rounds",
        )),
        _ => Ok(()),
    }
}

fn describe(inspection: &Inspection) -> String {
    let view = &inspection.view;
    let mut lines = view.description.clone();
    lines.push("antenna  power dBFS  DC dBFS      peak  clipped %".into());
    for (index, antenna) in view.antennas().iter().enumerate().take(SHOWN_ANTENNAS) {
        let [power, dc] = [antenna.power_dbfs, antenna.dc_dbfs]
            .map(|level_db| level_db.unwrap_or(f64::NEG_INFINITY));
        lines.push(format!(
            "{index:7}{power:12.1}{dc:9.1}{:10.4}{:11.2}",
            antenna.peak,
            100.0 * antenna.clipped_share
        ));
    }
    lines.push(view.rounds.summary.to_string());
    let answered = || view.rounds.spread().filter(|round| round.mean.is_some());
    if answered().next().is_some() {
        let typical = |figure: fn(&crate::Round) -> Option<f32>| {
            median(
                &answered()
                    .map(|round| figure(round).unwrap_or(0.0))
                    .collect::<Vec<_>>(),
            )
        };
        let devices = typical(|round| Some(round.devices as f32));
        let snr_db = typical(|round| round.snr_db);
        let offset_hz = typical(|round| round.offset_hz);
        lines.push(format!(
            "A typical round has {devices} devices, an SNR of {snr_db:.1} dB and a common offset of {offset_hz:+.0} Hz."
        ));
    }
    lines.extend(inspection.advice());
    lines.join("\n")
}
