//! Turns the pieces of a burst into symbols, free of the common carrier offset and the radio's gain.

use std::ops::Range;
use std::sync::Arc;

use num_complex::Complex32;

use super::analyzer::{Analyzer, Span};
use super::clipping::is_clipped;
use super::events::Arrival;
use super::header::{HEADER_SYMBOLS, symbol_signs};
use super::noise;
use super::ofdm::{FFT_SIZE, PREFIX, SYMBOL, WINDOW_START};
use super::preamble::{self, Link, PREAMBLE_SAMPLES};
use super::symbols::{Frame, Opening, Place, Symbols, Symptoms};
use super::tones::{self, Tone, ToneCanceller};
use super::uplink_sync::{Piece, PieceSamples, stretch_of};
use crate::Result;
use crate::dsp::backlog::Backlog;
use crate::dsp::interleaved::centred;
use crate::dsp::kernels::energy;
use crate::dsp::{CARRIERS, Grid};
use crate::stage::Stage;

/// A burst of interference raises the empty bins tenfold over their quietest, and to 13 dB below the signal or more.
const INTERFERENCE_RISE: f32 = 10.0;
const INTERFERENCE_POWER: f32 = 0.05;

/// The samples are searched for tones if a subcarrier has this times the power of those around it: in
/// an opening, and in a block, whose power varies more. A tone 20 dB below the signal gives 1.5.
const OPENING_PEAK: f32 = 1.4;
const BLOCK_PEAK: f32 = 3.0;
/// Or if the empty bins never fall below this times the noise, plus this share of the signal.
const EMPTY_NOISE: f32 = 3.0;
const EMPTY_SHARE: f32 = 0.01;
/// Antennas that are looked at for that.
const WATCHED_ANTENNAS: usize = 8;
/// The training of one or two devices can have lines of its own. Cancelling those puts tones into the sync and the
/// header, which then fit worse by more than this. Real tones make them fit better.
const MOST_MISFIT_RISE: f64 = 1.05;

#[derive(Default)]
pub struct Demodulator {
    analyzer: Analyzer,
    canceller: ToneCanceller,
    burst: Option<(Burst, Arc<Opening>)>,
    /// What was last read here, for its memory.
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
    /// Once it has had tones: those of the latest piece.
    tones: Option<Vec<Tone>>,
    /// The lowest and highest power in the empty bins so far, against a burst of unit power.
    empty_powers: (f32, f32),
}

