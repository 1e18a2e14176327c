//! Real numbers as files store them.

use half::{bf16, f16};

pub fn little_endian(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .rev()
        .fold(0, |number, &byte| number << 8 | u64::from(byte))
}

pub fn big_endian(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0, |number, &byte| number << 8 | u64::from(byte))
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Unsigned,
    Signed,
    /// Of more than eight bytes, it is x86's long double.
    Float,
    BrainFloat,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Number {
    pub kind: Kind,
    pub bytes: usize,
    pub is_big_endian: bool,
}

impl Number {
    /// From a descriptor such as `<f8`.
    pub fn of_numpy(descriptor: &str) -> Option<Self> {
        let bytes = descriptor.get(2..)?.parse().ok()?;
        let kind = match (descriptor.get(1..2)?, bytes) {
            ("u", 1 | 2 | 4 | 8) | ("b", 1) => Kind::Unsigned,
            ("i", 1 | 2 | 4 | 8) => Kind::Signed,
            ("f", 2 | 4 | 8) => Kind::Float,
            ("f", 12 | 16) if descriptor.starts_with('<') => Kind::Float,
            _ => return None,
        };
        Some(Self {
            kind,
            bytes,
            is_big_endian: descriptor.starts_with('>'),
        })
    }

    /// Every whole number in `bytes`.
    pub fn decode(self, bytes: &[u8]) -> impl Iterator<Item = f64> {
        bytes.chunks_exact(self.bytes).map(move |own| {
            let bits = if self.is_big_endian {
                big_endian(own)
            } else {
                little_endian(own)
            };
            match (self.kind, self.bytes) {
                (Kind::Unsigned, _) => bits as f64,
                (Kind::Signed, bytes) => {
                    ((bits << (64 - 8 * bytes)) as i64 >> (64 - 8 * bytes)) as f64
                }
                (Kind::BrainFloat, _) => bf16::from_bits(bits as u16).into(),
                (Kind::Float, 2) => f16::from_bits(bits as u16).into(),
                (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
                (Kind::Float, 8) => f64::from_bits(bits),
                (Kind::Float, _) => long_double(bits, little_endian(&own[8..10]) as i32),
            }
        })
    }

    /// ARM's long double has the same name and size as x86's, and keeps its exponent where x86 has padding.
    pub fn may_be_quadruple(self, bytes: &[u8]) -> bool {
        let is_no_x86 = |own: &[u8]| {
            !self
                .decode(own)
                .all(|value| value.is_normal() && (1e-60..1e60).contains(&value.abs()))
        };
        let is_quadruple =
            |own: &[u8]| (0x3f00..0x4100).contains(&(little_endian(&own[14..]) & 0x7fff));
        self.bytes == 16
            && bytes
                .chunks_exact(16)
                .any(|own| is_no_x86(own) && is_quadruple(own))
    }
}

fn long_double(significand: u64, sign_and_exponent: i32) -> f64 {
    let sign = if sign_and_exponent >> 15 == 1 {
        -1.0
    } else {
        1.0
    };
    sign * (significand as f64 / 2f64.powi(63)) * 2f64.powi((sign_and_exponent & 0x7fff) - 16383)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_numpy_type_reads_as_numpy_wrote_it() {
        let long = b"\0\0\0\0\0\0\0\xa0\0\xc0\x12\x34\x56\x78\0\0";
        for (descriptor, bytes, value) in [
            ("<f2", &b"\0\xc1"[..], -2.5),
            (">f4", b"\xc0\x20\0\0", -2.5),
            ("<f16", long, -2.5),
            ("|i1", b"\xfe", -2.0),
            (">i2", b"\xff\x00", -256.0),
            ("<u4", b"\0\0\0\x80", 2_147_483_648.0),
            ("|b1", b"\x01", 1.0),
        ] {
            let number = Number::of_numpy(descriptor).unwrap();
            assert_eq!(
                number.decode(bytes).collect::<Vec<_>>(),
                [value],
                "{descriptor}"
            );
            assert!(!number.may_be_quadruple(bytes));
        }
        let half_on_arm = b"\0\0\0\0\0\0\0\0\0\0\0\0\0\0\xfe\x3f";
        assert!(
            Number::of_numpy("<f16")
                .unwrap()
                .may_be_quadruple(half_on_arm)
        );
    }
}
