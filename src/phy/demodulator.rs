//! Turns the pieces of a burst into symbols, free of the common carrier offset and the radio's gain.

use std::sync::Arc;

use num_complex::Complex32;

use super::analyzer::{Analyzer, Span};
use super::events::Arrival;
use super::header::{HEADER_SYMBOLS, symbol_signs};
use super::ofdm::{PREFIX, SYMBOL, WINDOW_START};
use super::preamble::{self, Link, PREAMBLE_SAMPLES};
use super::symbols::{Frame, Opening, Place, Symbols, Symptoms};
use super::uplink_sync::Piece;
use crate::Result;
use crate::dsp::backlog::Backlog;
use crate::dsp::simd::vectorized;
use crate::dsp::{Grid, Row};
use crate::stage::Stage;

/// A burst of interference raises the empty bins tenfold over their quietest, and to 13 dB below the signal or more.
const INTERFERENCE_RISE: f32 = 10.0;
const INTERFERENCE_POWER: f32 = 0.05;
/// Samples within this of the highest count as being at a rail. Gaussian ones hardly ever come so near.
const RAIL_SHARE: f32 = 0.999;
/// So many at a rail, and one in so many of those looked at, is clipping.
const LEAST_CLIPPED: usize = 12;
const LEAST_CLIPPED_ONE_IN: usize = 500;
/// Antenna samples that are looked at for clipping, in each of a few stretches of a piece.
const CLIPPING_SAMPLES: usize = 1024;
const CLIPPING_STRETCHES: usize = 4;

#[derive(Default)]
pub struct Demodulator {
    analyzer: Analyzer,
    burst: Option<(Burst, Arc<Opening>)>,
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
    fn open(&mut self, arrival: Arrival, dc_offsets: Vec<Complex32>, samples: &Backlog) -> (Burst, Arc<Opening>) {
        let mut burst =
            Burst { arrival, gain: 1.0, dc_offsets, symbols_done: 0, blocks_done: 0, empty_powers: (f32::MAX, 0.0) };
        let (known, empty_power) =
            preamble::strip(&mut self.analyzer, &burst.span(samples), &Link::Uplink.known_symbols(&arrival.header));
        (burst.gain, burst.empty_powers.1) = (preamble::span_gain(&burst.span(samples)), empty_power);
        let count = arrival.header.format.training_symbols;
        let training = (count > 0).then(|| burst.next_symbols(&mut self.analyzer, samples, count));
        let opening = Opening::new(arrival, burst.symptoms(samples, count.max(HEADER_SYMBOLS)), known, training);
        (burst, Arc::new(opening))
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

    /// Clipping is looked for in the last `count` symbols.
    fn symptoms(&self, samples: &Backlog, count: usize) -> Symptoms {
        let end = self.arrival.start_sample + (PREAMBLE_SAMPLES + self.symbols_done * SYMBOL - PREFIX) as i64;
        let (spacing, (lowest, highest)) =
            ((count * SYMBOL - PREFIX - WINDOW_START) / CLIPPING_STRETCHES, self.empty_powers);
        let length = (CLIPPING_SAMPLES / samples.antennas()).clamp(1, spacing);
        let stretch = |index: usize| samples.slice(end - (index * spacing + length) as i64, length);
        Symptoms {
            clipping: is_clipped(&(0..CLIPPING_STRETCHES).map(stretch).collect::<Vec<_>>().concat()),
            interference: highest > INTERFERENCE_RISE * lowest && highest > INTERFERENCE_POWER,
        }
    }
}

/// Whether many samples share the highest magnitude, as they do at a converter's rails.
fn is_clipped(samples: &[Complex32]) -> bool {
    let parts: &[u32] = bytemuck::cast_slice(samples);
    vectorized! {
        // Without its sign, a float's bits order as its magnitude does.
        let peak = parts.iter().fold(0, |peak, part| peak.max(part << 1));
        let near_peak = (f32::from_bits(peak >> 1) * RAIL_SHARE).to_bits() << 1;
        let at_peak: u32 = parts.iter().map(|part| u32::from(part << 1 >= near_peak)).sum();
        at_peak as usize > (parts.len() / LEAST_CLIPPED_ONE_IN).max(LEAST_CLIPPED)
    }
}

impl Stage for Demodulator {
    type Input = Piece;
    type Output = Frame<Symbols>;

    fn process(&mut self, piece: Piece, output: &mut Vec<Self::Output>) -> Result<()> {
        match (piece, &mut self.burst) {
            (Piece::Opening { arrival, dc_offsets, samples }, _) => {
                let (burst, opening) = self.open(arrival, dc_offsets, &samples);
                output.push(Frame::Opening(opening.clone()));
                self.burst = Some((burst, opening));
            }
            (Piece::Block(samples), Some((burst, opening))) => {
                let count = opening.format().block_symbols();
                let grid = burst.next_symbols(&mut self.analyzer, &samples, count).without(&opening.dead_antennas);
                let place = Place {
                    opening: opening.clone(),
                    index: burst.blocks_done,
                    symptoms: burst.symptoms(&samples, count),
                };
                output.push(Frame::Block(Symbols { place, grid: Arc::new(grid) }));
                burst.blocks_done += 1;
            }
            (Piece::Block(_), None) => {}
            (Piece::Event(event), _) => output.push(Frame::Event(event)),
        }
        Ok(())
    }
}