/// A piece's samples.
enum Samples<'a> {
    Raw(&'a mut PieceSamples),
    /// Without tones or DC offsets.
    Cleaned(&'a Backlog),
}

impl Demodulator {
    fn open(
        &mut self,
        arrival: Arrival,
        dc_offsets: Vec<Complex32>,
        raw: &mut PieceSamples,
    ) -> Result<Frame<Symbols>> {
        let fresh = Burst {
            arrival,
            gain: 1.0,
            dc_offsets,
            symbols_done: 0,
            blocks_done: 0,
            tones: None,
            empty_powers: (f32::MAX, 0.0),
        };
        let mut burst = fresh.clone();
        let mut opening = burst.opening(&mut self.analyzer, raw, None)?;
        let is_loud_outside =
            burst.empty_powers.0 > EMPTY_NOISE * opening.mean_noise() + EMPTY_SHARE;
        if (is_loud_outside
            || has_peak(
                opening.training.as_ref().unwrap_or(&opening.known),
                OPENING_PEAK,
            ))
            && let Some((cleaned, tones)) = fresh.without_tones(&mut self.canceller, raw)?
        {
            let (other, mended) =
                fresh.opening_without(&mut self.analyzer, raw, &cleaned, tones)?;
            if other.misfit(&mended) < MOST_MISFIT_RISE * burst.misfit(&opening) {
                (burst, opening) = (other, mended);
            }
        }
        let opening = Arc::new(opening);
        self.burst = Some((burst, opening.clone()));
        Ok(Frame::Opening(opening))
    }

    /// `None` outside a burst.
    fn block(&mut self, raw: &mut PieceSamples) -> Result<Option<Frame<Symbols>>> {
        let Some((burst, opening)) = &mut self.burst else {
            return Ok(None);
        };
        let grid = burst.block(&mut self.analyzer, &mut self.canceller, raw)?;
        let place = Place {
            opening: opening.clone(),
            index: burst.blocks_done - 1,
            symptoms: burst.symptoms(raw, grid.symbol_count())?,
        };
        let grid = Arc::new(grid.without(&opening.dead_antennas));
        Ok(Some(Frame::Block(Symbols { place, grid })))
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
    fn opening(
        &mut self,
        analyzer: &mut Analyzer,
        raw: &mut PieceSamples,
        cleaned: Option<&Backlog>,
    ) -> Result<Opening> {
        let mut samples = cleaned.map_or(Samples::Raw(raw), Samples::Cleaned);
        let (known, count) = (
            self.known_symbols(analyzer, &mut samples)?,
            self.arrival.header.format.training_symbols,
        );
        let training = (count > 0)
            .then(|| self.next_symbols(analyzer, samples, count))
            .transpose()?;
        self.symbols_done = count;
        let symptoms = self.symptoms(raw, count.max(HEADER_SYMBOLS))?;
        Ok(Opening::new(self.arrival, symptoms, known, training))
    }

    /// The opening in `cleaned`, from which `tones` were cancelled.
    fn opening_without(
        mut self,
        analyzer: &mut Analyzer,
        raw: &mut PieceSamples,
        cleaned: &Backlog,
        tones: Vec<Tone>,
    ) -> Result<(Self, Opening)> {
        // The tones will have pulled the estimate of the carrier.
        let known = self.known_symbols(analyzer, &mut Samples::Cleaned(cleaned))?;
        self.arrival.offset_cycles += preamble::residual_offset(&known);
        let mut opening = self.opening(analyzer, raw, Some(cleaned))?;
        let in_symbols = |tone: &Tone| Tone {
            cycles: tone.cycles - self.arrival.offset_cycles,
            power: tone.power * self.gain * self.gain,
        };
        opening.tones = tones.iter().map(in_symbols).collect();
        self.tones = Some(tones);
        Ok((self, opening))
    }

    /// Of the sync and the header, on the scale of the samples.
    fn misfit(&self, opening: &Opening) -> f64 {
        f64::from(noise::misfit(&opening.known)) / f64::from(self.gain).powi(2)
    }

    /// The sync and the header, which set the burst's gain.
    fn known_symbols(&mut self, analyzer: &mut Analyzer, samples: &mut Samples) -> Result<Grid> {
        let sent = Link::Uplink.known_symbols(&self.arrival.header);
        let span = self.span(samples, 0..preamble::window_extent(sent.len()))?;
        let (known, empty_powers) = preamble::strip(analyzer, &span, &sent);
        (self.gain, self.empty_powers) = (preamble::span_gain(&span), empty_powers);
        Ok(known)
    }

    /// It searches for tones only where those of the piece before do not explain the block.
    fn block(
        &mut self,
        analyzer: &mut Analyzer,
        canceller: &mut ToneCanceller,
        raw: &mut PieceSamples,
    ) -> Result<Grid> {
        let count = self.arrival.header.format.block_symbols();
        self.blocks_done += 1;
        let mut grid = match self.without_known_tones(raw)? {
            Some(cleaned) => {
                Some(self.next_symbols(analyzer, Samples::Cleaned(&cleaned), count)?)
            }
            None if self.tones.is_none() => {
                Some(self.next_symbols(analyzer, Samples::Raw(raw), count)?)
            }
            None => None,
        };
        if grid.as_ref().is_none_or(|grid| has_peak(grid, BLOCK_PEAK))
            && let Some((cleaned, tones)) = self.without_tones(canceller, raw)?
        {
            grid = Some(self.next_symbols(analyzer, Samples::Cleaned(&cleaned), count)?);
            self.tones = Some(tones);
        }
        let grid =
            grid.map_or_else(|| self.next_symbols(analyzer, Samples::Raw(raw), count), Ok)?;
        self.symbols_done += count;
        Ok(grid)
    }

    /// The piece in hand with its tones cancelled, if it has any.
    fn without_tones(
        &self,
        canceller: &mut ToneCanceller,
        raw: &mut PieceSamples,
    ) -> Result<Option<(Backlog, Vec<Tone>)>> {
        let (start, mut copy) = self.centred(raw)?;
        let tones = canceller.cancel(&mut copy, raw.antennas());
        Ok((!tones.is_empty()).then(|| (Backlog::of(raw.antennas(), start, copy), tones)))
    }

    /// The same, if the tones of the piece before are all still there.
    fn without_known_tones(&mut self, raw: &mut PieceSamples) -> Result<Option<Backlog>> {
        let mut known = self.tones.as_mut().map(std::mem::take).unwrap_or_default();
        if known.is_empty() {
            return Ok(None);
        }
        let (start, mut copy) = self.centred(raw)?;
        Ok(
            tones::follow(&mut copy, raw.antennas(), &mut known).map(|()| {
                self.tones = Some(known);
                Backlog::of(raw.antennas(), start, copy)
            }),
        )
    }

    /// Where the stretch of the piece in hand starts, and its samples less their DC offsets.
    fn centred(&self, raw: &mut PieceSamples) -> Result<(i64, Vec<Complex32>)> {
        let (Range { start, end }, mut dc_offsets) = (
            stretch_of(&self.arrival, self.blocks_done),
            self.dc_offsets.clone(),
        );
        dc_offsets.resize(raw.antennas(), Complex32::ZERO);
        let samples = raw.hold(start..end)?.slice(start, (end - start) as usize);
        Ok((start, centred(&samples, &dc_offsets, 1.0)))
    }

    /// One that holds the samples `wanted`, counted from the first FFT window.
    fn span<'a>(&'a self, samples: &'a mut Samples, wanted: Range<usize>) -> Result<Span<'a>> {
        let origin = self.arrival.start_sample + WINDOW_START as i64;
        let (samples, dc_offsets) = match samples {
            Samples::Raw(raw) => (
                raw.hold(origin + wanted.start as i64..origin + wanted.end as i64)?,
                &self.dc_offsets[..],
            ),
            Samples::Cleaned(cleaned) => (*cleaned, &[][..]),
        };
        Ok(Span {
            samples,
            origin,
            used_antennas: samples.antennas(),
            dc_offsets,
            offset_cycles: self.arrival.offset_cycles,
        })
    }

    /// Those that follow the symbols done.
    fn next_symbols(
        &mut self,
        analyzer: &mut Analyzer,
        mut samples: Samples,
        count: usize,
    ) -> Result<Grid> {
        let (sign, mut rows) = (symbol_signs(&self.arrival.header), Vec::new());
        for (done, symbol) in (self.symbols_done..).take(count).enumerate() {
            let at = PREAMBLE_SAMPLES + symbol * SYMBOL;
            let span = self.span(&mut samples, at..at + FFT_SIZE)?;
            rows.reserve_exact((count - done) * span.used_antennas);
            let power = analyzer.append(&span, at, self.gain * sign(symbol), None, &mut rows);
            self.empty_powers = (
                self.empty_powers.0.min(power),
                self.empty_powers.1.max(power),
            );
        }
        Ok(Grid::new(rows.len() / count, rows))
    }

    /// Clipping is looked for in the last `count` symbols.
    fn symptoms(&self, raw: &PieceSamples, count: usize) -> Result<Symptoms> {
        let end = self.arrival.start_sample
            + (PREAMBLE_SAMPLES + self.symbols_done * SYMBOL - PREFIX) as i64;
        let (start, (lowest, highest)) = (
            end - (count * SYMBOL - PREFIX - WINDOW_START) as i64,
            self.empty_powers,
        );
        Ok(Symptoms {
            clipping: is_clipped(raw, start..end)?,
            interference: highest > INTERFERENCE_RISE * lowest && highest > INTERFERENCE_POWER,
        })
    }
}

impl Stage for Demodulator {
    type Input = Piece;
    type Output = Frame<Symbols>;

    fn process(&mut self, piece: Piece, output: &mut Vec<Self::Output>) -> Result<()> {
        match piece {
            Piece::Opening {
                arrival,
                dc_offsets,
                samples,
            } => {
                output.push(self.open(
                    arrival,
                    dc_offsets,
                    &mut PieceSamples::in_memory(samples),
                )?);
            }
            Piece::Block(samples) => {
                output.extend(self.block(&mut PieceSamples::in_memory(samples))?)
            }
            Piece::Unread(mut unread) => {
                let opening = (unread.index == 0)
                    .then(|| (unread.arrival, std::mem::take(&mut unread.dc_offsets)));
                let mut raw = PieceSamples::in_file(unread, std::mem::take(&mut self.scratch));
                output.extend(match opening {
                    Some((arrival, dc_offsets)) => Some(self.open(arrival, dc_offsets, &mut raw)?),
                    None => self.block(&mut raw)?,
                });
                self.scratch = raw.into_scratch();
            }
            Piece::Event(event) => output.push(Frame::Event(event)),
        }
        Ok(())
    }
}
