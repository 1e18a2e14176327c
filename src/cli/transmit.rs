//! `aircomp transmit`.

use std::path::PathBuf;

use serde_json::json;

use super::console::{print, print_json};
use super::flags::{Common, refuse_same_file};
use crate::capture::Writer;
use crate::files::config::Layer;
use crate::files::values;
use crate::{Result, transmit_to_file};

/// Be one device: write its uplink to a file
#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Example:\n  aircomp transmit --values readings.csv --range -20,50 --output device1.sigmf-meta")]
pub struct Arguments {
    /// CSV, TSV or .npy with a row for each round, or - for standard input
    #[arg(long, value_name = "FILE")]
    values: PathBuf,
    /// The SigMF recording to write
    #[arg(long, value_name = "OUT.sigmf-meta")]
    output: PathBuf,
    #[command(flatten)]
    common: Common,
}

pub fn run(Arguments { values, output, common }: Arguments) -> Result<()> {
    let settings = common.settings(Layer::new(), [])?.checked()?;
    Writer::paths(&output).iter().try_for_each(|path| refuse_same_file(path, std::slice::from_ref(&values)))?;
    let rows = values::read(&values, settings.dimension.map(|dimension| dimension + usize::from(settings.weighted)))?;
    let (rounds, dimension) = (rows.len(), rows[0].len() - usize::from(settings.weighted));
    let samples = transmit_to_file(&settings, rows, &output, common.overwrite())?;
    if common.json {
        return print_json(&json!({ "summary": { "rounds": rounds, "dimension": dimension, "samples": samples } }));
    }
    print(format!("wrote {rounds} rounds of {dimension} values, {samples} samples, to {}", output.display()))
}
