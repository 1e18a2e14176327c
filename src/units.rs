//! Numbers as people write them: rates such as 2.4e9, 2.4GHz, 500k or 1 MS/s, and counts such as 3.0.

use std::str::FromStr;

use serde::de::{Deserializer, Error as _, Visitor};

use crate::{Error, Result};

/// `number`, if it is whole and a float can be trusted to hold it exactly.
pub fn as_whole(number: f64) -> Option<i64> {
    (number.fract() == 0.0 && number.abs() < 2f64.powi(53)).then_some(number as i64)
}

/// A count, which a spreadsheet or a script may have written as 3.0 or 1e3.
pub fn whole<T: FromStr>(text: &str) -> std::result::Result<T, T::Err> {
    text.parse()
        .or_else(|cause| match text.parse().ok().and_then(as_whole) {
            Some(number) => number.to_string().parse(),
            None => Err(cause),
        })
}

/// With every whole number in `value` written without a fraction. A key that takes a float takes that too.
pub fn with_whole_numbers(value: serde_json::Value) -> serde_json::Value {
    use serde_json::Value;
    match value {
        Value::Array(items) => items.into_iter().map(with_whole_numbers).collect(),
        Value::Object(fields) => fields
            .into_iter()
            .map(|(key, own)| (key, with_whole_numbers(own)))
            .collect(),
        Value::Number(ref number) if number.is_f64() => number
            .as_f64()
            .and_then(as_whole)
            .map_or(value, Value::from),
        _ => value,
    }
}

pub fn parse_hertz(text: &str) -> Result<f64> {
    let trimmed = text.trim();
    let without = |unit: &str| {
        let (number, suffix) = trimmed.split_at_checked(trimmed.len().checked_sub(unit.len())?)?;
        suffix.eq_ignore_ascii_case(unit).then_some(number)
    };
    let number = ["hz", "sps", "s/s"]
        .into_iter()
        .find_map(without)
        .unwrap_or(trimmed);
    // Nobody means millihertz here, so "mhz" is megahertz.
    let prefixes = [(['k', 'K'], "e3"), (['M', 'm'], "e6"), (['G', 'g'], "e9")];
    let scaled = prefixes.iter().find_map(|(letters, exponent)| {
        Some(format!(
            "{}{exponent}",
            number.strip_suffix(letters)?.trim()
        ))
    });
    let value = scaled
        .as_deref()
        .unwrap_or(number)
        .trim()
        .parse()
        .ok()
        .filter(|value: &f64| value.is_finite());
    value.ok_or_else(|| {
        Error::setting(format!(
            "'{text}' is not a frequency: write it like 2.4e9, 2.4GHz or 500k"
        ))
    })
}

struct Hertz;

impl Visitor<'_> for Hertz {
    type Value = f64;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("a frequency such as 2.4e9 or \"2.4GHz\"")
    }

    fn visit_f64<E>(self, value: f64) -> std::result::Result<f64, E> {
        Ok(value)
    }

    fn visit_i64<E>(self, value: i64) -> std::result::Result<f64, E> {
        Ok(value as f64)
    }

    fn visit_u64<E>(self, value: u64) -> std::result::Result<f64, E> {
        Ok(value as f64)
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> std::result::Result<f64, E> {
        parse_hertz(text).map_err(E::custom)
    }
}

/// For `#[serde(deserialize_with)]`, on an `f64` or an `Option<f64>`.
pub fn hertz<'de, D: Deserializer<'de>, T: From<f64>>(
    deserializer: D,
) -> std::result::Result<T, D::Error> {
    let value = deserializer.deserialize_any(Hertz)?;
    if value.is_finite() {
        Ok(value.into())
    } else {
        Err(D::Error::custom("a frequency must be finite"))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_usual_spellings_agree() {
        for text in [
            "2.4e9",
            "2.4GHz",
            "2.4 GHz",
            "2400MHz",
            "2400 mhz",
            "2400000k",
            "2400000000 Hz",
            "2.4G",
            "2400 MS/s",
            "2400Msps",
        ] {
            assert_eq!(parse_hertz(text).unwrap(), 2.4e9, "{text}");
        }
        for text in ["", "GHz", "2,4GHz", "2.4THz", "inf", "1e999"] {
            assert!(parse_hertz(text).is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded_cases(512))]

        #[test]
        fn any_text_gives_a_finite_number_or_an_error(text in "\\PC{0,6}[0-9.e]{0,6}[kMGHzµ ]{0,3}") {
            prop_assert!(parse_hertz(&text).map_or(true, f64::is_finite));
        }
    }
}
