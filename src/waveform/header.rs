//! The header's bits and symbols. The beacon announces it and every device repeats it.

use std::f32::consts::FRAC_1_SQRT_2;
use std::sync::LazyLock;

use crc::{CRC_24_LTE_A, Crc};

use super::codebook::{CodebookId, Codewords};
use super::format::{Alphabet, Format, Header};
use super::network::ID_BITS;
use super::packet::PacketHeader;
use super::poll::Poll;
use super::range::Range;
use crate::dsp::convolutional::{self, TAIL_BITS};
use crate::dsp::random::Shared;
use crate::dsp::{CARRIERS, Lanes, Row, as_lanes, as_lanes_mut};

/// The versions of the air interface. The sync, the header's coding and the version's field never change.
const PAPER_VERSION: u64 = 1;
const MODEL_VERSION: u64 = 2;
const NETWORK_VERSION: u64 = 3;
/// What the alphabet's field holds in the second version.
const POLL: u64 = 0;
const PACKET: u64 = 1;
/// What it holds in the third, in place of an alphabet.
const NETWORK_PACKET: u64 = 3;
pub const HEADER_SYMBOLS: usize = 4;
pub const TURNAROUND_STEP: usize = 1024;
pub const MAX_TURNAROUND: usize = 2047 * TURNAROUND_STEP;
/// The third version carries only so many of a round number's lowest bits.
pub const ROUND_BITS: usize = 24;

/// Version, round, turnaround, L − 1, Q − 1, W − 1, training, codewords, alphabet, its parameters, network, keyed.
type Fields = [u64; 12];
const VERSION_BITS: usize = 4;
const FORMAT_FIELDS: std::ops::RangeFrom<usize> = 3..;
const FAMILIES: [Codewords; 3] = [Codewords::Gaussian, Codewords::Dft, Codewords::Spread];
const CRC_BITS: usize = 24;
const CODED_BITS: usize = 2 * CARRIERS * HEADER_SYMBOLS;
const PAYLOAD_BITS: usize = CODED_BITS / 2 - TAIL_BITS - CRC_BITS;
/// Coprime to the coded length. It sends neighbouring bits to distant subcarriers and symbols.
const INTERLEAVER_STEP: usize = 107;

fn field_bits(version: u64) -> [usize; 12] {
    match version {
        NETWORK_VERSION => [
            VERSION_BITS,
            ROUND_BITS,
            7,
            10,
            10,
            16,
            9,
            2,
            2,
            64,
            ID_BITS,
            1,
        ],
        _ => [VERSION_BITS, 32, 11, 10, 12, 16, 9, 2, 2, 64, 0, 0],
    }
}

/// The third version has a small float for the turnaround: exact up to 32 steps, and then to within a sixteenth.
fn turnaround_samples(version: u64, code: u64) -> usize {
    let steps = match version {
        NETWORK_VERSION if code >= 16 => (16 + code % 16) << (code / 16 - 1),
        _ => code,
    };
    steps as usize * TURNAROUND_STEP
}

/// Of the shortest turnaround that has so many `samples`, or else of the longest.
fn turnaround_code(version: u64, samples: usize) -> u64 {
    let longest = (1 << field_bits(version)[2]) - 1;
    (0..longest)
        .find(|&code| turnaround_samples(version, code) >= samples)
        .unwrap_or(longest)
}

fn version_of(format: &Format) -> u64 {
    match format.network {
        Some(_) => NETWORK_VERSION,
        None if format.alphabet.is_model() => MODEL_VERSION,
        None => PAPER_VERSION,
    }
}

impl Header {
    /// The turnaround is rounded up to one that the header can state.
    pub fn new(round: u32, format: Format, min_turnaround_samples: usize) -> Self {
        let version = version_of(&format);
        let code = turnaround_code(version, min_turnaround_samples);
        Self {
            round,
            format,
            turnaround_samples: turnaround_samples(version, code),
        }
    }
}

/// Any header that can be read.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum AnyHeader {
    Round(Header),
    Packet(PacketHeader),
}

impl AnyHeader {
    pub fn symbols(&self) -> [Row; HEADER_SYMBOLS] {
        match self {
            Self::Round(header) => encode(header),
            Self::Packet(header) => encode_packet(header),
        }
    }
}

fn fields(header: &Header) -> Fields {
    let Format {
        codebook,
        dimension,
        training_symbols,
        alphabet,
        network,
        is_keyed,
    } = header.format;
    let version = version_of(&header.format);
    let (kind, parameters) = match alphabet {
        Alphabet::Scalar(range) => (0, range.to_bits()),
        Alphabet::Weighted(range) => (1, range.to_bits()),
        Alphabet::Vector { width, fingerprint } => (2, (width as u64) << 48 | fingerprint),
        Alphabet::Model(poll) => (POLL, poll.to_bits()),
    };
    [
        version,
        header.round.into(),
        turnaround_code(version, header.turnaround_samples),
        codebook.preamble_length as u64 - 1,
        codebook.levels as u64 - 1,
        dimension as u64 - 1,
        training_symbols as u64,
        FAMILIES
            .iter()
            .take_while(|&&family| family != codebook.codewords)
            .count() as u64,
        kind,
        parameters,
        network.unwrap_or(0).into(),
        is_keyed.into(),
    ]
}

