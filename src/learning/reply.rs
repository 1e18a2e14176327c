//! What a device puts into the slots of its frame when it is polled, and how the server reads that.
//!
//! A reply is a head, for the first piece the update's scales, and then levels of its sketch. One slot in 48 is a
//! check on the others. So the server measures each device's errors, and need not trust its receiver.

use std::ops::Range;

use super::record;
use super::sketch::{Compressor, Scales, Sketch};
use super::tensors::{INTEGER_BITS, Layout};
use crate::dsp::CARRIERS;
use crate::dsp::random::{Shared, stable_hash};
use crate::waveform::bits::{BitReader, BitWriter, interleaved};
use crate::waveform::poll::{Ask, POLL_LEVELS, Poll, SLOT_BITS, STEP_BITS};

/// The longest frame, which lasts 54 ms at L = 4 and 1 MS/s. Its preamble and training are a twentieth of it.
const MAX_BLOCKS: usize = 128;
const BLOCK_PAYLOAD: usize = CARRIERS - 1;
const HEAD_BITS: usize = 2 + 32 + STEP_BITS;
/// The share of wrong slots that a piece may have at the most, which is also the bias that they cause.
const MAX_WRONG_SHARE: f64 = 0.01;

/// What a device has to say.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Word {
    HasUpdate,
    /// It has the server's model, and nothing to send.
    Passes,
    /// It lacks the results from this step on.
    NeedsResults(u32),
    /// It needs the whole model, from this packet on.
    NeedsModel(u32),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Head {
    pub word: Word,
    /// Drawn afresh for each update. It is the rotation's seed, ties the pieces together, and names nobody.
    pub ticket: u32,
}

/// What comes with an update's first piece.
#[derive(Debug, Clone, PartialEq)]
pub struct Particulars {
    pub weight: f32,
    pub scales: Scales,
    pub integers: Vec<i64>,
}

/// An update, ready to be sent.
pub struct Upload {
    pub weight: f32,
    pub integers: Vec<i64>,
    pub sketch: Sketch,
}

pub struct Piece {
    pub particulars: Option<Particulars>,
    pub levels: Vec<u8>,
}

/// One device's frame, as far as it could be read.
pub struct Reply {
    pub head: Head,
    /// Absent if none was asked for or sent, or if it has too many errors.
    pub piece: Option<Piece>,
}

/// How the updates of one layout are cut into pieces.
pub struct Framing {
    pub compressor: Compressor,
    integers: usize,
}

impl Framing {
    pub fn new(layout: &Layout, width: usize) -> Self {
        Self {
            compressor: Compressor::new(layout, width),
            integers: layout.integers(),
        }
    }

    fn particulars_slots(&self) -> usize {
        record::slots(32 + self.compressor.scales_bits() + INTEGER_BITS * self.integers)
    }

    /// The sketch's levels that go into a piece. Every piece but the last fills the longest frame.
    fn levels_in(&self, piece: usize) -> Range<usize> {
        let room = MAX_BLOCKS * BLOCK_PAYLOAD - record::slots(HEAD_BITS);
        let start = |piece: usize| {
            (piece * room)
                .saturating_sub(self.particulars_slots())
                .min(self.compressor.slots())
        };
        start(piece)..start(piece + 1)
    }

    pub fn pieces(&self) -> usize {
        (0..)
            .take_while(|&piece| !self.levels_in(piece).is_empty())
            .count()
    }

    /// The slots of the frames that answer `ask`.
    pub fn slots(&self, ask: Ask) -> usize {
        let body = match ask {
            Ask::Piece(0) => self.particulars_slots() + self.levels_in(0).len(),
            Ask::Piece(piece) => self.levels_in(piece).len(),
            Ask::RollCall | Ask::Farewell => 0,
        };
        (record::slots(HEAD_BITS) + body).div_ceil(BLOCK_PAYLOAD) * CARRIERS
    }

    /// A level for each slot of the frame that carries a piece of `upload`.
    pub fn write_piece(&self, poll: Poll, piece: usize, upload: &Upload) -> Vec<u8> {
        let head = Head {
            word: Word::HasUpdate,
            ticket: upload.sketch.seed,
        };
        let mut records = head.record(poll);
        if piece == 0 {
            let mut fields = BitWriter::<SLOT_BITS>::default();
            fields.put(upload.weight.to_bits().into(), 32);
            upload.sketch.scales.write(&mut fields);
            upload
                .integers
                .iter()
                .for_each(|&value| fields.put(value as u64, INTEGER_BITS));
            records.extend(record::protect(poll, &fields.finish()));
        }
        fill(
            self.slots(poll.ask),
            &records,
            &upload.sketch.levels[self.levels_in(piece)],
        )
    }

