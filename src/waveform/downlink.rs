//! A packet's bits, and where they and the pilots lie in its frame.

use std::f32::consts::FRAC_1_SQRT_2;

use crc::{CRC_32_ISO_HDLC, Crc};
use num_complex::Complex32;

use super::bits::{BitReader, BitWriter, interleaved};
use super::header;
use super::ofdm::{OfdmModulator, SYMBOL};
use super::packet::{Packet, PacketHeader};
use super::preamble::{Link, PREAMBLE_SAMPLES};
use crate::dsp::convolutional::{self, TAIL_BITS};
use crate::dsp::random::Shared;
use crate::dsp::{CARRIERS, Row};

/// Each subcarrier has one pilot in a comb of so many symbols, and each symbol has four.
pub const COMB_SYMBOLS: usize = 12;
const COMB_BITS: usize = 2 * (COMB_SYMBOLS - 1) * CARRIERS;
/// Two combs give the carrier offset.
const MIN_COMBS: usize = 2;
const CRC_BITS: usize = 32;

/// The symbol of each comb in which `lane` is a pilot.
pub fn pilot_symbol(lane: usize) -> usize {
    5 * lane % COMB_SYMBOLS
}

/// What each cell is multiplied by, in its real and in its imaginary part. A pilot is this itself.
pub fn whitening(symbol: usize, lane: usize) -> Complex32 {
    let sign = |part: usize| Shared::Downlink.sign((2 * (symbol * CARRIERS + lane) + part) as u64);
    Complex32::new(sign(0), sign(1)) * FRAC_1_SQRT_2
}

fn coded_bits(header: &PacketHeader) -> usize {
    2 * (8 * header.bytes + CRC_BITS + TAIL_BITS)
}

/// The symbols after the header.
pub fn payload_symbols(header: &PacketHeader) -> usize {
    coded_bits(header).div_ceil(COMB_BITS).max(MIN_COMBS) * COMB_SYMBOLS
}

pub fn frame_samples(header: &PacketHeader) -> usize {
    PREAMBLE_SAMPLES + payload_symbols(header) * SYMBOL
}

/// The symbol and the lane of each cell that is no pilot, in order.
fn data_cells(symbols: usize) -> impl Iterator<Item = (usize, usize)> {
    let cells = (0..symbols).flat_map(|symbol| (0..CARRIERS).map(move |lane| (symbol, lane)));
    cells.filter(|&(symbol, lane)| symbol % COMB_SYMBOLS != pilot_symbol(lane))
}

/// For each place in turn, the coded bit that it carries. The bits repeat until the frame is full.
fn placed_bits(header: &PacketHeader) -> impl Iterator<Item = usize> {
    let coded = coded_bits(header);
    interleaved(payload_symbols(header) / COMB_SYMBOLS * COMB_BITS).map(move |index| index % coded)
}

/// It covers the header too, so that a payload cannot pass for another packet's.
fn checksum(header: &PacketHeader, payload: &[u8]) -> u64 {
    static CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_ISO_HDLC);
    let mut digest = CRC.digest();
    digest.update(&header.number.to_be_bytes());
    digest.update(&header.to_bits().to_be_bytes());
    digest.update(payload);
    digest.finalize().into()
}

pub fn modulate(
    Packet { header, payload }: &Packet,
    modulator: &mut OfdmModulator,
) -> Vec<Complex32> {
    let mut bits = BitWriter::<1>::default();
    payload.iter().for_each(|&byte| bits.put(byte.into(), 8));
    bits.put(checksum(header, payload), CRC_BITS);
    let bits = Vec::from_iter(bits.finish().into_iter().map(|bit| bit == 1));
    let coded = convolutional::encode(&bits);
    let signs = Vec::from_iter(placed_bits(header).map(|bit| 1.0 - 2.0 * f32::from(coded[bit])));

    let count = payload_symbols(header);
    let pilots = |symbol: usize| Row::from_fn(|lane| whitening(symbol, lane));
    let mut symbols = Vec::from_iter((0..count).map(pilots));
    for ((symbol, lane), [re, im]) in data_cells(count).zip(signs.as_chunks().0) {
        symbols[symbol].re[lane] *= re;
        symbols[symbol].im[lane] *= im;
    }
    Link::Beacon.modulate_symbols(
        header::encode_packet(header),
        symbols.into_iter(),
        modulator,
    )
}

/// From each cell's log-likelihood ratios, as its real and imaginary part. `None` if the CRC fails.
pub fn decode(header: PacketHeader, ratios: &[Row]) -> Option<Packet> {
    let unwhitened = data_cells(ratios.len()).flat_map(|(symbol, lane)| {
        let ratio = ratios[symbol].get(lane);
        let signs = whitening(symbol, lane);
        [ratio.re * signs.re, ratio.im * signs.im]
    });
    let mut soft_bits = vec![0.0; coded_bits(&header)];
    for (bit, ratio) in placed_bits(&header).zip(unwhitened) {
        soft_bits[bit] += ratio;
    }
    let bits = Vec::from_iter(convolutional::decode(&soft_bits).into_iter().map(u8::from));
    let mut reader = BitReader::<1>::new(&bits);
    let payload = reader.take_each(header.bytes, 8, |byte| byte as u8)?;
    (reader.take(CRC_BITS)? == checksum(&header, &payload)).then_some(Packet { header, payload })
}
