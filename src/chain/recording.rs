//! What a server records.

use crate::capture::Writer;
use crate::capture::metadata::Global;
use crate::files::output::{Overwrite, refuse_same_file};
use crate::{Result, Settings};

/// Where a server is to record what it receives.
#[derive(Debug, Clone)]
pub struct Recording {
    pub path: std::path::PathBuf,
    pub overwrite: Overwrite,
}

impl Recording {
    /// Refuses a name that is taken, before anything else is done.
    pub fn check(&self) -> Result<()> {
        Writer::paths(&self.path)
            .iter()
            .try_for_each(|path| self.overwrite.check(path))
    }

    /// Refuses to replace a file that the air was read from.
    pub fn check_apart_from(&self, inputs: &[std::path::PathBuf]) -> Result<()> {
        Writer::paths(&self.path)
            .iter()
            .try_for_each(|path| refuse_same_file(path, inputs))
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