fn packet_fields(header: &PacketHeader) -> Fields {
    let (version, kind) = match header.network {
        Some(_) => (NETWORK_VERSION, NETWORK_PACKET),
        None => (MODEL_VERSION, PACKET),
    };
    let number = header.number.into();
    let id = header.network.unwrap_or(0).into();
    [
        version,
        number,
        0,
        0,
        0,
        0,
        0,
        0,
        kind,
        header.to_bits(),
        id,
        0,
    ]
}

fn from_fields(fields: Fields) -> Option<AnyHeader> {
    let [
        version,
        round,
        turnaround,
        length,
        levels,
        dimension,
        training,
        codewords,
        kind,
        parameters,
        id,
        keyed,
    ] = fields;
    let network = (version == NETWORK_VERSION).then_some(id as u16);
    let alphabet = match (version, kind) {
        (MODEL_VERSION, PACKET) | (NETWORK_VERSION, NETWORK_PACKET) => {
            return PacketHeader::from_bits(network, round as u32, parameters)
                .filter(|header| packet_fields(header) == fields)
                .map(AnyHeader::Packet);
        }
        (MODEL_VERSION, POLL) => Alphabet::Model(Poll::from_bits(parameters)?),
        (PAPER_VERSION | NETWORK_VERSION, 0) => {
            Alphabet::Scalar(Range::from_bits(parameters).ok()?)
        }
        (PAPER_VERSION | NETWORK_VERSION, 1) => {
            Alphabet::Weighted(Range::from_bits(parameters).ok()?)
        }
        (PAPER_VERSION | NETWORK_VERSION, 2) => Alphabet::Vector {
            width: (parameters >> 48) as usize,
            fingerprint: parameters << 16 >> 16,
        },
        _ => return None,
    };
    let codewords = *FAMILIES.get(codewords as usize)?;
    let format = Format {
        codebook: CodebookId::new(codewords, length as usize + 1, levels as usize + 1),
        dimension: dimension as usize + 1,
        training_symbols: training as usize,
        alphabet,
        network: None,
        is_keyed: false,
    };
    let format = network.map_or(format, |id| format.in_network(id, keyed == 1));
    format.validate().ok()?;
    Some(AnyHeader::Round(Header {
        round: round as u32,
        format,
        turnaround_samples: turnaround_samples(version, turnaround),
    }))
}

fn to_bits(values: &[u64], widths: &[usize]) -> Vec<bool> {
    let mut bits = Vec::with_capacity(PAYLOAD_BITS + CRC_BITS);
    for (value, &width) in values.iter().zip(widths) {
        bits.extend((0..width).rev().map(|bit| value >> bit & 1 == 1));
    }
    bits
}

fn to_number(bits: &[bool]) -> u64 {
    bits.iter()
        .fold(0, |number, &bit| number << 1 | u64::from(bit))
}

/// Over the bits packed eight to a byte, the last byte holding what remains in its low bits.
fn checksum(bits: &[bool]) -> u64 {
    static CRC: Crc<u32> = Crc::<u32>::new(&CRC_24_LTE_A);
    CRC.checksum(
        &bits
            .chunks(8)
            .map(|byte| to_number(byte) as u8)
            .collect::<Vec<u8>>(),
    )
    .into()
}

/// Where each coded bit goes, as a row of real numbers and a lane, and its whitening sign.
static PLACEMENTS: LazyLock<[(usize, usize, f32); CODED_BITS]> = LazyLock::new(|| {
    std::array::from_fn(|index| {
        let place = index * INTERLEAVER_STEP % CODED_BITS;
        (
            place / CARRIERS,
            place % CARRIERS,
            Shared::HeaderWhitening.sign(place as u64),
        )
    })
});

fn fields_to_symbols(fields: Fields) -> [Row; HEADER_SYMBOLS] {
    let mut bits = to_bits(&fields, &field_bits(fields[0]));
    bits.extend(to_bits(&[checksum(&bits)], &[CRC_BITS]));
    let mut symbols = [Row::ZERO; HEADER_SYMBOLS];
    for (bit, &(part, lane, sign)) in convolutional::encode(&bits).into_iter().zip(&*PLACEMENTS) {
        as_lanes_mut(&mut symbols)[part][lane] =
            sign * FRAC_1_SQRT_2 * (1.0 - 2.0 * f32::from(bit));
    }
    symbols
}

pub fn encode(header: &Header) -> [Row; HEADER_SYMBOLS] {
    fields_to_symbols(fields(header))
}

pub fn encode_packet(header: &PacketHeader) -> [Row; HEADER_SYMBOLS] {
    fields_to_symbols(packet_fields(header))
}

/// Why a sync led to no header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unreadable {
    Damaged,
    /// Intact, but from a version or with a format that this release does not know.
    Unknown,
    SwappedIq,
}

