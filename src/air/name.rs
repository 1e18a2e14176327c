//! The airs that have a name, and a name for any other.

use std::fmt;

use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::description::Air;
use crate::choices::{Choices, choices};

choices! {
    /// A simulated air that can be asked for by name.
    pub enum AirName {
        /// The paper's conditions: flat Rayleigh fading, equal powers, perfect radios.
        Ideal = "ideal",
        /// ±6 dB of power, ±1 sample of timing, ±10 Hz of carrier, and mild multipath.
        Impaired = "impaired",
    }
}

impl AirName {
    pub fn air(self) -> Air {
        match self {
            Self::Ideal => Air::default(),
            Self::Impaired => Air::impaired(),
        }
    }
}

/// More changes than this make too long a name.
const MAX_CHANGES: usize = 3;

/// The nearest named air, and the keys in which `air` differs from it: `impaired+doppler_hz`.
pub fn name_of(air: &Air) -> Option<String> {
    let own = serde_json::json!(air);
    let described = |name: &AirName| {
        let named = serde_json::json!(name.air());
        let keys = own.as_object().into_iter().flatten();
        let changed = keys.filter(|(key, value)| named[key.as_str()] != **value);
        std::iter::once(name.to_string())
            .chain(changed.map(|(key, _)| key.clone()))
            .collect()
    };
    let nearest = AirName::ALL
        .iter()
        .map(described)
        .min_by_key(Vec::<String>::len);
    nearest
        .filter(|words| words.len() <= 1 + MAX_CHANGES)
        .map(|words| words.join("+"))
}

pub fn table_or_name<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Air, D::Error> {
    struct Either;

    impl<'de> Visitor<'de> for Either {
        type Value = Air;

        fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
            formatter.write_str("\"ideal\", \"impaired\" or a table of the air's keys")
        }

        fn visit_str<E: Error>(self, name: &str) -> Result<Air, E> {
            AirName::deserialize(StrDeserializer::new(name)).map(AirName::air)
        }

        fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Air, A::Error> {
            Air::deserialize(MapAccessDeserializer::new(table))
        }
    }

    deserializer.deserialize_any(Either)
}
