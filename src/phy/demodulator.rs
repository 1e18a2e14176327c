//! Turns the pieces of a burst into symbols, free of the common carrier offset and the radio's gain.

use num_complex::Complex32;

use super::analyzer::{Analyzer, Span};
use super::backlog::Backlog;
use super::header::symbol_signs;
use super::ofdm::{PREFIX, SYMBOL, WINDOW_START};
use super::preamble::{self, Link, PREAMBLE_SAMPLES};
use super::uplink_sync::Piece;
use crate::Result;
use crate::scheme::frame::{Arrival, Block, Frame, Opening, Symptoms};
use crate::scheme::math::simd::vectorized;
use crate::scheme::math::{Grid, Row};
use crate::scheme::stage::Stage;

#[derive(Default)]
pub struct Demodulator {
    analyzer: Analyzer,
    burst: Option<Burst>,
}

struct Burst {
    arrival: Arrival,
    gain: f32,
    dc_offsets: Vec<Complex32>,
    /// Symbols after the header that have been demodulated.
    symbols_done: usize,
    blocks_done: usize,
    /// The lowest and highest power in the empty bins so far, against a burst of unit power.
    empty_powers: (f32, f32),
}

impl Demodulator {
    fn open(&mut self, arrival: Arrival, dc_offsets: Vec<Complex32>, samples: &Backlog) -> Opening {
        let burst = self.burst.insert(Burst {
            arrival,
            gain: 1.0,
            dc_offsets,
            symbols_done: 0,
            blocks_done: 0,
            empty_powers: (f32::MAX, 0.0),
        });
        let (known, empty_power) =
            preamble::strip(&mut self.analyzer, &burst.span(samples), &Link::Uplink.known_symbols(&arrival.header));
        (burst.gain, burst.empty_powers.1) = (preamble::span_gain(&burst.span(samples)), empty_power);
        let count = arrival.header.format.training_symbols;
        let training = (count > 0).then(|| burst.next_symbols(&mut self.analyzer, samples, count));
        // The opening's last samples, since the sync and the header are gentler than what follows.
        let (end, length) = (
            arrival.start_sample + (PREAMBLE_SAMPLES + count * SYMBOL - PREFIX) as i64,
            (4096 / samples.antennas()).clamp(16, 600),
        );
        let symptoms =
            Symptoms { clipping: is_clipped(&samples.slice(end - length as i64, length)), ..burst.symptoms() };
        Opening::new(arrival, symptoms, known, training)
    }
}

impl Burst {
    fn span<'a>(&'a self, samples: &'a Backlog) -> Span<'a> {
        let (origin, offset_cycles) = (self.arrival.start_sample + WINDOW_START as i64, self.arrival.offset_cycles);
        Span { samples, origin, used_antennas: samples.antennas(), dc_offsets: &self.dc_offsets, offset_cycles }
    }

    fn next_symbols(&mut self, analyzer: &mut Analyzer, samples: &Backlog, count: usize) -> Grid {
        let (span, sign, (mut lowest, mut highest)) =
            (self.span(samples), symbol_signs(&self.arrival.header), self.empty_powers);
        let mut rows = Vec::with_capacity(count * samples.antennas());
        for symbol in self.symbols_done..self.symbols_done + count {
            let factor = Row::splat((self.gain * sign(symbol)).into());
            let empty_power = analyzer.append(&span, PREAMBLE_SAMPLES + symbol * SYMBOL, &factor, &mut rows);
            (lowest, highest) = (lowest.min(empty_power), highest.max(empty_power));
        }
        (self.symbols_done, self.empty_powers) = (self.symbols_done + count, (lowest, highest));
        Grid::new(samples.antennas(), rows)
    }

    fn symptoms(&self) -> Symptoms {
        let (lowest, highest) = self.empty_powers;
        Symptoms { clipping: false, interference: highest > 10.0 * lowest && highest > 0.05 }
    }
}

/// Whether many samples share the highest magnitude, as they do at a converter's rails.
fn is_clipped(samples: &[Complex32]) -> bool {
    let parts: &[u32] = bytemuck::cast_slice(samples);
    vectorized! {
        // Without its sign, a float's bits order as its magnitude does.
        let peak = parts.iter().fold(0, |peak, part| peak.max(part << 1));
        let near_peak = (f32::from_bits(peak >> 1) * 0.999).to_bits() << 1;
        let at_peak: u32 = parts.iter().map(|part| u32::from(part << 1 >= near_peak)).sum();
        at_peak as usize > (parts.len() / 500).max(12)
    }
}

impl Stage for Demodulator {
    type Input = Piece;
    type Output = Frame;

    fn process(&mut self, piece: Piece, output: &mut Vec<Frame>) -> Result<()> {
        match (piece, &mut self.burst) {
            (Piece::Opening { arrival, dc_offsets, samples }, _) => {
                output.push(Frame::Opening(Box::new(self.open(arrival, dc_offsets, &samples))))
            }
            (Piece::Block(samples), Some(burst)) => {
                let grid =
                    burst.next_symbols(&mut self.analyzer, &samples, burst.arrival.header.format.block_symbols());
                output.push(Frame::Block(Box::new(Block::new(
                    &burst.arrival.header.format,
                    burst.blocks_done,
                    burst.symptoms(),
                    grid,
                ))));
                burst.blocks_done += 1;
            }
            (Piece::Block(_), None) => {}
            (Piece::Notice(notice), _) => output.push(Frame::Notice(notice)),
        }
        Ok(())
    }
}
