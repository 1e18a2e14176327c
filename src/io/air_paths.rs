//! The files that an air names, which are relative to the config or the sweep that names them.

use std::path::Path;

use serde_json::{Value, json};

use super::config::Layer;
use crate::air::interferer::setting::{InterfererSource, one_or_many};

/// Makes the paths in the `[air]` of `layer` start from `folder`. What is malformed is left to be refused with the rest.
pub fn rebase(layer: &mut Layer, folder: &Path) {
    let Some(Value::Object(air)) = layer.get_mut("air") else {
        return;
    };
    if let Some(Value::String(path)) = air.get_mut("channels") {
        *path = folder.join(&path).to_string_lossy().into();
    }
    if let Some(listed) = air.get_mut("interferers")
        && let Ok(mut interferers) = one_or_many(&*listed)
    {
        for interferer in &mut interferers {
            if let InterfererSource::Capture(path) = &mut interferer.source {
                *path = folder.join(&path);
            }
        }
        *listed = json!(interferers);
    }
}
