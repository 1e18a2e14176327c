//! Reads SigMF's JSON as real tools write it. A flaw that decoding can do without is a warning.

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use super::metadata::{CaptureSegment, Global, Metadata};
use crate::units::with_whole_numbers;

/// Without these the samples would be misread.
const NEEDED: [&str; 11] = [
    "core:datatype",
    "core:num_channels",
    "core:dataset",
    "core:trailing_bytes",
    "core:offset",
    "core:sample_start",
    "core:global_index",
    "core:header_bytes",
    "aircomp:settings",
    "aircomp:roster",
    "aircomp:centroids",
];

/// Annotations can be many, and are passed over unread.
#[derive(Deserialize)]
struct Unchecked {
    global: Option<Map<String, Value>>,
    #[serde(default)]
    captures: Value,
    /// Some published data sets hold the whole Python object, of which this is a field.
    #[serde(rename = "_metadata")]
    wrapped: Option<Box<Unchecked>>,
}

pub fn json<T: DeserializeOwned>(text: &str, flaws: &mut Vec<String>) -> Result<T, String> {
    serde_json::from_str(text).or_else(|cause| {
        flaws.push(format!(
            "is not strict JSON ({cause}), and was read as it seems meant"
        ));
        serde_json::from_str(&mended(text))
            .map_err(|_| format!("is not valid SigMF metadata: {cause}"))
    })
}

/// Python writes NaN, editors leave a comma after the last item, and C pads with zeros.
fn mended(text: &str) -> String {
    let mut mended = String::new();
    let mut rest = text.trim_end_matches('\0');
    let mut is_quoted = false;
    let mut is_escaped = false;
    while let Some(letter) = rest.chars().next() {
        let word = ["NaN", "-Infinity", "Infinity"]
            .into_iter()
            .find(|word| !is_quoted && rest.starts_with(word));
        rest = &rest[word.map_or(letter.len_utf8(), str::len)..];
        match letter {
            _ if word.is_some() => mended += "null",
            ',' if !is_quoted && rest.trim_start().starts_with([']', '}']) => {}
            _ if is_quoted && letter.is_control() => mended.push(' '),
            _ => mended.push(letter),
        }
        is_quoted ^= letter == '"' && !is_escaped;
        is_escaped = is_quoted && letter == '\\' && !is_escaped;
    }
    mended
}

pub fn metadata(text: &str, flaws: &mut Vec<String>) -> Result<Metadata, String> {
    let mut file: Unchecked = json(text, flaws)?;
    if let Some(wrapped) = file.wrapped.take_if(|_| file.global.is_none()) {
        flaws.push("has its contents under _metadata".into());
        file = *wrapped;
    }
    let Unchecked {
        global, captures, ..
    } = file;
    let global = global.ok_or("is not valid SigMF metadata: missing field `global`")?;
    let captures = match captures {
        Value::Array(captures) => captures,
        Value::Null => Vec::new(),
        one => vec![one],
    };
    let segment = |capture: Value| match capture {
        Value::Object(fields) => sound::<CaptureSegment>(fields, flaws),
        other => Err(format!(
            "is not valid SigMF metadata: a capture segment is {:.40}",
            other.to_string()
        )),
    };
    let mut captures = captures
        .into_iter()
        .map(segment)
        .collect::<Result<Vec<_>, _>>()?;
    if !captures.is_sorted_by_key(|capture| capture.sample_start) {
        if captures
            .iter()
            .any(|capture| capture.sample_start.is_none())
        {
            return Err("has a capture segment without its core:sample_start".into());
        }
        flaws.push("lists its capture segments out of order".into());
        captures.sort_by_key(|capture| capture.sample_start);
    }
    let mut global = sound::<Global>(global, flaws)?;
    if let Some(rate) = global
        .sample_rate
        .take_if(|rate| !(1.0..=1e12).contains(rate))
    {
        flaws.push(format!(
            "has a core:sample_rate of {rate}, which is passed over"
        ));
    }
    Ok(Metadata {
        global,
        captures,
        annotations: [],
    })
}

/// A `T` from the fields that fit it.
fn sound<T: DeserializeOwned>(
    fields: Map<String, Value>,
    flaws: &mut Vec<String>,
) -> Result<T, String> {
    let mut kept = Map::new();
    for (key, value) in fields {
        // Centroids are kept as they are, since −0.0 is part of their fingerprint.
        let value = if key == "aircomp:centroids" {
            value
        } else {
            with_whole_numbers(value)
        };
        let fits = |value: &Value| T::deserialize(json!({ &key: value })).map(drop);
        let Err(cause) = fits(&value) else {
            kept.insert(key, value);
            continue;
        };
        let unquoted = value
            .as_str()
            .and_then(|text| serde_json::from_str(text).ok());
        if let Some(meant) = unquoted.filter(|meant| fits(meant).is_ok()) {
            flaws.push(format!("has {key} in quotes"));
            kept.insert(key, meant);
        } else if NEEDED.contains(&key.as_str()) {
            return Err(format!(
                "is not valid SigMF metadata: {key}: {:.200}",
                cause.to_string()
            ));
        } else {
            flaws.push(format!(
                "has a {key} of the wrong kind, which is passed over"
            ));
        }
    }
    T::deserialize(Value::Object(kept)).map_err(|cause| cause.to_string())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_cases(512))]

        #[test]
        fn mending_leaves_valid_json_as_it_is(words in prop::collection::vec(r#"(NaN|Infinity|[-,\]}"\\ é])*"#, 0..4)) {
            let text = json!({ "words": words }).to_string();
            prop_assert_eq!(mended(&text), text);
        }
    }
}
