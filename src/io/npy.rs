//! NumPy's `.npy` files: their headers, read without trust and written.

use std::io::{self, Read};

use npyz::{DType, NpyHeader, Order, WriteOptions, WriterBuilder};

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

/// The header of an array whose last axis changes fastest. That of a matrix always takes 128 bytes,
/// so it can be rewritten in place as rows are added.
pub fn header(descriptor: &str, shape: &[usize]) -> io::Result<Vec<u8>> {
    WriteOptions::new_header_only()
        .dtype(DType::Plain(descriptor.parse().map_err(io::Error::other)?))
        .shape(&Vec::from_iter(shape.iter().map(|&length| length as u64)))
        .writer(Vec::new())
        .write_header_only()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_cases(256))]

        #[test]
        fn a_written_header_reads_back_and_a_damaged_one_never_panics(rows in 0usize..1 << 30, at in 0usize..128, byte: u8) {
            let mut bytes = header("<f8", &[rows, 3]).unwrap();
            prop_assert_eq!(bytes.len(), 128);
            prop_assert_eq!(Layout::read(&mut &bytes[..]).unwrap().shape, [rows as u64, 3]);
            prop_assert!(Layout::read(&mut &bytes[..at]).is_err());
            bytes[at] = byte;
            prop_assert!(Layout::read(&mut &bytes[..]).map_or(true, |layout| layout.elements() < 1 << 59));
        }
    }
}
