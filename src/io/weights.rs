//! LISTA weights: their file, and the cache that trains them on first use.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use ndarray::Array2;
use serde::{Deserialize, Serialize};

use super::output::Overwrite;
use super::versioned::Versioned;
use crate::error::InFile;
use crate::progress;
use crate::receiver::paper::detect::lista::{self, Curriculum, Network, WeightSource};
use crate::waveform::codebook::{Codebook, CodebookId};
use crate::wording::WEIGHTS;
use crate::{Error, Result};

/// Weights and the codebook that they belong to. The matrices are lists of rows.
#[derive(Serialize, Deserialize)]
struct WeightsFile {
    codebook: CodebookId,
    trained_for: Curriculum,
    a: Vec<Vec<f32>>,
    b: Vec<Vec<f32>>,
    mu: Vec<f32>,
    beta: Vec<f32>,
}

impl Versioned for WeightsFile {
    const FORMAT: &str = "aircomp-lista";
    const VERSION: u32 = 1;
}

/// Trains with a progress bar, and returns the network and its loss over the last steps.
pub fn train(codebook: CodebookId, curriculum: &Curriculum) -> (Network, f32) {
    let bar = progress::bar(
        format!("training LISTA for {codebook}"),
        Some(curriculum.steps as u64),
    );
    lista::train(&Codebook::of(codebook), curriculum, || bar.inc(1))
}

pub fn save(
    network: &Network,
    codebook: CodebookId,
    trained_for: Curriculum,
    path: &Path,
    overwrite: Overwrite,
) -> Result<()> {
    let rows = |matrix: &Array2<f32>| matrix.outer_iter().map(|row| row.to_vec()).collect();
    let a = rows(&network.input);
    let b = rows(&network.feedback);
    WeightsFile {
        codebook,
        trained_for,
        a,
        b,
        mu: network.steps.to_vec(),
        beta: network.thresholds.to_vec(),
    }
    .save(path, overwrite)
}

fn load(path: &Path) -> Result<(CodebookId, Network)> {
    let WeightsFile {
        codebook,
        a,
        b,
        mu,
        beta,
        ..
    } = WeightsFile::load(path)?;
    let matrix = |rows: Vec<Vec<f32>>, columns: usize| {
        let is_whole = rows
            .iter()
            .all(|row| row.len() == columns && row.iter().all(|weight| weight.is_finite()));
        Array2::from_shape_vec((codebook.levels, columns), rows.concat())
            .ok()
            .filter(|_| is_whole)
    };
    match (
        matrix(a, codebook.preamble_length.saturating_mul(2)),
        matrix(b, codebook.levels),
    ) {
        (Some(input), Some(feedback)) if !mu.is_empty() && mu.len() == beta.len() => Ok((
            codebook,
            Network {
                input,
                feedback,
                steps: mu.into(),
                thresholds: beta.into(),
            },
        )),
        _ => Err(Error::in_file(
            path,
            format!("its matrices do not fit {codebook}: train it again"),
        )),
    }
}

/// The weights in `path`, for their own codebook only.
pub fn from_file(path: &Path) -> Result<WeightSource> {
    let (own, network) = load(path).map_err(|cause| {
        Error::failure(format!(
            "the LISTA weights, which {WEIGHTS} can replace: {cause}"
        ))
    })?;
    let path = path.to_owned();
    let network = Arc::new(network);
    Ok(Arc::new(move |codebook| {
        let cause = || {
            format!(
                "these weights are for {own}, and the round uses {codebook}: drop {WEIGHTS}, or train for that codebook"
            )
        };
        if codebook == own {
            Ok(network.clone())
        } else {
            Err(Error::in_file(&path, cause()))
        }
    }))
}

/// Where the standard weights are cached. Its folder is made if need be.
pub fn cache_path(codebook: CodebookId, curriculum: &Curriculum) -> Result<PathBuf> {
    let folder = std::env::var_os("AIRCOMP_CACHE")
        .map(PathBuf::from)
        .or_else(|| Some(dirs::cache_dir()?.join("aircomp")));
    let folder =
        folder.ok_or_else(|| Error::failure("there is no cache folder: set AIRCOMP_CACHE"))?;
    std::fs::create_dir_all(&folder).in_file(&folder)?;
    let CodebookId {
        codewords,
        preamble_length,
        levels,
        has_marks,
    } = codebook;
    let marks = if has_marks { "-marks" } else { "" };
    let Curriculum {
        devices, layers, ..
    } = curriculum;
    Ok(folder.join(
        format!(
            "lista-v{}-{codewords:?}-l{preamble_length}-q{levels}{marks}-k{devices}-{layers}.json",
            WeightsFile::VERSION
        )
        .to_lowercase(),
    ))
}

/// The standard weights for any codebook. Training is seeded, so the cache changes only the wait.
pub fn cached(devices: usize, layers: usize) -> WeightSource {
    type Loaded = HashMap<(CodebookId, usize, usize), Arc<Network>>;
    static LOADED: LazyLock<Mutex<Loaded>> = LazyLock::new(Mutex::default);
    Arc::new(move |codebook| {
        let mut loaded = LOADED.lock().unwrap_or_else(PoisonError::into_inner);
        Ok(loaded
            .entry((codebook, devices, layers))
            .or_insert_with(|| {
                Arc::new(load_or_train(
                    codebook,
                    Curriculum::standard(codebook, devices, layers),
                ))
            })
            .clone())
    })
}

fn load_or_train(codebook: CodebookId, curriculum: Curriculum) -> Network {
    let path = cache_path(codebook, &curriculum);
    if let Some((_, network)) = path
        .as_ref()
        .ok()
        .and_then(|path| load(path).ok())
        .filter(|(own, _)| *own == codebook)
    {
        return network;
    }
    tracing::info!(
        "training LISTA for {codebook}, {} layers; this happens once",
        curriculum.layers
    );

    let (network, _) = train(codebook, &curriculum);
    if let Err(error) =
        path.and_then(|path| save(&network, codebook, curriculum, &path, Overwrite::Allowed))
    {
        tracing::warn!("the weights could not be cached: {error}");
    }
    network
}
