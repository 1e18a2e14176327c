//! TOML files: settings, radio set-ups and sweeps, from disk or built in.

use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::text;
use crate::air::description::Air;
use crate::units::{as_whole, parse_hertz, with_whole_numbers};
use crate::wording::SET;
use crate::{Error, Result};

/// The version of every TOML format that this release reads.
pub const VERSION: u64 = 1;
const MAX_BYTES: u64 = 1 << 20;
const MAX_RESPELT: usize = 100;

/// Files that are built into the binary, by name.
pub type Ready = &'static [(&'static str, &'static str)];

macro_rules! ready {
    ($folder:literal: $($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/", $folder, "/", $name, ".toml")))),*]
    };
}

pub const READY_CONFIGS: Ready = ready!("flowgraphs": "small-array", "paper", "free-running", "first-bench", "harsh", "room", "adaptive");
pub const READY_RADIOS: Ready = ready!("hw-configs": "b210", "x310", "n310", "limesdr", "limesdr-mini", "bladerf2", "pluto-timestamp", "pluto", "remote", "virtual-server", "virtual-device");

pub const READY_SWEEPS: Ready = ready!("sweeps":
    "accuracy", "devices", "crowds", "targets", "receiver-map", "device-map", "status", "agreement",
    "paper-hardening", "paper-convergence", "paper-levels", "paper-best-levels", "paper-sparsity",
    "paper-antennas", "paper-pre-equalization", "paper-vectors",
);

/// Some keys of a config. Layers are merged before they are read as a whole.
pub type Layer = Map<String, Value>;

pub struct Config {
    name: PathBuf,
    text: String,
}

impl Config {
    /// The file at `path`, or else the ready one of that name.
    pub fn load(path: &Path, ready: Ready) -> Result<Self> {
        if path.exists() && !path.is_dir() {
            return Ok(Self::from_text(path, &text::read(path, MAX_BYTES)?));
        }
        let found = ready.iter().find(|(name, _)| {
            path.to_str()
                .is_some_and(|path| path.trim_end_matches(".toml").eq_ignore_ascii_case(name))
        });
        found
            .map(|(_, text)| Self::from_text(path, text))
            .ok_or_else(|| {
                let names = ready
                    .iter()
                    .map(|(name, _)| *name)
                    .collect::<Vec<_>>()
                    .join(", ");
                Error::in_file(
                    path,
                    format!("there is no such file, and the ready ones are {names}"),
                )
            })
    }

    pub fn from_text(name: &Path, text: &str) -> Self {
        Self {
            name: name.into(),
            text: text
                .lines()
                .map(|line| quote_frequency(line) + "\n")
                .collect(),
        }
    }

    /// The folder that paths inside the file are relative to.
    pub fn folder(&self) -> &Path {
        self.name.parent().unwrap_or(Path::new(""))
    }

    /// With each key and choice in lower case that a `T` would otherwise refuse, and each such 3.0 as 3.
    /// A driver's own names keep their case.
    fn respelt<T: DeserializeOwned>(&self) -> Self {
        let mut text = self.text.clone();
        for _ in 0..MAX_RESPELT {
            let refusal = toml::from_str::<T>(&text).err();
            if let Some(span) = refusal.as_ref().and_then(toml::de::Error::span)
                && let Some(written) = text
                    .get(span.clone())
                    .filter(|own| own.contains(['.', 'e', 'E']))
                && let Some(number) = written.parse().ok().and_then(as_whole)
            {
                text.replace_range(span, &number.to_string());
                continue;
            }
            let refusal = refusal.filter(|error| error.message().starts_with("unknown "));
            let place = refusal.and_then(|error| {
                let word = error.message().split('`').nth(1)?;
                let span = error.span()?;
                let is_known = error
                    .message()
                    .contains(&format!("`{}`", word.to_ascii_lowercase()));
                let start = span.start + text.get(span)?.find(word)?;
                (is_known && word != word.to_ascii_lowercase()).then_some(start..start + word.len())
            });
            let Some(place) = place else { break };
            text[place].make_ascii_lowercase();
        }
        Self {
            name: self.name.clone(),
            text,
        }
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        self.respelt::<T>().parse_as_written()
    }

    fn parse_as_written<T: DeserializeOwned>(&self) -> Result<T> {
        let refuse = |error: toml::de::Error| {
            let before = error.span().and_then(|span| self.text.get(..span.start));
            let line = before.map_or_else(String::new, |before| {
                format!(", line {}", before.matches('\n').count() + 1)
            });
            Error::setting(format!(
                "{}{line}: {}",
                self.name.display(),
                with_suggestion(error.message())
            ))
        };
        match toml::from_str::<toml::Table>(&self.text)
            .map_err(refuse)?
            .get("version")
        {
            Some(version) if !version.is_integer() => Err(Error::setting(format!(
                "{}: version is {version}, but must be a bare whole number",
                self.name.display()
            ))),
            Some(version) if version.as_integer() != Some(VERSION as i64) => {
                Err(Error::setting(format!(
                    "{}: version {version} is not {VERSION}, which this aircomp reads: upgrade",
                    self.name.display()
                )))
            }
            _ => toml::from_str(&self.text).map_err(refuse),
        }
    }

    /// Names the file in an error about its contents, and the line if the error quotes a word on it.
    pub fn blame(&self, error: &Error) -> Error {
        let message = error.to_string();
        let line = message.split('`').nth(1).and_then(|word| {
            self.text.lines().position(|line| {
                line.split('#').next().is_some_and(|code| {
                    code.split(|letter: char| !letter.is_alphanumeric() && !"_-".contains(letter))
                        .any(|own| own == word)
                })
            })
        });
        Error::setting(format!(
            "{}{}: {message}",
            self.name.display(),
            line.map_or_else(String::new, |line| format!(", line {}", line + 1))
        ))
    }

    /// The keys that the file sets, once it has been checked as a `T`.
    pub fn layer<T: DeserializeOwned>(&self) -> Result<Layer> {
        let respelt = self.respelt::<T>();
        respelt.parse_as_written::<T>()?;
        to_layer(respelt.parse_as_written()?)
            .map_err(|cause| Error::setting(format!("{}: {cause}", self.name.display())))
    }
}

fn to_layer(table: toml::Table) -> std::result::Result<Layer, String> {
    // JSON would turn these into null, which means "not set".
    fn is_finite(value: &toml::Value) -> bool {
        match value {
            toml::Value::Float(number) => number.is_finite(),
            toml::Value::Array(values) => values.iter().all(is_finite),
            toml::Value::Table(table) => table.values().all(is_finite),
            _ => true,
        }
    }
    match table.iter().find(|(_, value)| !is_finite(value)) {
        Some((key, _)) => Err(format!("{key} holds a number that is not finite")),
        None => Ok(layer_of(&table)),
    }
}

/// The fields of `value` that are set.
pub fn layer_of(value: &impl serde::Serialize) -> Layer {
    match serde_json::to_value(value) {
        Ok(Value::Object(fields)) => fields
            .into_iter()
            .filter(|(_, value)| !value.is_null())
            .collect(),
        _ => Layer::new(),
    }
}

/// The keys of `layer` whose values are not the `defaults`.
pub fn unlike(mut layer: Layer, defaults: &Layer) -> Layer {
    layer.retain(|key, value| defaults.get(key) != Some(value));
    layer
}

/// A layer from `key=value`, with the value in TOML or as a bare word.
pub fn parse_assignment(assignment: &str) -> Result<Layer> {
    let refuse = |why: &str| Error::setting(format!("{}: {why}", SET.at(assignment)));
    let (key, value) = assignment
        .split_once('=')
        .ok_or_else(|| refuse("write it as KEY=VALUE, such as air.doppler_hz=5"))?;
    let table = toml::from_str(assignment)
        .or_else(|_| toml::from_str(&format!("{key}={}", toml::Value::from(value.trim()))));
    to_layer(table.map_err(|error| refuse(error.message()))?).map_err(|cause| refuse(&cause))
}

/// A layer of one key, in which each dot leads into a table.
pub fn nested(key: &str, value: Value) -> Layer {
    layer_of(
        &key.rsplit('.')
            .fold(value, |inner, name| serde_json::json!({ name: inner })),
    )
}

pub fn in_lower_case(layer: Layer) -> Layer {
    let entry = |(key, value): (String, Value)| match value {
        Value::Object(inner) => (key.to_lowercase(), Value::Object(in_lower_case(inner))),
        value => (key.to_lowercase(), value),
    };
    layer.into_iter().map(entry).collect()
}

/// Lays `upper` over `lower`, table by table.
pub fn merge(lower: &mut Layer, upper: Layer) {
    for (key, value) in upper {
        match (lower.get_mut(&key), value) {
            (Some(Value::Object(lower)), Value::Object(upper)) => merge(lower, upper),
            (_, value) => drop(lower.insert(key, value)),
        }
    }
}

pub fn from_layer<T: DeserializeOwned>(layer: Layer) -> Result<T> {
    let layer = Value::Object(layer);
    // As it was written first, since a sweep's table shows its axes so.
    let parsed = T::deserialize(&layer)
        .or_else(|_| serde_path_to_error::deserialize(with_whole_numbers(layer)));
    parsed.map_err(|error| {
        let message = error.inner().to_string();
        // Ours and those of an unknown key tell the key by themselves.
        let lacks_key = message.starts_with("invalid ") || message.starts_with("unknown variant");
        let key = if lacks_key {
            format!("{}: ", error.path())
        } else {
            String::new()
        };
        Error::setting(key + &with_suggestion(&message))
    })
}

/// TOML has no `2.4GHz`, but people write it.
fn quote_frequency(line: &str) -> String {
    let Some((key, rest)) = line.split_once('=').filter(|(key, _)| !key.contains('#')) else {
        return line.into();
    };
    let value = rest.split('#').next().unwrap_or("").trim();
    let has_unit =
        value.ends_with(|letter: char| letter.is_ascii_alphabetic()) && parse_hertz(value).is_ok();
    if has_unit {
        format!("{key}= \"{value}\"")
    } else {
        line.into()
    }
}

/// Shortens serde's list of everything that it expected to the nearest one, and names Rust's types in words.
fn with_suggestion(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let kind = [("unknown field", "key"), ("unknown variant", "choice")]
        .into_iter()
        .find(|(start, _)| message.starts_with(start));
    let (Some((_, kind)), Some(wrong)) = (kind, quoted.next()) else {
        let whole =
            ["usize", "u64", "u32"].map(|name| (name, "a whole number that is not negative"));
        let mut types = whole.into_iter().chain([
            ("u16", "a whole number from 0 to 65535"),
            ("f64", "a number"),
        ]);
        let plain =
            types.find_map(|(name, words)| Some(format!("{}{words}", message.strip_suffix(name)?)));
        return plain.unwrap_or_else(|| message.into());
    };
    let likeness = |name: &String| {
        strsim::jaro_winkler(&wrong.to_lowercase(), name.trim_start_matches("air."))
    };
    // A key of the air is easily written without its table.
    let air = serde_json::json!(Air::default());
    let of_the_air = air
        .as_object()
        .into_iter()
        .flat_map(Map::keys)
        .filter(|_| message.contains("`air`") && kind == "key");
    let names = of_the_air
        .map(|key| format!("air.{key}"))
        .chain(quoted.map(str::to_owned));
    match names.max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(nearest) => format!("unknown {kind} `{wrong}`; the nearest valid one is `{nearest}`"),
        None => message.into(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_cases(512))]

        #[test]
        fn quoting_frequencies_never_changes_a_valid_file(text in "([a-c]{1,2} ?= ?(\"?[0-9.e]{1,4}[kMHz #]{0,3}\"?|true|0x[1-9a-f])\n){0,3}") {
            if let Ok(table) = toml::from_str::<toml::Table>(&text) {
                prop_assert_eq!(Config::from_text(Path::new("test"), &text).parse::<toml::Table>().unwrap(), table);
            }
        }

        #[test]
        fn an_assignment_sets_its_key_or_is_refused(value in "\\PC{0,12}") {
            let layer = parse_assignment(&format!("air.key={value}"));
            prop_assert!(layer.map_or(true, |layer| !layer["air"]["key"].is_null()));
        }
    }
}
