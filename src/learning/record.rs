//! The few numbers of a reply that must not be wrong: they go three times over, under a CRC.

use crc::{CRC_24_LTE_A, Crc};

use crate::waveform::bits::BitWriter;
use crate::waveform::poll::{Poll, SLOT_BITS};

const COPIES: usize = 3;
const CRC_SLOTS: usize = 24 / SLOT_BITS;
/// Where all three copies of a slot differ, each is tried. More such slots than this would wear the CRC out.
const MAX_TIES: usize = 4;

/// The slots that a record of so many bits takes.
pub fn slots(bits: usize) -> usize {
    COPIES * (bits.div_ceil(SLOT_BITS) + CRC_SLOTS)
}

/// It covers the poll too, so that an answer to another one fails.
fn checksum(poll: Poll, fields: &[u8]) -> Vec<u8> {
    static CRC: Crc<u32> = Crc::<u32>::new(&CRC_24_LTE_A);
    let bytes = [&poll.to_bits().to_be_bytes(), fields].concat();
    let mut writer = BitWriter::<SLOT_BITS>::default();
    writer.put(CRC.checksum(&bytes).into(), 24);
    writer.finish()
}

pub fn protect(poll: Poll, fields: &[u8]) -> Vec<u8> {
    [fields, &checksum(poll, fields)].concat().repeat(COPIES)
}

/// The fields, by majority.
pub fn recover(poll: Poll, slots: &[u8]) -> Option<Vec<u8>> {
    let length = slots.len() / COPIES;
    let copies = |slot: usize| [0, 1, 2].map(|copy| slots[copy * length + slot]);
    let majority =
        |[a, b, c]: [u8; COPIES]| (a == b || a == c).then_some(a).or((b == c).then_some(b));
    let votes = Vec::from_iter((0..length).map(|slot| majority(copies(slot))));
    let ties = Vec::from_iter((0..length).filter(|&slot| votes[slot].is_none()));
    if ties.len() > MAX_TIES {
        return None;
    }
    let mut record = Vec::from_iter(votes.into_iter().map(Option::unwrap_or_default));
    (0..COPIES.pow(ties.len() as u32)).find_map(|choices| {
        for (digit, &slot) in (0..).zip(&ties) {
            record[slot] = copies(slot)[choices / COPIES.pow(digit) % COPIES];
        }
        let (fields, check) = record.split_at(length - CRC_SLOTS);
        (checksum(poll, fields) == check).then(|| fields.to_vec())
    })
}
