//! Turns the pieces of a burst into symbols, free of the common carrier offset and the radio's gain.

use std::sync::Arc;

use num_complex::Complex32;

use super::analyzer::{Analyzer, Span};
use super::events::Arrival;
use super::header::{HEADER_SYMBOLS, symbol_signs};
use super::ofdm::{PREFIX, SYMBOL, WINDOW_START};
use super::preamble::{self, Link, PREAMBLE_SAMPLES};
use super::symbols::{Frame, Opening, Place, Symbols, Symptoms};
use super::tones::{STRETCH_SAMPLES, Tone, ToneCanceller};
use super::uplink_sync::{Piece, piece_extent};
use crate::Result;
use crate::dsp::backlog::Backlog;
use crate::dsp::kernels::energy;
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Grid, Row};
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

/// The samples are searched for tones if a subcarrier has this times the power of those around it: in
/// an opening, and in a block, whose power varies more. A tone 20 dB below the signal gives 1.5.
const OPENING_PEAK: f32 = 1.4;
const BLOCK_PEAK: f32 = 3.0;
/// Or if the empty bins never fall below this times the noise, plus this share of the signal.
const EMPTY_NOISE: f32 = 3.0;
const EMPTY_SHARE: f32 = 0.01;
/// Antennas that are looked at for that.
const WATCHED_ANTENNAS: usize = 8;

#[derive(Default)]
pub struct Demodulator {
    analyzer: Analyzer,
    canceller: ToneCanceller,
    burst: Option<(Burst, Arc<Opening>)>,
    /// The last piece that was read here.
    scratch: Backlog,
}

#[derive(Clone)]
struct Burst {
    arrival: Arrival,
    gain: f32,
    dc_offsets: Vec<Complex32>,
    /// Symbols after the header that have been demodulated.
    symbols_done: usize,
    blocks_done: usize,
    has_tones: bool,
    /// The lowest and highest power in the empty bins so far, against a burst of unit power.
    empty_powers: (f32, f32),
}

impl Demodulator {
    fn open(
        &mut self,
        arrival: Arrival,
        dc_offsets: Vec<Complex32>,
        samples: &Backlog,
    ) -> (Burst, Opening) {
        let fresh = Burst {
            arrival,
            gain: 1.0,
            dc_offsets,
            symbols_done: 0,
            blocks_done: 0,
            has_tones: false,
            empty_powers: (f32::MAX, 0.0),
        };
        let mut burst = fresh.clone();
        let opening = burst.opening(&mut self.analyzer, samples, samples);
        let is_loud_outside =
            burst.empty_powers.0 > EMPTY_NOISE * opening.mean_noise() + EMPTY_SHARE;
        let may_have_tones = is_loud_outside
            || has_peak(
                opening.training.as_ref().unwrap_or(&opening.known),
                OPENING_PEAK,
            );
        let Some((cleaned, tones)) = may_have_tones
            .then(|| fresh.without_tones(&mut self.canceller, samples, 0))
            .flatten()
        else {
            return (burst, opening);
        };
        let mut burst = Burst {
            has_tones: true,
            ..fresh
        };
        // The tones will have pulled the estimate of the carrier.
        let (known, _) = preamble::strip(
            &mut self.analyzer,
            &burst.span(&cleaned),
            &Link::Uplink.known_symbols(&arrival.header),
        );
        burst.arrival.offset_cycles += preamble::residual_offset(&known);
        let opening = burst.opening(&mut self.analyzer, &cleaned, samples);
        let in_symbols = |tone: &Tone| Tone {
            cycles: tone.cycles - burst.arrival.offset_cycles,
            power: tone.power * burst.gain * burst.gain,
        };
        let tones = tones.iter().map(in_symbols).collect();
        (burst, Opening { tones, ..opening })
    }
}

/// Whether some subcarrier has `ratio` times the power of those three away.
fn has_peak(grid: &Grid, ratio: f32) -> bool {
    let power = crate::dsp::Lanes::total(
        grid.symbols()
            .map(|symbol| energy(&symbol[..symbol.len().min(WATCHED_ANTENNAS)])),
    );
    (0..CARRIERS).any(|lane| {
        let (below, above) = (
            lane.checked_sub(3).unwrap_or(lane + 3),
            if lane + 3 < CARRIERS {
                lane + 3
            } else {
                lane - 3
            },
        );
        2.0 * power[lane] > ratio * (power[below] + power[above])
    })
}

impl Burst {
    /// `raw` are the samples as they were received.
    fn opening(&mut self, analyzer: &mut Analyzer, samples: &Backlog, raw: &Backlog) -> Opening {
        let (known, empty_powers) = preamble::strip(
            analyzer,
            &self.span(samples),
            &Link::Uplink.known_symbols(&self.arrival.header),
        );
        (self.gain, self.empty_powers) = (preamble::span_gain(&self.span(samples)), empty_powers);
        let count = self.arrival.header.format.training_symbols;
        let training = (count > 0).then(|| self.next_symbols(analyzer, samples, count));
        Opening::new(
            self.arrival,
            self.symptoms(raw, count.max(HEADER_SYMBOLS)),
            known,
            training,
        )
    }

