//! What a server records.

use std::path::{Path, PathBuf};

use crate::io::capture::Writer;
use crate::io::capture::metadata::Global;
use crate::io::guard::Guard;
use crate::io::output::Overwrite;
use crate::{Result, Settings};

/// Where a server is to record what it receives.
#[derive(Debug, Clone)]
pub struct Recording {
    pub path: PathBuf,
    pub overwrite: Overwrite,
}

impl Recording {
    /// Refuses a name that is taken or is among the run's `inputs`, before anything else is done.
    pub fn check<'a>(&self, inputs: impl IntoIterator<Item = &'a Path>) -> Result<()> {
        Guard::new(self.overwrite, inputs).claim_all(Writer::paths(&self.path))
    }

    /// Stores with the samples all that a replay needs in order to give the same results.
    pub fn create(
        &self,
        settings: &Settings,
        antennas: usize,
        carrier_hz: f64,
        description: String,
    ) -> Result<Writer> {
        let global = Global {
            sample_rate: Some(settings.sample_rate),
            description: Some(description),
            settings: settings.recorded_layer(),
            centroids: settings
                .held_centroids
                .as_ref()
                .map(|centroids| centroids.points().to_vec()),
            rounds: Some(0),
            roster: Some(settings.roster()).filter(|roster| roster.devices.is_some()),
            ..Global::default()
        };
        Writer::create(
            &self.path,
            self.overwrite,
            antennas,
            Some(carrier_hz),
            global,
        )
    }
}
