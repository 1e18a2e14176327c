//! Settings as a user asks for them, on the command line or in Python: keys over a config over the defaults.

use std::path::PathBuf;

use crate::io::config::Layer;
use crate::{Air, Result, Settings};

/// A config, and keys that override it.
#[derive(Debug, Clone, Default)]
pub struct Request {
    /// A file, or a ready config's name.
    pub config: Option<PathBuf>,
    /// Keys that have a flag or an argument of their own.
    pub flags: Layer,
    /// Any keys, laid over the flags in order.
    pub assignments: Vec<Layer>,
}

impl Request {
    pub(crate) fn over(&self, base: Layer) -> Result<Settings> {
        let file = self
            .config
            .as_deref()
            .map(Settings::config_layer)
            .transpose()?;
        let layers = file.into_iter().chain([self.flags.clone()]);
        Settings::from_layers(base, layers.chain(self.assignments.iter().cloned()))
    }

    /// Without a config, a simulation has imperfect devices. `devices` is how many have values of their own.
    pub(crate) fn simulated(&self, devices: Option<usize>) -> Result<Settings> {
        let air = self
            .config
            .is_none()
            .then(|| ("air".into(), serde_json::json!(Air::impaired())));
        let devices = devices.map(|devices| ("devices".into(), devices.into()));
        self.over(air.into_iter().chain(devices).collect())
    }
}
