//! `aircomp train`.

use std::path::PathBuf;

use serde_json::json;

use super::console::{print, print_json};
use super::flags::{Common, ValueFlags, finite};
use crate::air::description::DECIBELS;
use crate::error::check_range;
use crate::io::config::Layer;
use crate::io::{centroids, values, weights};
use crate::printable::printable_path;
use crate::receiver::paper::detect::lista::Curriculum;
use crate::units::whole;
use crate::waveform::centroids::{Centroids, squared_distance};
use crate::waveform::format::ALLOWED_ANTENNAS;
use crate::{Error, Levels, Overwrite, Result, Settings};

/// Train LISTA weights, or a vector codebook
#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Examples:
  aircomp train --preamble-length 20 --levels 64 --antennas 256 --output lista.json
  aircomp train --samples gradients.csv --levels 64 --output centroids.json
  aircomp train --simplex 10 --levels 32 --output centroids.json")]
pub struct Arguments {
    /// Where to save the result [default for LISTA: the cache that the receiver looks in]
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Train a vector codebook by k-means on these vectors, one to a row
    #[arg(long, value_name = "FILE", requires = "output", conflicts_with_all = ["simplex", "lista"])]
    samples: Option<PathBuf>,
    /// Train a vector codebook for probability vectors of this length
    #[arg(long, value_name = "N", requires = "output", conflicts_with = "lista", value_parser = whole::<usize>)]
    simplex: Option<usize>,
    #[command(flatten)]
    lista: ListaFlags,
    #[command(flatten)]
    value_flags: ValueFlags,
    #[command(flatten)]
    common: Common,
}

/// Weights trained otherwise than the standard ones would make the cache change results.
#[derive(clap::Args)]
#[group(id = "lista", requires = "output")]
#[command(next_help_heading = "LISTA")]
struct ListaFlags {
    /// The array to train for [default: 1024]
    #[arg(long, value_name = "M", value_parser = whole::<usize>)]
    antennas: Option<usize>,
    /// The SNR to train for, give or take 10 dB [default: 10]
    #[arg(long, value_name = "X", allow_hyphen_values = true, value_parser = finite)]
    snr_db: Option<f64>,
    /// Layers [default: 10]
    #[arg(long, value_name = "N", value_parser = whole::<usize>)]
    layers: Option<usize>,
    /// Steps of Adam, on 128 examples each [default: 3000, fewer for large codebooks]
    #[arg(long, value_name = "N", value_parser = whole::<usize>)]
    steps: Option<usize>,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let settings = arguments.common.settings(Layer::new(), [])?.checked()?;
    if settings.levels == Some(Levels::Auto) {
        return Err(Error::setting(
            "levels auto cannot be trained for: give a number",
        ));
    }
    let mut guard = arguments
        .common
        .guard(&settings, arguments.samples.as_slice());
    guard.claim_all(&arguments.output)?;
    match &arguments.output {
        Some(output) if arguments.samples.is_some() || arguments.simplex.is_some() => {
            train_centroids(&arguments, settings, output)
        }
        _ => train_lista(&arguments, &settings),
    }
}

fn train_centroids(
    arguments: &Arguments,
    mut settings: Settings,
    output: &std::path::Path,
) -> Result<()> {
    let levels = settings.link().format()?.codebook.levels;
    let seed = settings.fix_seed();
    let samples = match &arguments.samples {
        Some(path) => {
            let mut rows = values::read(path, &arguments.value_flags.options(&settings))?;
            rows.retain(|row| !row.is_empty());
            rows
        }
        None => Centroids::simplex_samples(arguments.simplex.unwrap_or_default(), levels, seed)?,
    };
    let trained = Centroids::train(&samples, levels, seed)?;
    centroids::save(&trained, output, arguments.common.overwrite())?;
    let errors = samples
        .iter()
        .map(|sample| squared_distance(sample, &trained.points()[trained.nearest(sample)]));
    let width = trained.width();
    let mse = errors.sum::<f64>() / (samples.len() * trained.width()) as f64;
    if arguments.common.json {
        return print_json(
            &json!({ "summary": { "output": output, "levels": levels, "width": width, "mse": mse } }),
        );
    }
    print(format!(
        "saved {levels} centroids of {width} values to {}; they leave the samples an MSE of {mse:.2e}",
        printable_path(output)
    ))
}

fn train_lista(
    Arguments {
        output,
        lista,
        common,
        ..
    }: &Arguments,
    settings: &Settings,
) -> Result<()> {
    let codebook = settings.link().format()?.codebook.of_levels();
    let standard = Curriculum::standard(codebook, settings.devices, settings.lista_layers);
    let curriculum = Curriculum {
        antennas: lista.antennas.unwrap_or(standard.antennas),
        snr_db: lista.snr_db.unwrap_or(standard.snr_db),
        layers: lista.layers.unwrap_or(standard.layers),
        steps: lista.steps.unwrap_or(standard.steps),
        seed: settings
            .seed
            .filter(|_| output.is_some())
            .unwrap_or(standard.seed),
        ..standard
    };
    check_range("antennas (M)", curriculum.antennas, ALLOWED_ANTENNAS)?;
    check_range("snr-db", curriculum.snr_db, DECIBELS)?;
    check_range("layers", curriculum.layers, crate::settings::LISTA_LAYERS)?;
    check_range("steps", curriculum.steps, 1..=10_000_000)?;
    let (path, overwrite) = match output {
        Some(path) => (path.clone(), common.overwrite()),
        None => (
            weights::cache_path(codebook, &curriculum)?,
            Overwrite::Allowed,
        ),
    };
    let (network, loss) = weights::train(codebook, &curriculum);
    weights::save(&network, codebook, curriculum, &path, overwrite)?;
    if common.json {
        return print_json(
            &json!({ "summary": { "output": path, "layers": curriculum.layers, "loss": loss } }),
        );
    }
    print(format!(
        "saved {} layers for {codebook} to {}; the final loss was {loss:.3}",
        curriculum.layers,
        printable_path(&path)
    ))
}