    /// `None` if not even the head can be read.
    pub fn read(&self, poll: Poll, frame: &[u8]) -> Option<Reply> {
        let payload = Vec::from_iter(
            payload_slots(frame.len())
                .into_iter()
                .map(|slot| frame[slot]),
        );
        let head = Head::read(poll, payload.get(..record::slots(HEAD_BITS))?)?;
        let piece = match (poll.ask, head.word) {
            (Ask::Piece(piece), Word::HasUpdate) if frame.len() == self.slots(poll.ask) => {
                self.read_piece(poll, piece, head, frame, &payload)
            }
            _ => None,
        };
        Some(Reply { head, piece })
    }

    fn read_piece(
        &self,
        poll: Poll,
        piece: usize,
        head: Head,
        frame: &[u8],
        payload: &[u8],
    ) -> Option<Piece> {
        let mut records = head.record(poll);
        let mut particulars = None;
        if piece == 0 {
            let fields =
                record::recover(poll, &payload[records.len()..][..self.particulars_slots()])?;
            records.extend(record::protect(poll, &fields));
            particulars = Some(self.read_particulars(&fields)?);
        }
        let key = key_of(&records);
        let levels = (0..self.levels_in(piece).len())
            .map(|index| payload[records.len() + index] ^ scrambling(key, index))
            .collect();
        let is_sound = wrong_share(frame, key) <= self.tolerable_wrong_share();
        is_sound.then_some(Piece {
            particulars,
            levels,
        })
    }

    fn read_particulars(&self, fields: &[u8]) -> Option<Particulars> {
        let mut reader = BitReader::<SLOT_BITS>::new(fields);
        Some(Particulars {
            weight: Some(f32::from_bits(reader.take(32)? as u32))
                .filter(|&weight| weight.is_finite() && weight > 0.0)?,
            scales: self.compressor.read_scales(&mut reader)?,
            integers: (0..self.integers)
                .map(|_| reader.take_signed(INTEGER_BITS))
                .collect::<Option<_>>()?,
        })
    }

    /// A share p of wrong slots adds 2p to a distortion of at least 2^(−2R), at R bits a value. It may add a quarter of that.
    fn tolerable_wrong_share(&self) -> f64 {
        let distortion = (-2.0 * SLOT_BITS as f64 / self.compressor.width as f64).exp2();
        (distortion / 8.0).min(MAX_WRONG_SHARE)
    }
}

impl Head {
    fn record(self, poll: Poll) -> Vec<u8> {
        let (kind, number) = match self.word {
            Word::HasUpdate => (0, 0),
            Word::Passes => (1, 0),
            Word::NeedsResults(step) => (2, step),
            Word::NeedsModel(packet) => (3, packet),
        };
        let mut fields = BitWriter::<SLOT_BITS>::default();
        fields.put(kind, 2);
        fields.put(self.ticket.into(), 32);
        fields.put(number.into(), STEP_BITS);
        record::protect(poll, &fields.finish())
    }

    fn read(poll: Poll, slots: &[u8]) -> Option<Self> {
        let fields = record::recover(poll, slots)?;
        let mut reader = BitReader::<SLOT_BITS>::new(&fields);
        let kind = reader.take(2)?;
        let ticket = reader.take(32)? as u32;
        let number = reader.take(STEP_BITS)? as u32;
        let words = [
            Word::HasUpdate,
            Word::Passes,
            Word::NeedsResults(number),
            Word::NeedsModel(number),
        ];
        let word = words[kind as usize];
        Some(Self { word, ticket })
    }

    /// A level for each slot of a frame that carries this alone.
    pub fn write(self, poll: Poll, slots: usize) -> Vec<u8> {
        fill(slots, &self.record(poll), &[])
    }
}

/// A slot's check group. Each group has one slot on every lane, so neither a burst nor a tone stays within a few groups.
fn group_of(slot: usize, slots: usize) -> usize {
    (slot / CARRIERS + slot % CARRIERS) % (slots / CARRIERS)
}

fn is_check(slot: usize, slots: usize) -> bool {
    slot % CARRIERS == group_of(slot, slots) % CARRIERS
}

/// The slots that are no checks, in the order in which they are filled.
fn payload_slots(slots: usize) -> Vec<usize> {
    let free = Vec::from_iter((0..slots).filter(|&slot| !is_check(slot, slots)));
    interleaved(free.len()).map(|index| free[index]).collect()
}

/// The checks and the scrambling rest on the records, so a wrong record that passes its CRC fails them all.
fn key_of(records: &[u8]) -> u64 {
    stable_hash(records.iter().map(|&level| level.into())) >> 40 << 24
}

/// Without it, a run of equal levels would look like tones.
fn scrambling(key: u64, index: usize) -> u8 {
    (Shared::ReplyScrambling.word(key | index as u64) % POLL_LEVELS as u64) as u8
}

