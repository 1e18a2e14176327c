//! `aircomp replay`.

use super::flags::{CaptureFlags, Common, Reception};
use super::report::Report;
use crate::flowgraph::chain::tap::Tap;
use crate::io::config::layer_of;
use crate::progress;
use crate::study::page::SampleKind;
use crate::{Replay, Result, Settings};

/// Run the receiver on a recording or a live stream
#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Examples:
  aircomp replay bench.sigmf-meta --output means.csv
  aircomp replay antenna0.sc16 antenna1.sc16 --capture-rate 4MHz
  cat capture.cfile | aircomp replay - --format cf32 --antennas 4 --capture-rate 1e6
  aircomp replay tcp://127.0.0.1:5555 --antennas 2 --capture-rate 1e6 --web")]
pub struct Arguments {
    #[command(flatten)]
    capture: CaptureFlags,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    reception: Reception,
    #[command(flatten)]
    report: Report,
}

pub fn run(
    Arguments {
        capture,
        common,
        reception,
        report,
    }: Arguments,
) -> Result<()> {
    let (replay, mut settings) = open(&capture, &common, &reception)?;
    let title = format!("aircomp replay {}", capture.names());
    let mut guard = common.guard(&settings, &capture.files(&replay));
    let reporter = report.prepare(title, &common, &mut settings, &mut guard)?;
    let rate_hz = replay.capture.rate_hz.unwrap_or(settings.sample_rate);
    let advance = progress_through(&replay);
    let kind = SampleKind::of(&replay.capture);
    let tap = super::web::tap(replay.capture.antennas(), rate_hz, kind);
    reporter
        .print_all(replay.run_watched(&settings, advance, tap, Tap::default())?)?
        .check_capture()
}

pub fn open(
    capture: &CaptureFlags,
    common: &Common,
    reception: &Reception,
) -> Result<(Replay, Settings)> {
    // A wrong call is reported before a long checksum is waited for.
    common
        .settings(Default::default(), [layer_of(reception)])?
        .checked()?;
    let mut replay = Replay::open(&capture.paths, &capture.options())?;
    let settings = common.settings(replay.recorded_layer()?, [layer_of(reception)])?;
    replay.arrange(&settings)?;
    Ok((replay, settings))
}

pub fn progress_through(replay: &Replay) -> impl FnMut(u64) + Send + use<> {
    let bar = progress::bar("replaying".into(), replay.capture.length());
    move |samples| bar.inc(samples)
}