    fn block(
        &mut self,
        analyzer: &mut Analyzer,
        canceller: &mut ToneCanceller,
        samples: &Backlog,
    ) -> Grid {
        let count = self.arrival.header.format.block_symbols();
        self.blocks_done += 1;
        let plain = (!self.has_tones).then(|| self.next_symbols(analyzer, samples, count));
        if plain
            .as_ref()
            .is_none_or(|plain| has_peak(plain, BLOCK_PEAK))
            && let Some((cleaned, _)) = self.without_tones(canceller, samples, self.blocks_done)
        {
            (self.has_tones, self.symbols_done) =
                (true, self.symbols_done - plain.map_or(0, |_| count));
            return self.next_symbols(analyzer, &cleaned, count);
        }
        plain.unwrap_or_else(|| self.next_symbols(analyzer, samples, count))
    }

    /// The samples of a piece with their tones cancelled, if they have any. A short piece takes earlier samples along.
    fn without_tones(
        &self,
        canceller: &mut ToneCanceller,
        samples: &Backlog,
        piece: usize,
    ) -> Option<(Backlog, Vec<Tone>)> {
        let (start, count) = piece_extent(&self.arrival, piece);
        let (end, antennas) = (start + count as i64, samples.antennas());
        let start = start
            .min(end - *STRETCH_SAMPLES.start() as i64)
            .max(self.arrival.start_sample + WINDOW_START as i64);
        let mut copy = samples.slice(start, (end - start) as usize).into_owned();
        let shift_dc = |copy: &mut [Complex32], sign: f32| {
            copy.iter_mut()
                .zip(self.dc_offsets.iter().cycle())
                .for_each(|(sample, dc_offset)| *sample += dc_offset * sign)
        };
        shift_dc(&mut copy, -1.0);
        let tones =
            Some(canceller.cancel(&mut copy, antennas)).filter(|tones| !tones.is_empty())?;
        shift_dc(&mut copy, 1.0);
        let mut cleaned = Backlog::new(antennas);
        cleaned.push(start, copy);
        Some((cleaned, tones))
    }

    fn span<'a>(&'a self, samples: &'a Backlog) -> Span<'a> {
        let (origin, offset_cycles) = (
            self.arrival.start_sample + WINDOW_START as i64,
            self.arrival.offset_cycles,
        );
        Span {
            samples,
            origin,
            used_antennas: samples.antennas(),
            dc_offsets: &self.dc_offsets,
            offset_cycles,
        }
    }

    fn next_symbols(&mut self, analyzer: &mut Analyzer, samples: &Backlog, count: usize) -> Grid {
        let (span, sign, (mut lowest, mut highest)) = (
            self.span(samples),
            symbol_signs(&self.arrival.header),
            self.empty_powers,
        );
        let mut rows = Vec::with_capacity(count * samples.antennas());
        for symbol in self.symbols_done..self.symbols_done + count {
            let factor = Row::splat((self.gain * sign(symbol)).into());
            let empty_power = analyzer.append(
                &span,
                PREAMBLE_SAMPLES + symbol * SYMBOL,
                &factor,
                &mut rows,
            );
            (lowest, highest) = (lowest.min(empty_power), highest.max(empty_power));
        }
        (self.symbols_done, self.empty_powers) = (self.symbols_done + count, (lowest, highest));
        Grid::new(samples.antennas(), rows)
    }

    /// Clipping is looked for in the last `count` symbols.
    fn symptoms(&self, samples: &Backlog, count: usize) -> Symptoms {
        let end = self.arrival.start_sample
            + (PREAMBLE_SAMPLES + self.symbols_done * SYMBOL - PREFIX) as i64;
        let (spacing, (lowest, highest)) = (
            (count * SYMBOL - PREFIX - WINDOW_START) / CLIPPING_STRETCHES,
            self.empty_powers,
        );
        let length = (CLIPPING_SAMPLES / samples.antennas()).clamp(1, spacing);
        let stretch = |index: usize| samples.slice(end - (index * spacing + length) as i64, length);
        Symptoms {
            clipping: is_clipped(
                &(0..CLIPPING_STRETCHES)
                    .map(stretch)
                    .collect::<Vec<_>>()
                    .concat(),
            ),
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
            (
                Piece::Opening {
                    arrival,
                    dc_offsets,
                    samples,
                },
                _,
            ) => {
                let (burst, opening) = self.open(arrival, dc_offsets, &samples);
                let opening = Arc::new(opening);
                output.push(Frame::Opening(opening.clone()));
                self.burst = Some((burst, opening));
            }
            (Piece::Block(samples), Some((burst, opening))) => {
                let count = opening.format().block_symbols();
                let grid = burst
                    .block(&mut self.analyzer, &mut self.canceller, &samples)
                    .without(&opening.dead_antennas);
                let place = Place {
                    opening: opening.clone(),
                    index: burst.blocks_done - 1,
                    symptoms: burst.symptoms(&samples, count),
                };
                output.push(Frame::Block(Symbols {
                    place,
                    grid: Arc::new(grid),
                }));
            }
            (Piece::Block(_), None) => {}
            (Piece::Unread(unread), _) => {
                let piece = unread.read(&mut self.scratch)?;
                self.process(piece, output)?;
            }
            (Piece::Event(event), _) => output.push(Frame::Event(event)),
        }
        Ok(())
    }
}
