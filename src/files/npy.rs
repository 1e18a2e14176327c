//! NumPy's `.npy` files: the header, real matrices in, and the header of a growing matrix out.

use std::io::{self, Read};

use npyz::{DType, NpyFile, NpyHeader, Order};

const MOST_HEADER_BYTES: usize = 4096;

/// An array of at most two axes. A vector is one column.
pub struct Layout {
    /// Such as `<f8`.
    pub descriptor: String,
    pub rows: usize,
    pub columns: usize,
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
        header.resize(length.clamp(12, MOST_HEADER_BYTES), 0);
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
        if length > MOST_HEADER_BYTES || brackets > 3 || digits > 18 {
            return Err(invalid(
                "it is not a plain array of numbers of a usable size",
            ));
        }
        let header =
            NpyHeader::from_reader(&header[..]).map_err(|_| invalid("its header is damaged"))?;
        let DType::Plain(descriptor) = header.dtype() else {
            return Err(invalid("it has named fields"));
        };
        let (rows, columns) = match *header.shape() {
            [rows] => (rows as usize, 1),
            [rows, columns] => (rows as usize, columns as usize),
            _ => return Err(invalid("it must have one or two axes")),
        };
        Ok(Self {
            descriptor: descriptor.to_string(),
            rows,
            columns,
            is_column_major: header.order() == Order::Fortran,
        })
    }
}

/// The rows of an array of floats, integers or booleans.
pub fn parse_matrix(bytes: &[u8]) -> io::Result<Vec<Vec<f64>>> {
    let Layout {
        descriptor,
        rows,
        columns,
        is_column_major,
    } = Layout::read(&mut &*bytes)?;
    let file = NpyFile::new(bytes)?;
    macro_rules! elements {
        ($type:ty $(as $number:ty)?) => {
            file.data::<$type>().map_err(io::Error::other)?.map_while(Result::ok).map(|element| element $(as $number)? as f64).collect()
        };
    }
    let elements: Vec<f64> = match &descriptor[1..] {
        "f8" => elements!(f64),
        "f4" => elements!(f32),
        "i8" => elements!(i64),
        "i4" => elements!(i32),
        "i2" => elements!(i16),
        "i1" => elements!(i8),
        "u8" => elements!(u64),
        "u4" => elements!(u32),
        "u2" => elements!(u16),
        "u1" => elements!(u8),
        "b1" => elements!(bool as u8),
        _ => {
            return Err(io::Error::other(format!(
                "holds {descriptor} elements: save the values as float64"
            )));
        }
    };
    if columns == 0 || elements.len() / columns < rows {
        return Err(io::Error::other(format!(
            "is empty, or ends before its {rows} × {columns} values do"
        )));
    }
    let element = |row: usize, column: usize| {
        elements[if is_column_major {
            column * rows + row
        } else {
            row * columns + column
        }]
    };
    Ok((0..rows)
        .map(|row| (0..columns).map(|column| element(row, column)).collect())
        .collect())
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_cases(256))]

        #[test]
        fn a_written_matrix_reads_back_and_a_damaged_one_never_panics(
            rows in prop::collection::vec(prop::collection::vec(-1e9f64..1e9, 3), 1..5), at in 0usize..150, byte: u8,
        ) {
            let mut bytes = header(rows.len(), 3);
            bytes.extend(rows.iter().flatten().flat_map(|value| value.to_le_bytes()));
            prop_assert_eq!(parse_matrix(&bytes).unwrap(), rows);
            prop_assert!(parse_matrix(&bytes[..at]).is_err());
            bytes[at] = byte;
            prop_assert!(parse_matrix(&bytes).map_or(true, |rows| rows.len() <= 12));
        }
    }
}
