//! SDRangel's `.sdriq`: a header of 32 bytes that ends in its CRC, and then one antenna's samples.

use crate::io::capture::datatype::Datatype;
use crate::io::capture::joined::{self, Header};
use crate::io::capture::part::Part;
use crate::io::capture::region::Region;
use crate::io::capture::track::Track;
use crate::io::numbers::little_endian;
use crate::{Error, Result};

const HEADER_BYTES: usize = 32;
const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);

pub fn is_one(head: &[u8]) -> bool {
    let header = head
        .get(..HEADER_BYTES)
        .map(|header| header.split_at(HEADER_BYTES - 4));
    header.is_some_and(|(fields, checksum)| checksum == CRC.checksum(fields).to_le_bytes())
}

pub fn open(file: &Region) -> Result<Part> {
    let header = Header {
        // The sample rate.
        mark: file.head(4)?,
        bytes: HEADER_BYTES,
        is_one,
    };
    joined::open(joined::pieces(file, &header)?, open_one)
}

fn open_one(file: &Region) -> Result<Part> {
    let head = file.head(HEADER_BYTES as u64)?;
    if head.len() < HEADER_BYTES {
        return Err(Error::in_file(&file.name, "is cut short in its header"));
    }
    let datatype = match little_endian(&head[20..24]) {
        16 => Datatype::CI16,
        24 => Datatype::CI32.with_full_scale((1 << 23) as f32),
        bits => {
            return Err(Error::in_file(
                &file.name,
                format!("has samples of {bits} bits, and SDRangel's have 16 or 24"),
            ));
        }
    };
    let track = Track::whole(file.part(HEADER_BYTES as u64, u64::MAX), datatype, 1);
    Ok(Part::new(
        &file.name,
        vec![track],
        Some(little_endian(&head[..4]) as f64),
    ))
}
