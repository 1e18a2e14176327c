//! Turns the pieces of a burst into symbols, free of the common carrier offset and the radio's gain.

use std::ops::Range;
use std::sync::Arc;

use num_complex::Complex32;

use super::FEW_ANTENNAS;
use super::clipping::is_clipped;
use super::events::Arrival;
use super::header::{HEADER_SYMBOLS, symbol_signs};
use super::noise;
use super::ofdm::{PREFIX, SYMBOL, WINDOW_START};
use super::ofdm_demodulator::{Analyzer, Span};
use super::preamble::{self, Link, PREAMBLE_SAMPLES};
use super::prefix::Differences;
use super::symbols::{Frame, Opening, Symbols, Symptoms};
use super::tones::{self, Tone, ToneCanceller};
use super::uplink_sync::{Piece, PieceSamples, stretch_of};
use crate::Result;
use crate::base::stage::Stage;
use crate::dsp::interleaved::centred;
use crate::dsp::kernels::energy;
use crate::dsp::sample_buffer::Backlog;
use crate::dsp::{CARRIERS, Grid};

/// The samples are searched for tones if a subcarrier has this times the power of those around it: in
/// an opening, and in a block, whose power varies more. A tone 20 dB below the signal gives 1.5.
const OPENING_PEAK: f32 = 1.4;
const BLOCK_PEAK: f32 = 3.0;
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
    /// Those of the latest piece.
    tones: Vec<Tone>,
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
            tones: Vec::new(),
        };
        let mut burst = fresh.clone();
        let mut opening = burst.opening(&mut self.analyzer, raw, None)?;
        let grid = opening.training.as_ref().unwrap_or(&opening.known);
        if has_peak(&grid.raw, OPENING_PEAK)
            && let Some((cleaned, tones)) = fresh.without_tones(&mut self.canceller, raw)?
        {
            let (other, mended) =
                fresh.opening_without(&mut self.analyzer, raw, &cleaned, tones)?;
            // The training of one or two devices can have lines of its own. Cancelling those puts tones into the
            // sync and the header, which then fit worse. Real tones make them fit better.
            if other.misfit(&mended) < burst.misfit(&opening) {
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
        let (grid, differences) = burst.block(&mut self.analyzer, &mut self.canceller, raw)?;
        let symptoms =
            burst.symptoms(raw, grid.symbol_count(), differences, opening.mean_noise())?;
        let index = burst.blocks_done - 1;
        Ok(Some(Frame::Block(Symbols::new(
            opening, index, symptoms, grid,
        ))))
    }
}

