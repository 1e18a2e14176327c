//! Settings as a user asks for them, on the command line or in Python: keys over a config over the defaults.

use std::path::PathBuf;

use crate::files::config::{self, Layer};
use crate::{Result, Settings};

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
        let layers = [base].into_iter().chain(file).chain([self.flags.clone()]);
        let mut all = Layer::new();
        for layer in layers.chain(self.assignments.iter().cloned()) {
            Settings::lay_over(&mut all, layer);
        }
        config::from_layer(all)
    }

    /// A simulation that describes no array of its own gets the small one, with imperfect devices.
    /// `devices` is how many have values of their own.
    pub(crate) fn simulated(&self, devices: Option<usize>) -> Result<Settings> {
        let is_described = self
            .flags
            .keys()
            .any(|key| key.eq_ignore_ascii_case("antennas"))
            || self.config.is_some();
        let air = (!is_described).then(|| ("air".into(), "impaired".into()));
        let devices = devices.map(|devices| ("devices".into(), devices.into()));
        self.over(air.into_iter().chain(devices).collect())
    }
}
