//! NumPy's `.npy` files: any header in, and that of a growing matrix out.

use std::io::{self, Read};

use npyz::{DType, NpyHeader, Order};

pub const MAGIC: &[u8] = b"\x93NUMPY";
const MAX_HEADER_BYTES: usize = 4096;

pub struct Layout {
    /// Such as `<f8`.
    pub descriptor: String,
    pub shape: Vec<u64>,
    pub is_column_major: bool,
}

impl Layout {
    /// Leaves `reader` at the first element.
    pub fn read(reader: &mut impl Read) -> io::Result<Self> {
        let invalid =
            |why: &str| io::Error::other(format!("is not a NumPy array that can be read: {why}"));
        let mut header = vec![0; 12];
        reader
            .read_exact(&mut header)
            .map_err(|_| invalid("it is too short"))?;
        let length = match header[..] {
            [0x93, b'N', b'U', b'M', b'P', b'Y', 1, _, low, high, ..] => {
                10 + usize::from(u16::from_le_bytes([low, high]))
            }
            [
                0x93,
                b'N',
                b'U',
                b'M',
                b'P',
                b'Y',
                2 | 3,
                _,
                low,
                high,
                0,
                0,
            ] => 12 + usize::from(u16::from_le_bytes([low, high])),
            _ => return Err(invalid("it does not start as .npy files do")),
        };
        header.resize(length.clamp(12, MAX_HEADER_BYTES), 0);
        reader
            .read_exact(&mut header[12..])
            .map_err(|_| invalid("its header is cut short"))?;
        // The parser's time doubles with each bracket, and it multiplies the axes unchecked.
        let brackets = header[10..]
            .iter()
            .filter(|byte| b"([{".contains(byte))
            .count();
        let digits = header[10..]
            .iter()
            .filter(|byte| byte.is_ascii_digit())
            .count();
        if length > MAX_HEADER_BYTES || brackets > 3 || digits > 18 {
            return Err(invalid(
                "it is not a plain array of numbers of a usable size",
            ));
        }
        let header =
            NpyHeader::from_reader(&header[..]).map_err(|_| invalid("its header is damaged"))?;
        let DType::Plain(descriptor) = header.dtype() else {
            return Err(invalid("it has named fields"));
        };
        Ok(Self {
            descriptor: descriptor.to_string(),
            shape: header.shape().to_vec(),
            is_column_major: header.order() == Order::Fortran,
        })
    }

    /// Few enough to be multiplied by an element's bytes.
    pub fn elements(&self) -> u64 {
        self.shape.iter().product()
    }
}

/// A float64 header of fixed length, so that it can be rewritten in place as rows are added.
pub fn header(rows: usize, columns: usize) -> Vec<u8> {
    let description =
        format!("{{'descr': '<f8', 'fortran_order': False, 'shape': ({rows}, {columns})}}");
    [
        b"\x93NUMPY\x01\x00\x76\x00",
        format!("{description:117}\n").as_bytes(),
    ]
    .concat()
}

/// The header of an array whose last axis changes fastest.
pub fn header_of(descriptor: &str, shape: &[usize]) -> Vec<u8> {
    let axes: String = shape.iter().map(|length| format!("{length}, ")).collect();
    let description =
        format!("{{'descr': '{descriptor}', 'fortran_order': False, 'shape': ({axes})}}");
    // With the ten bytes before it and the line's end, it fills a multiple of 64.
    let width = (description.len() + 11).next_multiple_of(64) - 11;
    let line = format!("{description:width$}\n");
    [
        MAGIC,
        &[1, 0],
        &(line.len() as u16).to_le_bytes(),
        line.as_bytes(),
    ]
    .concat()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_cases(256))]

        #[test]
        fn a_written_header_reads_back_and_a_damaged_one_never_panics(rows in 0usize..1 << 30, at in 0usize..128, byte: u8) {
            let mut bytes = header(rows, 3);
            prop_assert_eq!(Layout::read(&mut &bytes[..]).unwrap().shape, [rows as u64, 3]);
            prop_assert!(Layout::read(&mut &bytes[..at]).is_err());
            bytes[at] = byte;
            prop_assert!(Layout::read(&mut &bytes[..]).map_or(true, |layout| layout.elements() < 1 << 59));
        }
    }
}
