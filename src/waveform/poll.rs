//! What a beacon asks of the devices that train a model.

use std::ops::RangeInclusive;

/// A slot of a reply carries six bits.
pub const SLOT_BITS: usize = 6;
pub const POLL_LEVELS: usize = 1 << SLOT_BITS;
pub const STEP_BITS: usize = 20;
/// How many of a model's values one slot can stand for.
pub const WIDTHS: RangeInclusive<usize> = 1..=64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ask {
    /// Who has an update, and who lacks a result.
    RollCall,
    /// This piece of each update.
    Piece(usize),
    /// The same as a roll call, once the training is over.
    Farewell,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Poll {
    pub ask: Ask,
    /// How many results the server's model has taken in.
    pub step: u32,
    /// The values to a slot that updates are to have.
    pub width: usize,
    /// The top 24 bits of that model's hash.
    pub fingerprint: u32,
}

impl Poll {
    pub fn fingerprint_of(hash: u64) -> u32 {
        (hash >> 40) as u32
    }

    /// From the top: the kind of ask in 2 bits, the piece in 12, the width less one in 6, the step in 20, the fingerprint in 24.
    pub fn to_bits(self) -> u64 {
        let (kind, piece) = match self.ask {
            Ask::RollCall => (0, 0),
            Ask::Piece(piece) => (1, piece as u64),
            Ask::Farewell => (2, 0),
        };
        kind << 62
            | piece << 50
            | (self.width as u64 - 1) << 44
            | u64::from(self.step) << 24
            | u64::from(self.fingerprint)
    }

    pub fn from_bits(bits: u64) -> Option<Self> {
        let field = |shift: usize, width: usize| bits >> shift & ((1 << width) - 1);
        let ask = match (field(62, 2), field(50, 12)) {
            (0, 0) => Ask::RollCall,
            (1, piece) => Ask::Piece(piece as usize),
            (2, 0) => Ask::Farewell,
            _ => return None,
        };
        Some(Self {
            ask,
            step: field(24, STEP_BITS) as u32,
            width: field(44, 6) as usize + 1,
            fingerprint: field(0, 24) as u32,
        })
    }
}