/// Soft Viterbi decoding, then the CRC. `symbols` have been through maximum-ratio combining.
pub fn decode(symbols: &[Row]) -> Result<AnyHeader, Unreadable> {
    let parts: &[Lanes] = as_lanes(symbols);
    let soft_bits: Vec<f32> = PLACEMENTS
        .iter()
        .map(|&(part, lane, sign)| parts[part][lane] * sign)
        .collect();
    let bits = convolutional::decode(&soft_bits);
    let (mut payload, check) = bits.split_at(PAYLOAD_BITS);
    // Silence decodes to all zeros, whose checksum is zero too.
    if checksum(payload) != to_number(check) || !payload.contains(&true) {
        return Err(Unreadable::Damaged);
    }
    let widths = field_bits(to_number(&payload[..VERSION_BITS]));
    from_fields(widths.map(|width| to_number(payload.split_off(..width).unwrap_or_default())))
        .ok_or(Unreadable::Unknown)
}

/// The sign of each symbol after the header. It depends on the format, so that a device with other
/// settings shows as interference and is never counted with the wrong range or codebook.
/// After the first version it depends on the round too, and in the third on the network. A device's training is then
/// not recognised in any round but its own.
pub fn symbol_signs(header: &Header) -> impl Fn(usize) -> f32 + Send + use<> {
    let fields = fields(header);
    let widths = field_bits(fields[0]);
    let mut bits = to_bits(&fields[FORMAT_FIELDS], &widths[FORMAT_FIELDS]);
    if fields[0] != PAPER_VERSION {
        bits.extend(to_bits(&fields[1..2], &widths[1..2]));
    }
    let key = checksum(&bits);
    move |symbol| Shared::SymbolSigns.sign(key << 24 | symbol as u64)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::waveform::poll::Ask;

    proptest! {
        #![proptest_config(crate::seeded_cases(256))]

        #[test]
        fn any_intact_header_is_refused_or_is_valid_and_encodes_the_same(random: Fields, kind in 0..6usize) {
            let version = [random[0] >> 60, PAPER_VERSION, MODEL_VERSION, MODEL_VERSION, NETWORK_VERSION, NETWORK_VERSION][kind];
            let mut fields: Fields = std::array::from_fn(|index| random[index].unbounded_shr(64 - field_bits(version)[index] as u32));
            fields[0] = version;
            if kind > 0 {
                (fields[3], fields[4], fields[7]) = (fields[3] % 100, fields[4] % 100, fields[7] % 3);
            }
            if kind == 2 {
                (fields[4], fields[5], fields[8]) = (63, fields[5] % 100 * 48 + 47, POLL);
            } else if kind == 3 || kind == 5 {
                let packet = if kind == 3 { PACKET } else { NETWORK_PACKET };
                fields = [version, fields[1], 0, 0, 0, 0, 0, 0, packet, fields[9] >> 18, fields[10], 0];
            }
            match decode(&fields_to_symbols(fields)) {
                Ok(header) => prop_assert_eq!(header.symbols(), fields_to_symbols(fields)),
                Err(why) => prop_assert_eq!(why, Unreadable::Unknown),
            }
        }
    }

    #[test]
    fn later_versions_tie_their_symbols_to_the_round_and_the_network() {
        let poll = Poll {
            ask: Ask::Piece(0),
            step: 0,
            width: 20,
            fingerprint: 0,
        };
        let values = crate::Settings::default().fixed_format().unwrap();
        let model = Format {
            alphabet: Alphabet::Model(poll),
            ..values
        };
        let signs = |format: Format, round: u32| {
            let header = Header {
                round,
                format,
                turnaround_samples: 0,
            };
            Vec::from_iter((0..32).map(symbol_signs(&header)))
        };
        assert_eq!(signs(values, 6), signs(values, 7));
        assert_ne!(signs(model, 6), signs(model, 7));
        let [ours, theirs] = [1, 2].map(|id| values.in_network(id, false));
        assert_ne!(signs(ours, 6), signs(ours, 7));
        assert_ne!(signs(ours, 6), signs(theirs, 6));
    }

    #[test]
    fn a_turnaround_is_rounded_up_by_at_most_a_sixteenth_and_travels_exactly() {
        let format = crate::Settings::default().link().format().unwrap();
        for samples in (0..=1984).map(|steps| steps * TURNAROUND_STEP) {
            let header = Header::new(0, format, samples);
            assert!((samples..=samples + samples / 16).contains(&header.turnaround_samples));
            assert_eq!(decode(&encode(&header)), Ok(AnyHeader::Round(header)));
        }
    }

    #[test]
    fn silence_is_no_header() {
        for version in [PAPER_VERSION, NETWORK_VERSION] {
            assert_eq!(field_bits(version).iter().sum::<usize>(), PAYLOAD_BITS);
        }
        assert_eq!(
            decode(&[Row::ZERO; HEADER_SYMBOLS]),
            Err(Unreadable::Damaged)
        );
    }
}
