//! `aircomp beacon`.

use std::path::PathBuf;

use super::flags::Common;
use crate::Result;
use crate::units::whole;

/// Send beacons alone, for a server whose array can only receive
#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Example:
  aircomp beacon --hw b210.toml --devices 5 --dimension 3 &
  aircomp replay kraken://192.0.2.7 --devices 5")]
pub struct Arguments {
    /// The radio set-up: a TOML file, or a ready one by name (see `aircomp configs`)
    #[arg(long, value_name = "FILE")]
    hw: PathBuf,
    /// Rounds to announce [default: until Ctrl-C]
    #[arg(long, value_name = "N", value_parser = whole::<u32>)]
    rounds: Option<u32>,
    #[command(flatten)]
    common: Common,
}

#[cfg(feature = "soapy")]
pub fn run(Arguments { hw, rounds, common }: Arguments) -> Result<()> {
    use super::console::{print, print_json, stop_on_signals};
    use crate::flowgraph::live::beacons::send_beacons;

    let mut settings = common.settings(Default::default(), [])?;
    let stop = crate::Stop::default();
    settings.rounds = rounds.or(settings.rounds);
    stop_on_signals(std::slice::from_ref(&stop))?;
    let bar = crate::progress::bar("beacons".into(), settings.rounds.map(u64::from));
    let outcome =
        send_beacons(settings, &hw, stop)?.try_for_each(|round| round.map(|_| bar.inc(1)));
    let announced = bar.position();
    drop(bar);
    if common.json {
        print_json(&serde_json::json!({ "summary": { "rounds": announced } }))
    } else {
        print(format!("{announced} rounds announced"))
    }?;
    outcome
}

#[cfg(not(feature = "soapy"))]
pub fn run(_arguments: Arguments) -> Result<()> {
    Err(super::flags::without_radios())
}