/// Whether some subcarrier has `ratio` times the power of those three away.
fn has_peak(grid: &Grid, ratio: f32) -> bool {
    let power = crate::dsp::Lanes::total(
        grid.symbols()
            .map(|symbol| energy(&symbol[..symbol.len().min(FEW_ANTENNAS)])),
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
        let (known, mut differences) = self.known_symbols(analyzer, &mut samples)?;
        let count = self.arrival.header.format.training_symbols;
        let training = (count > 0)
            .then(|| self.next_symbols(analyzer, samples, count, &mut differences))
            .transpose()?;
        self.symbols_done = count;
        let symptoms = self.symptoms(raw, count.max(HEADER_SYMBOLS), differences, 0.0)?;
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
        let sent = Link::Uplink.known_symbols(&self.arrival.header);
        let mut samples = Samples::Cleaned(cleaned);
        let span = self.span(&mut samples, preamble::window_extent(sent.len()))?;
        let known = preamble::strip_and_whiten(analyzer, &span, &sent);
        self.arrival.offset_cycles += preamble::residual_offset(&known);
        self.tones = tones;
        let opening = self.opening(analyzer, raw, Some(cleaned))?;
        Ok((self, opening))
    }

    /// Of the sync and the header, on the scale of the samples.
    fn misfit(&self, opening: &Opening) -> f64 {
        f64::from(noise::misfit(&opening.known.raw)) / f64::from(self.gain).powi(2)
    }

    /// The sync and the header, which set the burst's gain.
    fn known_symbols(
        &mut self,
        analyzer: &mut Analyzer,
        samples: &mut Samples,
    ) -> Result<(Grid, Differences)> {
        let sent = Link::Uplink.known_symbols(&self.arrival.header);
        let span = self.span(samples, preamble::window_extent(sent.len()))?;
        let stripped = preamble::strip(analyzer, &span, &sent);
        self.gain = preamble::span_gain(&span);
        Ok(stripped)
    }

    /// It searches for tones only where those of the piece before do not explain the block.
    fn block(
        &mut self,
        analyzer: &mut Analyzer,
        canceller: &mut ToneCanceller,
        raw: &mut PieceSamples,
    ) -> Result<(Grid, Differences)> {
        let count = self.arrival.header.format.block_symbols();
        self.blocks_done += 1;
        let mut demodulate = |burst: &Self, samples: Samples| -> Result<_> {
            let mut differences = Differences::default();
            let grid = burst.next_symbols(analyzer, samples, count, &mut differences)?;
            Ok((grid, differences))
        };
        let had_tones = !self.tones.is_empty();
        let followed = self.without_known_tones(raw)?;
        let mut block = demodulate(
            self,
            followed
                .as_ref()
                .map_or(Samples::Raw(raw), Samples::Cleaned),
        )?;
        if ((had_tones && followed.is_none()) || has_peak(&block.0, BLOCK_PEAK))
            && let Some((cleaned, tones)) = self.without_tones(canceller, raw)?
        {
            block = demodulate(self, Samples::Cleaned(&cleaned))?;
            self.tones = tones;
        }
        self.symbols_done += count;
        Ok(block)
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
        let mut known = std::mem::take(&mut self.tones);
        if known.is_empty() {
            return Ok(None);
        }
        let (start, mut copy) = self.centred(raw)?;
        Ok(
            tones::follow(&mut copy, raw.antennas(), &mut known).map(|()| {
                self.tones = known;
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
    fn span<'a>(&'a self, samples: &'a mut Samples, wanted: Range<i64>) -> Result<Span<'a>> {
        let origin = self.arrival.start_sample + WINDOW_START as i64;
        let (samples, dc_offsets) = match samples {
            Samples::Raw(raw) => (
                raw.hold(origin + wanted.start..origin + wanted.end)?,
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

    /// Those that follow the symbols done. Their prefixes go into `differences`.
    fn next_symbols(
        &self,
        analyzer: &mut Analyzer,
        mut samples: Samples,
        count: usize,
        differences: &mut Differences,
    ) -> Result<Grid> {
        let sign = symbol_signs(&self.arrival.header);
        let extent = preamble::window_extent(1);
        let mut rows = Vec::new();
        for (done, symbol) in (self.symbols_done..).take(count).enumerate() {
            let at = PREAMBLE_SAMPLES + symbol * SYMBOL;
            let span = self.span(
                &mut samples,
                at as i64 + extent.start..at as i64 + extent.end,
            )?;
            rows.reserve_exact((count - done) * span.used_antennas);
            analyzer.append(&span, at, self.gain * sign(symbol), None, &mut rows);
            differences.append(&span, at, self.gain);
        }
        Ok(Grid::new(rows.len() / count, rows))
    }

    /// Clipping is looked for in the last `count` symbols.
    fn symptoms(
        &self,
        raw: &PieceSamples,
        count: usize,
        differences: Differences,
        known_noise: f32,
    ) -> Result<Symptoms> {
        let end = self.arrival.start_sample
            + (PREAMBLE_SAMPLES + self.symbols_done * SYMBOL - PREFIX) as i64;
        let start = end - (count * SYMBOL - PREFIX - WINDOW_START) as i64;
        let in_symbols = |tone: &Tone| Tone {
            cycles: tone.cycles - self.arrival.offset_cycles,
            power: tone.power * self.gain * self.gain,
        };
        Ok(Symptoms {
            clipping: is_clipped(raw, start..end)?,
            prefix: differences.analyze(known_noise),
            tones: self.tones.iter().map(in_symbols).collect(),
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
