//! An interferer as a config, a flag or a program describes it.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use num_complex::Complex32;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Map, Value};

use crate::{Error, Result};

/// What an interferer sends. The built-in kinds' figures are those at 1 MS/s, and scale with the sample rate.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum InterfererSource {
    /// A meter's packets of a few milliseconds: 100 kbit/s, keyed by ±50 kHz.
    Fsk,
    /// One 15 kHz carrier that hops within 180 kHz every 1 to 4 ms, as NB-IoT's does.
    Hopping,
    /// Packets that fill the band, of irregular length and spacing.
    OnOff,
    /// The first channel of a recording in any form that [`Replay`](crate::Replay) opens.
    Capture(PathBuf),
    /// Samples in memory. They are not saved when the air is serialized.
    Samples(Arc<[Complex32]>),
}

const KINDS: [(&str, InterfererSource); 3] = [
    ("fsk", InterfererSource::Fsk),
    ("hopping", InterfererSource::Hopping),
    ("on-off", InterfererSource::OnOff),
];

impl fmt::Display for InterfererSource {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self, KINDS.iter().find(|(_, kind)| kind == self)) {
            (_, Some((name, _))) => formatter.write_str(name),
            (Self::Capture(path), _) => path.display().fmt(formatter),
            _ => formatter.write_str("samples"),
        }
    }
}

impl Serialize for InterfererSource {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for InterfererSource {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let kind = KINDS
            .into_iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(&text));
        Ok(kind.map_or_else(|| Self::Capture(text.into()), |(_, kind)| kind))
    }
}

/// Another transmitter, for [`Air::interferers`](crate::Air::interferers). It repeats its source throughout the run.
///
/// As text it is `SOURCE[,LEVEL_DB[,OFFSET_HZ]][,KEY=VALUE]…`, with the names of these fields as keys.
///
/// ```
/// use aircomp::{Interferer, InterfererSource};
/// assert_eq!("fsk,12".parse::<Interferer>()?, Interferer::new(InterfererSource::Fsk, 12.0));
/// # Ok::<(), aircomp::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Interferer {
    /// What it sends.
    pub source: InterfererSource,
    /// Its mean power in the simulated band while it is on, against the received signal of all devices.
    #[serde(default)]
    pub level_db: f64,
    /// Its centre less the signal's. What then lies outside the simulated band is filtered out.
    #[serde(default, deserialize_with = "crate::units::hertz")]
    pub offset_hz: f64,
    /// The rate of the capture or the samples, in Hz. By default the capture's own, or else the waveform's.
    #[serde(default, deserialize_with = "crate::units::hertz")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capture_rate: Option<f64>,
    /// The sample type of raw IQ, where the file's ending does not tell.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub format: Option<String>,
    /// How many channels raw IQ interleaves. One by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub antennas: Option<usize>,
    /// In a file of several arrays, the one that is the capture.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub array: Option<String>,
}

impl Interferer {
    /// One that is centred on the signal.
    pub fn new(source: InterfererSource, level_db: f64) -> Self {
        Self {
            source,
            level_db,
            offset_hz: 0.0,
            capture_rate: None,
            format: None,
            antennas: None,
            array: None,
        }
    }

    /// For the name of the air: `wifi.sigmf-meta@12dB`.
    pub(crate) fn name(&self) -> String {
        let source = self.source.to_string();
        let name = Path::new(&source).file_name().unwrap_or_default();
        format!("{}@{}dB", name.display(), self.level_db)
    }
}

impl FromStr for Interferer {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let refuse = |cause: &dyn fmt::Display| {
            Error::setting(format!(
                "the interferer {text:?}: {cause}. Write SOURCE[,LEVEL_DB[,OFFSET_HZ]], such as fsk,12 or wifi.sigmf-meta,0,200kHz"
            ))
        };
        let mut parts = text.split(',').map(str::trim);
        let source = parts.next().filter(|source| !source.is_empty());
        let source = source.ok_or_else(|| refuse(&"it has no source"))?;
        let mut table = Map::from_iter([("source".into(), source.into())]);
        let mut unnamed = ["level_db", "offset_hz"].into_iter();
        for part in parts {
            let (key, value) = part
                .split_once('=')
                .or_else(|| Some((unnamed.next()?, part)))
                .ok_or_else(|| refuse(&"it has too many parts"))?;
            let key = key.trim().to_lowercase().replace('-', "_");
            let value = value.trim();
            let number = match key.as_str() {
                "level_db" => value.parse::<f64>().ok().map(Value::from),
                "antennas" => value.parse::<u32>().ok().map(Value::from),
                _ => None,
            };
            let number = number.filter(Value::is_number);
            table.insert(key, number.unwrap_or_else(|| value.into()));
        }
        serde_json::from_value(table.into()).map_err(|cause| refuse(&cause))
    }
}

/// An interferer as text or as a table, or a list of those.
struct Listed(Vec<Interferer>);

impl<'de> Deserialize<'de> for Listed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        one_or_many(deserializer).map(Self)
    }
}

struct AnyForm;

impl<'de> Visitor<'de> for AnyForm {
    type Value = Vec<Interferer>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("interferers such as \"fsk,12\" or { source = \"fsk\", level_db = 12 }")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> std::result::Result<Self::Value, E> {
        Ok(vec![text.parse().map_err(E::custom)?])
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> std::result::Result<Self::Value, A::Error> {
        Interferer::deserialize(MapAccessDeserializer::new(table)).map(|one| vec![one])
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> std::result::Result<Self::Value, A::Error> {
        let entries = Vec::<Listed>::deserialize(SeqAccessDeserializer::new(list))?;
        Ok(entries.into_iter().flat_map(|entry| entry.0).collect())
    }
}

/// For `#[serde(deserialize_with)]`. One alone need not be in a list, which keeps a sweep's axis short.
pub fn one_or_many<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> std::result::Result<Vec<Interferer>, D::Error> {
    deserializer.deserialize_any(AnyForm)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn text_and_tables_agree_and_survive_serialization() {
        let table =
            json!({"source": "a.cu8", "level_db": -3, "offset_hz": -2e5, "capture_rate": 2e6});
        let listed = one_or_many(json!(["a.cu8, -3, -200kHz, capture-rate=2M", table])).unwrap();
        assert_eq!(listed[0], listed[1]);
        assert_eq!(one_or_many(json!(listed)).unwrap(), listed);
        assert_eq!(
            one_or_many(json!("On-Off")).unwrap(),
            [Interferer::new(InterfererSource::OnOff, 0.0)]
        );
        for text in [
            "",
            ",3",
            "fsk,loud",
            "fsk,nan",
            "fsk,0,0,0",
            "fsk,colour=red",
        ] {
            assert!(text.parse::<Interferer>().is_err(), "{text}");
        }
    }
}
