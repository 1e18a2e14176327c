//! `aircomp average`.

use std::path::PathBuf;

use super::console::{print, print_json};
use super::flags::{Common, Scenery, finite};
use super::simulate::describe;
use crate::flowgraph::chain::air_loader::AirLoader;
use crate::io::config::layer_of;
use crate::learning::file::{self, Form};
use crate::learning::tensors::Layout;
use crate::units::whole;
use crate::{Downlink, Error, ModelAverager, ModelOptions, ModelRound, Receiver, Result};

/// Average the updates of a whole model over simulated air, and send the result back
#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Examples:
  aircomp average a.npz b.npz c.npz --weights 600,150,250 --output mean.npz
  aircomp average device*.safetensors --bits 1 --config room --output mean.safetensors")]
// A model has no use for these. Its errors say so.
#[command(mut_args(|flag| {
    let unused = ["levels", "dimension", "range", "codewords", "keyed", "network", "clamp", "centroids", "weighted", "senders", "distribution"];
    let is_unused = unused.contains(&flag.get_id().as_str());
    match flag.get_id().as_str() {
        "devices" => flag.help("The most devices that may send [default: one for each file]"),
        "preamble_length" => flag.help("The length of a codeword at the first try [default: 2.4 K/M, at least 4]"),
        _ => flag.hide(is_unused),
    }
}))]
pub struct Arguments {
    /// An .npz, .npy or safetensors file for each device. Layers meet by name
    #[arg(required = true, value_name = "UPDATE")]
    updates: Vec<PathBuf>,
    /// Each device's count of samples [default: all alike]
    #[arg(long, value_name = "N,...", value_delimiter = ',', allow_hyphen_values = true, value_parser = finite)]
    weights: Vec<f64>,
    /// About how many bits each device sends for a parameter, from 0.1 to 6
    #[arg(long, value_name = "B", default_value_t = ModelOptions::default().bits, value_parser = finite)]
    bits: f64,
    /// How the result goes back: compressed, exact, none, or its bits for a parameter
    #[arg(long, value_name = "HOW", default_value = "compressed")]
    downlink: Downlink,
    /// Write the server's mean, as .npz or .safetensors
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Write what the devices were sent back
    #[arg(long, value_name = "FILE")]
    broadcast: Option<PathBuf>,
    #[command(flatten)]
    reception: Reception,
    #[command(flatten)]
    scenery: Scenery,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args, serde::Serialize)]
#[group(skip)]
struct Reception {
    /// auto or signature: no other tells the devices apart [default: auto]
    #[arg(long, hide_possible_values = true)]
    receiver: Option<Receiver>,
    /// A round with fewer devices is suspect [default: all that have an update]
    #[arg(long, value_name = "N", value_parser = whole::<usize>)]
    min_devices: Option<usize>,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let Arguments {
        updates: paths,
        output,
        broadcast,
        common,
        ..
    } = &arguments;
    let mut settings = arguments.scenery.settings_with(
        common,
        layer_of(&arguments.reception),
        Some(paths.len()),
    )?;
    let options = ModelOptions {
        bits: arguments.bits,
        downlink: arguments.downlink,
        ..ModelOptions::default()
    };
    if broadcast.is_some() && options.downlink == Downlink::None {
        return Err(Error::setting("--broadcast needs a downlink"));
    }
    for path in output.iter().chain(broadcast) {
        Form::of(path)?;
    }
    AirLoader::default().load(&mut settings)?;
    common
        .guard(&settings, paths)
        .claim_all(output.iter().chain(broadcast))?;
    let description = describe(&settings);
    let mut averager = ModelAverager::new(settings, options)?;
    let files = paths
        .iter()
        .map(|path| file::read(path))
        .collect::<Result<Vec<_>>>()?;
    let (first, storage) = &files[0];
    let layout = Layout::of(first).map_err(|cause| Error::in_file(&paths[0], cause))?;
    for (path, (update, _)) in paths.iter().zip(&files) {
        layout
            .check(update)
            .map_err(|cause| Error::in_file(path, cause))?;
    }
    let updates = Vec::from_iter(files.iter().map(|(update, _)| Some(update)));
    let equal = vec![1.0; updates.len()];
    let weights = if arguments.weights.is_empty() {
        &equal
    } else {
        &arguments.weights
    };
    tracing::info!("{description}");
    let round = averager.average(&updates, weights)?;
    for (path, result) in [(output, &round.mean), (broadcast, &round.broadcast)] {
        if let Some((path, result)) = path.as_ref().zip(result.as_ref()) {
            file::write(path, common.overwrite(), result, storage)?;
        }
    }
    if common.json {
        print_json(&round)
    } else {
        print(in_words(&round))
    }?;
    round
        .mean
        .map(drop)
        .ok_or_else(|| Error::failure("there is no mean, so nothing was written"))
}

fn in_words(round: &ModelRound) -> String {
    let mut lines = vec![format!(
        "{}: the mean of {} devices' {} parameters",
        round.status, round.devices, round.parameters
    )];
    lines.extend(round.reason.clone());
    let errors = round.mse.zip(round.expected_mse);
    lines.extend(errors.map(|(mse, expected)| {
        format!("MSE {mse:.2e}; {expected:.2e} is expected from compression")
    }));
    lines.push(format!(
        "{:.1} ms on the air: {:.3} channel uses a parameter up, and {:.3} down",
        1e3 * round.air_time_s,
        round.uplink_uses,
        round.downlink_uses
    ));
    lines.join("\n")
}