/// Each check slot, and the level that the other slots of its group call for.
fn checks(frame: &[u8], key: u64) -> impl Iterator<Item = (usize, u8)> + use<> {
    let slots = frame.len();
    let mut sums = vec![0; slots / CARRIERS];
    for (slot, &level) in frame
        .iter()
        .enumerate()
        .filter(|&(slot, _)| !is_check(slot, slots))
    {
        sums[group_of(slot, slots)] ^=
            Shared::ReplyChecks.word(key | (slot * POLL_LEVELS + usize::from(level)) as u64);
    }
    let check = move |slot: usize| {
        (
            slot,
            (sums[group_of(slot, slots)] % POLL_LEVELS as u64) as u8,
        )
    };
    (0..slots)
        .filter(move |&slot| is_check(slot, slots))
        .map(check)
}

/// A group passes with the chance (1 − p)⁴⁸, if the share p of its slots is wrong.
fn wrong_share(frame: &[u8], key: u64) -> f64 {
    let passed = checks(frame, key)
        .filter(|&(slot, level)| frame[slot] == level)
        .count();
    1.0 - (passed as f64 / (frame.len() / CARRIERS) as f64).powf(1.0 / CARRIERS as f64)
}

fn fill(slots: usize, records: &[u8], levels: &[u8]) -> Vec<u8> {
    let key = key_of(records);
    let padded = levels.iter().copied().chain(std::iter::repeat(0));
    let scrambled = padded
        .enumerate()
        .map(|(index, level)| level ^ scrambling(key, index));
    let mut frame = vec![0; slots];
    for (slot, level) in payload_slots(slots)
        .into_iter()
        .zip(records.iter().copied().chain(scrambled))
    {
        frame[slot] = level;
    }
    checks(&frame, key).for_each(|(slot, level)| frame[slot] = level);
    frame
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use rand::RngExt;

    use super::*;
    use crate::dsp::random::seeded;
    use crate::learning::sketch::Estimate;
    use crate::learning::tensors::Tensor;
    use crate::learning::tensors::tests::model_of;

    fn poll(ask: Ask) -> Poll {
        Poll {
            ask,
            step: 3,
            width: 6,
            fingerprint: 77,
        }
    }

    fn upload(parameters: usize) -> (Framing, Upload) {
        let values = Vec::from_iter((0..parameters).map(|index| (index as f32).sin()));
        let mut model = model_of(std::slice::from_ref(&values));
        model.insert("count".into(), Tensor::Integer(ndarray::arr0(0).into_dyn()));
        let framing = Framing::new(&Layout::of(&model).unwrap(), 6);
        let upload = Upload {
            weight: 250.0,
            integers: vec![-12],
            sketch: framing
                .compressor
                .compress(&values, 0xdead_beef, Estimate::Unbiased),
        };
        (framing, upload)
    }

    #[test]
    fn the_pieces_of_an_update_read_back_and_answer_no_other_poll() {
        for (parameters, pieces) in [(1, 1), (35_000, 1), (36_000, 2), (80_000, 3)] {
            let (framing, upload) = upload(parameters);
            assert_eq!(framing.pieces(), pieces);
            let mut levels = Vec::new();
            for index in 0..pieces {
                let asked = poll(Ask::Piece(index));
                let frame = framing.write_piece(asked, index, &upload);
                let piece = framing.read(asked, &frame).unwrap().piece.unwrap();
                let particulars = piece
                    .particulars
                    .map(|own| (own.weight, own.integers, own.scales));
                assert_eq!(
                    particulars,
                    (index == 0).then(|| (250.0, vec![-12], upload.sketch.scales.clone()))
                );
                levels.extend(piece.levels);
                assert!(framing.read(Poll { step: 4, ..asked }, &frame).is_none());
            }
            assert_eq!(levels, upload.sketch.levels);
        }
    }

    #[test]
    fn a_few_wrong_slots_pass_and_a_lost_lane_or_run_of_blocks_does_not() {
        let (framing, upload) = upload(13_000);
        let asked = poll(Ask::Piece(0));
        let passes = |is_wrong: &dyn Fn(usize) -> bool| {
            let mut rng = seeded(&[81]);
            let mut frame = framing.write_piece(asked, 0, &upload);
            for slot in (0..frame.len()).filter(|&slot| is_wrong(slot)) {
                frame[slot] ^= rng.random_range(1..64);
            }
            let reply = framing.read(asked, &frame).unwrap();
            assert_eq!(reply.head.ticket, 0xdead_beef);
            reply.piece.is_some()
        };
        assert!(passes(&|slot| slot % 257 == 0));
        assert!(!passes(&|slot| slot % CARRIERS == 17));
        assert!(!passes(&|slot| slot / CARRIERS == 20));
        assert!(!passes(&|slot| slot % 29 == 0));
    }

    proptest! {
        #![proptest_config(crate::seeded_cases(64))]

        #[test]
        fn random_levels_are_no_reply(blocks in 1usize..6, levels in prop::collection::vec(0u8..64, 5 * CARRIERS)) {
            let (framing, _) = upload(300);
            prop_assert!(framing.read(poll(Ask::Piece(0)), &levels[..blocks * CARRIERS]).is_none());
        }
    }
}
