//! `aircomp replay`.

use super::flags::{CaptureFlags, Common, Reception, refuse_same_file};
use super::report::Report;
use crate::dsp::stream::Chunk;
use crate::files::config::layer_of;
use crate::{Error, Replay, Result, Settings, progress};

/// Run the receiver on a recording
#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Examples:
  aircomp replay bench.sigmf-meta --output means.csv
  aircomp replay antenna0.sc16 antenna1.sc16 --capture-rate 4MHz
  cat capture.cfile | aircomp replay - --format cf32 --antennas 4 --capture-rate 1e6")]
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
        mut report,
    }: Arguments,
) -> Result<()> {
    let (replay, mut settings) = open(&capture, &common, &reception)?;
    report
        .output
        .iter()
        .try_for_each(|output| refuse_same_file(output, &replay.capture.files))?;
    report.prepare(&mut settings, common.overwrite())?;
    let advance = progress_through(&replay);
    let rounds = replay.run_watched(&settings, advance, |_| {})?;
    let summary = report.print_all(&common, rounds)?;
    match (summary.rounds, summary.lost) {
        (0, _) => Err(Error::failure(NO_ROUND)),
        (rounds, lost) if rounds == lost => Err(Error::failure(
            "no round in the capture could be decoded: each one's reason is given above",
        )),
        _ => Ok(()),
    }
}

const NO_ROUND: &str = "no round was found in the capture: check the transmitters' --sample-rate, the tuning (--offset), \
                            and for raw IQ --format, --antennas and --capture-rate; `aircomp inspect` shows what it holds";

pub fn open(
    capture: &CaptureFlags,
    common: &Common,
    reception: &Reception,
) -> Result<(Replay, Settings)> {
    // A wrong call is reported before a long checksum is waited for.
    common
        .settings(Default::default(), [layer_of(reception)])?
        .checked()?;
    let replay = Replay::open(&capture.paths, &capture.options())?;
    let settings = common.settings(replay.recorded_layer()?, [layer_of(reception)])?;
    Ok((replay, settings))
}

pub fn progress_through(replay: &Replay) -> impl FnMut(&Chunk) + Send + use<> {
    let (bar, antennas) = (
        progress::bar("replaying".into(), replay.capture.length()),
        replay.capture.antennas(),
    );
    move |chunk| bar.inc((chunk.samples.len() / antennas) as u64)
}
