//! The setting that names outside channels.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ndarray::ArrayViewD;
use num_complex::Complex32;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::cir::Cir;
use crate::{Error, Result};

/// Channel impulse responses in Sionna's `(a, tau)` layout, for [`Air::channels`](crate::Air::channels).
///
/// `a[receiver, antenna, device, device's antenna, path, time]` holds the baseband gains, and
/// `tau[receiver, device, path]` the delays in seconds. `tau` may have the antennas' axes too, and
/// both may start with a batch axis, whose examples count as further devices. A path with a delay
/// of −1 is absent. It is serialized as its file's name, so arrays in memory are not saved with it.
#[derive(Debug, Clone, PartialEq)]
pub struct Channels(pub(crate) Origin);

#[derive(Debug, Clone, PartialEq)]
pub enum Origin {
    File(PathBuf),
    Arrays(Arc<Cir>),
}

impl Channels {
    /// An `.npz` file with the arrays `a`, `tau` and `sampling_frequency`. It is read when a simulation starts.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self(Origin::File(path.into()))
    }

    /// Takes a copy of the arrays. `sampling_frequency_hz` is the rate of the time steps, which a single step does not need.
    pub fn from_arrays(
        a: ArrayViewD<Complex32>,
        tau: ArrayViewD<f64>,
        sampling_frequency_hz: Option<f64>,
    ) -> Result<Self> {
        let cir = Cir::new(a, tau, sampling_frequency_hz)
            .map_err(|cause| Error::setting(format!("channels: {cause}")))?;
        Ok(Self(Origin::Arrays(Arc::new(cir))))
    }

    pub(crate) fn path(&self) -> Option<&Path> {
        match &self.0 {
            Origin::File(path) => Some(path),
            Origin::Arrays(_) => None,
        }
    }

    /// For the name of the air.
    pub(crate) fn name(&self) -> String {
        self.path()
            .and_then(Path::file_name)
            .map_or("channels".into(), |name| name.to_string_lossy().into())
    }
}

impl Serialize for Channels {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        let name = self
            .path()
            .map_or("(arrays in memory)".into(), Path::to_string_lossy);
        serializer.serialize_str(&name)
    }
}

impl<'de> Deserialize<'de> for Channels {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        PathBuf::deserialize(deserializer).map(Self::file)
    }
}
