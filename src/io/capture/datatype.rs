//! Sample types, named as SigMF names them or as the usual tools end their files.

use std::fmt;
use std::str::FromStr;

use num_complex::Complex32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Part {
    F64,
    F32,
    I32,
    I16,
    I8,
    U32,
    U16,
    U8,
    I24,
}

const PARTS: [(&str, Part, usize); 9] = [
    ("f64", Part::F64, 8),
    ("f32", Part::F32, 4),
    ("i32", Part::I32, 4),
    ("i16", Part::I16, 2),
    ("i8", Part::I8, 1),
    ("u32", Part::U32, 4),
    ("u16", Part::U16, 2),
    ("u8", Part::U8, 1),
    ("i24", Part::I24, 3),
];

/// A complex sample type.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Datatype {
    part: Part,
    is_big_endian: bool,
    /// For converters that leave the top bits of their words unused.
    gain: f32,
}

impl Datatype {
    pub const CF32: Self = Self::little_endian(Part::F32);
    pub const CI32: Self = Self::little_endian(Part::I32);
    pub const CI16: Self = Self::little_endian(Part::I16);
    pub const CU8: Self = Self::little_endian(Part::U8);

    const fn little_endian(part: Part) -> Self {
        Self {
            part,
            is_big_endian: false,
            gain: 1.0,
        }
    }

    /// With `stored` as the value that is full scale.
    pub fn with_full_scale(self, stored: f32) -> Self {
        let own = match self.part {
            Part::F32 | Part::F64 => 1.0,
            _ => 2f32.powi(4 * self.bytes() as i32 - 1),
        };
        Self {
            gain: own / stored,
            ..self
        }
    }

    /// The whole numbers of the same size that are signed where these are not, or the reverse.
    pub fn with_other_sign(self) -> Option<Self> {
        let part = match self.part {
            Part::I32 => Part::U32,
            Part::I16 => Part::U16,
            Part::I8 => Part::U8,
            Part::U32 => Part::I32,
            Part::U16 => Part::I16,
            Part::U8 => Part::I8,
            Part::F64 | Part::F32 | Part::I24 => return None,
        };
        Some(Self { part, ..self })
    }

    pub fn bytes(self) -> usize {
        2 * PARTS[self.part as usize].2
    }

    /// Whether its bytes are those of a `Complex32` in memory.
    pub fn is_native(self) -> bool {
        self.part == Part::F32
            && self.gain == 1.0
            && self.is_big_endian == cfg!(target_endian = "big")
    }

    /// Converts whole samples, with an integer type's full scale at 1.
    pub fn decode(self, bytes: &[u8], samples: &mut [Complex32]) {
        let parts: &mut [f32] = bytemuck::cast_slice_mut(samples);
        macro_rules! convert {
            ($type:ty, $to_float:expr) => {
                for (part, &bytes) in parts.iter_mut().zip(bytes.as_chunks().0) {
                    *part = $to_float(if self.is_big_endian {
                        <$type>::from_be_bytes(bytes)
                    } else {
                        <$type>::from_le_bytes(bytes)
                    });
                }
            };
        }
        match self.part {
            Part::F64 => convert!(f64, |value| value as f32),
            Part::F32 => convert!(f32, |value| value),
            Part::I32 => convert!(i32, |value| value as f32 / 2_147_483_648.0),
            Part::I16 => convert!(i16, |value| f32::from(value) / 32_768.0),
            Part::I8 => convert!(i8, |value| f32::from(value) / 128.0),
            Part::U32 => convert!(u32, |value| (i64::from(value) - (1 << 31)) as f32
                / 2_147_483_648.0),
            Part::U16 => convert!(u16, |value| f32::from(value) / 32_768.0 - 1.0),
            Part::U8 => convert!(u8, |value| f32::from(value) / 128.0 - 1.0),
            Part::I24 => {
                for (part, &[low, middle, high]) in parts.iter_mut().zip(bytes.as_chunks().0) {
                    let (low, high) = if self.is_big_endian {
                        (high, low)
                    } else {
                        (low, high)
                    };
                    *part = i32::from_le_bytes([0, low, middle, high]) as f32 / 2_147_483_648.0;
                }
            }
        }
        if self.gain != 1.0 {
            parts.iter_mut().for_each(|part| *part *= self.gain);
        }
    }
}

impl FromStr for Datatype {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.to_lowercase();
        let name = match lower.as_str() {
            "cfile" | "fc32" => "cf32",
            "sc16q11" | "sc16_q11" => return Ok(Self::CI16.with_full_scale(2048.0)),
            "fc64" => "cf64",
            "sc16" | "cs16" => "ci16",
            "sc8" | "cs8" | "sc8q7" | "sc8_q7" => "ci8",
            other => other,
        };
        let (name, order) = name.split_once('_').unwrap_or((name, "le"));
        let part = PARTS
            .iter()
            .find(|(part, ..)| name.get(1..) == Some(part) && matches!(order, "le" | "be"));
        match (name.chars().next(), part) {
            (Some('c'), Some(&(_, part, _))) => Ok(Self {
                part,
                is_big_endian: order == "be",
                gain: 1.0,
            }),
            (Some('r'), Some(_)) => Err(format!(
                "the samples are real-valued ({text}), and the receiver needs complex IQ: record I and Q"
            )),
            _ => Err(format!(
                "'{text}' is not a sample type: use one such as cf32_le, ci16_le, ci8 or cu8"
            )),
        }
    }
}

impl fmt::Display for Datatype {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, _, bytes) = PARTS[self.part as usize];
        let order = if self.is_big_endian { "_be" } else { "_le" };
        write!(formatter, "c{name}{}", if bytes > 1 { order } else { "" })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_cases(512))]

        #[test]
        fn an_accepted_name_prints_as_one_of_the_same_size(text in "[crsé]?[fiuc]?(8|16|32|64|7)?(_le|_be|_)?") {
            if let Ok(datatype) = text.parse::<Datatype>() {
                prop_assert_eq!(datatype.to_string().parse::<Datatype>().unwrap().bytes(), datatype.bytes());
            }
        }
    }
}
