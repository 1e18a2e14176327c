//! GNU Radio's serialized polymorphic types, which its stream tags and its File Meta headers are made of.

use crate::io::numbers;

/// No tag or header nests deeper, and the stack is finite.
const DEEPEST: usize = 32;

/// As much of a value as is needed here.
#[derive(Debug, Clone, PartialEq)]
pub enum Pmt {
    Bool(bool),
    Symbol(String),
    Whole(u64),
    Real(f64),
    /// A tuple, a vector, a pair, or the pairs of a dictionary.
    List(Vec<Pmt>),
    Other,
}

impl Pmt {
    /// Takes one value off the front of `bytes`.
    pub fn take(bytes: &mut &[u8]) -> Option<Self> {
        Self::take_within(bytes, DEEPEST)
    }

    /// A dictionary's value.
    pub fn get(&self, key: &str) -> Option<&Self> {
        let Self::List(pairs) = self else { return None };
        pairs.iter().find_map(|pair| match pair {
            Self::List(pair) if matches!(pair.first(), Some(Self::Symbol(own)) if own == key) => {
                pair.get(1)
            }
            _ => None,
        })
    }

    pub fn whole(&self) -> Option<u64> {
        if let Self::Whole(number) = self {
            Some(*number)
        } else {
            None
        }
    }

    fn take_within(bytes: &mut &[u8], depth: usize) -> Option<Self> {
        let depth = depth.checked_sub(1)?;
        Some(match *bytes.split_off_first()? {
            kind @ (0x00 | 0x01) => Self::Bool(kind == 0),
            0x02 => {
                let length = big_endian(bytes, 2)? as usize;
                Self::Symbol(String::from_utf8_lossy(bytes.split_off(..length)?).into())
            }
            0x03 => Self::Whole(big_endian(bytes, 4)?),
            0x0b | 0x0d => Self::Whole(big_endian(bytes, 8)?),
            0x04 => Self::Real(f64::from_bits(big_endian(bytes, 8)?)),
            0x05 => bytes.split_off(..16).map(|_| Self::Other)?,
            0x06 => Self::Other,
            // A pair is a head and a tail, and a dictionary is a chain of pairs.
            0x07 | 0x09 => {
                let mut items = vec![Self::take_within(bytes, depth)?];
                while matches!((bytes.first()?, &items[0]), (0x07 | 0x09, Self::List(_))) {
                    bytes.split_off_first();
                    items.push(Self::take_within(bytes, depth)?);
                }
                items.push(Self::take_within(bytes, depth)?);
                Self::List(items)
            }
            0x08 | 0x0c => Self::List(
                (0..big_endian(bytes, 4)?)
                    .map(|_| Self::take_within(bytes, depth))
                    .collect::<Option<_>>()?,
            ),
            0x0a => {
                const ELEMENT_BYTES: [u64; 12] = [1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16];
                let element = ELEMENT_BYTES.get(big_endian(bytes, 1)? as usize)?;
                let count = big_endian(bytes, 4)?;
                let padding = big_endian(bytes, 1)?;
                bytes.split_off(..usize::try_from(padding + count * element).ok()?)?;
                Self::Other
            }
            _ => return None,
        })
    }
}

fn big_endian(bytes: &mut &[u8], count: usize) -> Option<u64> {
    bytes.split_off(..count).map(numbers::big_endian)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_cases(512))]

        #[test]
        fn a_value_is_read_from_its_own_bytes_and_never_from_fewer(bytes in prop::collection::vec(0u8..14, 0..60)) {
            let mut rest = &bytes[..];
            if let Some(value) = Pmt::take(&mut rest) {
                let own = &bytes[..bytes.len() - rest.len()];
                prop_assert_eq!(Pmt::take(&mut &own[..]), Some(value));
                prop_assert_eq!(Pmt::take(&mut &own[..own.len() - 1]), None);
            }
        }
    }
}
