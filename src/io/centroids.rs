//! The file in which a vector codebook is shared.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::output::Overwrite;
use super::versioned::Versioned;
use crate::Result;
use crate::error::InFile;
use crate::waveform::centroids::Centroids;

#[derive(Serialize, Deserialize)]
struct CentroidsFile {
    centroids: Vec<Vec<f64>>,
}

impl Versioned for CentroidsFile {
    const FORMAT: &str = "aircomp-centroids";
    const VERSION: u32 = 1;
}

pub fn save(centroids: &Centroids, path: &Path, overwrite: Overwrite) -> Result<()> {
    CentroidsFile {
        centroids: centroids.points().to_vec(),
    }
    .save(path, overwrite)
}

pub fn load(path: &Path) -> Result<Centroids> {
    Centroids::new(CentroidsFile::load(path)?.centroids).in_file(path)
}
