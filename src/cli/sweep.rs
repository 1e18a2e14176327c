//! `aircomp sweep`.

use std::path::PathBuf;

use super::console::{print, stop_on_signals};
use super::flags::overwrite;
use crate::flowgraph::runtime::run::HURRIED_WAIT;
use crate::io::config::READY_SWEEPS;
use crate::io::guard::Guard;
use crate::printable::printable_path;
use crate::study::sweep::{INTERRUPTED, Shard, Sweep};
use crate::units::whole;
use crate::{Result, Stop};

/// Run Monte Carlo sweeps, and write each as CSV and SVG
#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Examples:
  aircomp sweep paper --output figures
  parallel aircomp sweep mine.toml --output out --shard {}/4 ::: 1 2 3 4
  aircomp sweep mine.toml --output out --merge")]
pub struct Arguments {
    /// Sweep files, ready sweeps by name (see `aircomp configs`), or `paper` for all of the paper's
    #[arg(required = true, value_name = "SWEEP")]
    sweeps: Vec<PathBuf>,
    /// The folder for results. An interrupted sweep resumes from what is there
    #[arg(long, value_name = "FOLDER", default_value = "sweep-results")]
    output: PathBuf,
    /// Run only this part of the jobs, and leave the CSV and SVG to --merge
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,
    /// Run nothing: join the shards in the output folder and in any folders named here
    #[arg(long, value_name = "FOLDER", num_args = 0.., conflicts_with = "shard")]
    merge: Option<Vec<PathBuf>>,
    /// Rounds at each point, in place of the file's
    #[arg(long, value_name = "N", value_parser = whole::<u32>)]
    trials: Option<u32>,
    /// The seed, in place of the file's
    #[arg(long, value_parser = whole::<u64>)]
    seed: Option<u64>,
    /// Replace results that were made with other settings
    #[arg(long)]
    force: bool,
}

pub fn run(
    Arguments {
        sweeps,
        output,
        shard,
        merge,
        trials,
        seed,
        force,
    }: Arguments,
) -> Result<()> {
    let papers = || {
        READY_SWEEPS
            .iter()
            .filter(|(name, _)| name.starts_with("paper-"))
            .map(|(name, _)| PathBuf::from(name))
            .collect()
    };
    let paths = sweeps.into_iter().flat_map(|path| {
        if path.as_os_str().eq_ignore_ascii_case("paper") && !path.is_file() {
            papers()
        } else {
            vec![path]
        }
    });
    let sweeps = paths
        .map(|path| Sweep::load(&path, trials, seed))
        .collect::<Result<Vec<_>>>()?;
    let mut guard = Guard::new(overwrite(force), sweeps.iter().flat_map(Sweep::inputs));
    // Results that are there already are kept if they come out the same.
    for path in sweeps.iter().flat_map(|sweep| sweep.outputs(&output)) {
        guard.claim_shared(&path)?;
    }
    let stop = Stop::default();
    stop_on_signals(std::slice::from_ref(&stop))?;
    // A job or a plan can take minutes. Finished jobs are in the journal already.
    let watched = stop.clone();
    std::thread::spawn(move || {
        while !watched.is_requested() {
            std::thread::sleep(HURRIED_WAIT / 10);
        }
        std::thread::sleep(HURRIED_WAIT);
        tracing::error!("{INTERRUPTED}");
        std::process::exit(1);
    });
    for sweep in sweeps {
        if merge.is_none() {
            sweep.run(
                &output,
                shard.unwrap_or(Shard::WHOLE),
                overwrite(force),
                &stop,
            )?;
        }
        if shard.is_none() {
            sweep
                .merge(
                    &output,
                    merge.as_deref().unwrap_or_default(),
                    overwrite(force),
                )?
                .iter()
                .try_for_each(|path| print(printable_path(path)))?;
        }
    }
    Ok(())
}
