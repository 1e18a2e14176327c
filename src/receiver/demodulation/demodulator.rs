//! Turns the segments of a frame into symbols, free of the common CFO and the radio's gain.

use std::ops::Range;
use std::sync::Arc;

use num_complex::Complex32;

use super::clipping::is_clipped;
use super::ofdm_demodulator::{OfdmDemodulator, Span};
use super::symbols::{FramePart, Opening, Symbols, Symptoms};
use crate::Result;
use crate::dsp::interleaved::centre;
use crate::dsp::kernels::energy;
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::stage::Stage;
use crate::dsp::{CARRIERS, Grid};
use crate::receiver::FEW_ANTENNAS;
use crate::receiver::noise::levels;
use crate::receiver::noise::prefix::Differences;
use crate::receiver::noise::tone_check::ToneCheck;
use crate::receiver::noise::tones::{self, Tone, ToneCanceller};
use crate::receiver::sync::events::Arrival;
use crate::receiver::sync::strip;
use crate::receiver::sync::uplink::{Segment, SegmentSamples, stretch_of};
use crate::waveform::header::{HEADER_SYMBOLS, symbol_signs};
use crate::waveform::ofdm::{PREFIX, SYMBOL, WINDOW_START};
use crate::waveform::preamble::{Link, PREAMBLE_SAMPLES};

/// The samples are searched for tones if a subcarrier has this times the power of those around it: in
/// an opening, and in a block, whose power varies more. A tone 20 dB below the signal gives 1.5.
const OPENING_PEAK: f32 = 1.4;
const BLOCK_PEAK: f32 = 3.0;

pub struct Demodulator {
    /// K, which no header carries.
    max_devices: usize,
    ofdm_demodulator: OfdmDemodulator,
    tone_filter: ToneFilter,
    frame: Option<(Frame, Arc<Opening>)>,
    /// The buffer of the last segment that was read from a file, kept to reuse its memory.
    scratch: SampleBuffer,
    /// Likewise the last block's symbols, whose memory is free again once that has been decided.
    last_block: Option<Arc<Grid>>,
    differences: Differences,
}

#[derive(Default)]
struct ToneFilter {
    canceller: ToneCanceller,
    /// The segment in hand, without its DC offsets and the tones that were found.
    cleaned: SampleBuffer,
}

#[derive(Clone)]
struct Frame {
    arrival: Arrival,
    gain: f32,
    dc_offsets: Vec<Complex32>,
    /// Symbols after the header that have been demodulated.
    symbols_done: usize,
    blocks_done: usize,
    /// The tones of the latest segment.
    tones: Vec<Tone>,
}

/// A segment's samples.
enum Samples<'a> {
    Raw(&'a mut SegmentSamples),
    /// Without tones or DC offsets.
    Cleaned(&'a SampleBuffer),
}

impl Demodulator {
    pub fn new(max_devices: usize) -> Self {
        Self {
            max_devices,
            ofdm_demodulator: OfdmDemodulator::default(),
            tone_filter: ToneFilter::default(),
            frame: None,
            scratch: SampleBuffer::default(),
            last_block: None,
            differences: Differences::default(),
        }
    }

    fn open(
        &mut self,
        arrival: Arrival,
        dc_offsets: Vec<Complex32>,
        raw: &mut SegmentSamples,
    ) -> Result<FramePart<Symbols>> {
        let fresh = Frame {
            arrival,
            gain: 1.0,
            dc_offsets,
            symbols_done: 0,
            blocks_done: 0,
            tones: Vec::new(),
        };
        let mut frame = fresh.clone();
        let mut opening = frame.opening(&mut self.ofdm_demodulator, raw, None)?;
        let grid = opening.training.as_ref().unwrap_or(&opening.known);
        if has_peak(&grid.raw, OPENING_PEAK)
            && let Some(tones) = fresh.cancel_tones(&mut self.tone_filter, raw, None)?
        {
            let (other, mended) = fresh.opening_without(
                &mut self.ofdm_demodulator,
                raw,
                &self.tone_filter.cleaned,
                tones,
            )?;
            // The training of one or two devices can have lines of its own. Cancelling those puts tones into the
            // sync and the header, which then fit worse. Real tones make them fit better.
            if other.misfit(&mended) < frame.misfit(&opening) {
                frame = other;
                opening = mended;
            }
        }
        opening.max_devices = self.max_devices;
        let opening = Arc::new(opening);
        self.frame = Some((frame, opening.clone()));
        Ok(FramePart::Opening(opening))
    }

    /// `None` outside a frame.
    fn block(&mut self, raw: &mut SegmentSamples) -> Result<Option<FramePart<Symbols>>> {
        let Some((frame, opening)) = &mut self.frame else {
            return Ok(None);
        };
        let spare = self.last_block.take().and_then(Arc::into_inner);
        let mut grid = Grid::reusing(
            spare,
            frame.arrival.header.format.block_symbols(),
            raw.antennas(),
        );
        frame.block(
            &mut self.ofdm_demodulator,
            &mut self.tone_filter,
            raw,
            &mut grid,
            &mut self.differences,
        )?;
        let symptoms = frame.symptoms(
            raw,
            grid.symbol_count(),
            &self.differences,
            opening.mean_noise(),
        )?;
        let block = Symbols::new(opening, frame.blocks_done - 1, symptoms, grid);
        self.last_block = Some(block.raw.clone());
        Ok(Some(FramePart::Block(block)))
    }
}

/// Whether some subcarrier has `ratio` times the power of those three away.
fn has_peak(grid: &Grid, ratio: f32) -> bool {
    let power = crate::dsp::Lanes::total(
        grid.symbols()
            .map(|symbol| energy(&symbol[..symbol.len().min(FEW_ANTENNAS)])),
    );
    (0..CARRIERS).any(|lane| {
        let below = lane.checked_sub(3).unwrap_or(lane + 3);
        let above = if lane + 3 < CARRIERS {
            lane + 3
        } else {
            lane - 3
        };
        2.0 * power[lane] > ratio * (power[below] + power[above])
    })
}

impl Frame {
    fn opening(
        &mut self,
        ofdm_demodulator: &mut OfdmDemodulator,
        raw: &mut SegmentSamples,
        cleaned: Option<&SampleBuffer>,
    ) -> Result<Opening> {
        let antennas = raw.antennas();
        let mut samples = cleaned.map_or(Samples::Raw(raw), Samples::Cleaned);
        let (known, mut differences) = self.known_symbols(ofdm_demodulator, &mut samples)?;
        let count = self.arrival.header.format.training_symbols;
        let mut training = (count > 0).then(|| Grid::reusing(None, count, antennas));
        if let Some(grid) = &mut training {
            self.next_symbols(ofdm_demodulator, samples, grid, &mut differences)?;
        }
        self.symbols_done = count;
        let symptoms = self.symptoms(raw, count.max(HEADER_SYMBOLS), &differences, 0.0)?;
        Ok(Opening::new(self.arrival, symptoms, known, training))
    }

    /// The opening in `cleaned`, from which `tones` were cancelled.
    fn opening_without(
        mut self,
        ofdm_demodulator: &mut OfdmDemodulator,
        raw: &mut SegmentSamples,
        cleaned: &SampleBuffer,
        tones: Vec<Tone>,
    ) -> Result<(Self, Opening)> {
        // The tones will have pulled the estimate of the CFO.
        let sent = Link::Uplink.known_symbols(&self.arrival.header);
        let mut samples = Samples::Cleaned(cleaned);
        let span = self.span(&mut samples, strip::window_extent(sent.len()))?;
        let known = strip::strip_and_whiten(ofdm_demodulator, &span, &sent);
        self.arrival.cfo_cycles += strip::residual_cfo(&known);
        self.tones = tones;
        let opening = self.opening(ofdm_demodulator, raw, Some(cleaned))?;
        Ok((self, opening))
    }

    /// What a steady channel leaves unexplained of the sync and the header, on the scale of the samples.
    fn misfit(&self, opening: &Opening) -> f64 {
        f64::from(levels::misfit(&opening.known.raw)) / f64::from(self.gain).powi(2)
    }

    /// The sync and the header, which set the frame's gain.
    fn known_symbols(
        &mut self,
        ofdm_demodulator: &mut OfdmDemodulator,
        samples: &mut Samples,
    ) -> Result<(Grid, Differences)> {
        let sent = Link::Uplink.known_symbols(&self.arrival.header);
        let span = self.span(samples, strip::window_extent(sent.len()))?;
        let stripped = strip::strip(ofdm_demodulator, &span, &sent);
        self.gain = strip::span_gain(&span);
        Ok(stripped)
    }

    /// The next block. Tones are searched for only where those of the segment before do not explain it.
    fn block(
        &mut self,
        ofdm_demodulator: &mut OfdmDemodulator,
        tone_filter: &mut ToneFilter,
        raw: &mut SegmentSamples,
        grid: &mut Grid,
        differences: &mut Differences,
    ) -> Result<()> {
        self.blocks_done += 1;
        let mut demodulate = |frame: &Self, samples: Samples, grid: &mut Grid| {
            differences.clear();
            frame.next_symbols(ofdm_demodulator, samples, grid, differences)
        };
        let known_cycles = Vec::from_iter(self.tones.iter().map(|tone| tone.cycles));
        let is_followed = self.follow_tones(&mut tone_filter.cleaned, raw)?;
        demodulate(
            self,
            if is_followed {
                Samples::Cleaned(&tone_filter.cleaned)
            } else {
                Samples::Raw(raw)
            },
            grid,
        )?;
        if ((!known_cycles.is_empty() && !is_followed) || has_peak(grid, BLOCK_PEAK))
            && let Some(tones) = self.cancel_tones(tone_filter, raw, Some(&known_cycles))?
        {
            demodulate(self, Samples::Cleaned(&tone_filter.cleaned), grid)?;
            self.tones = tones;
        }
        self.symbols_done += grid.symbol_count();
        Ok(())
    }

    /// Cleans the segment in hand, and gives its tones if it has any. In a block, one that is not among the
    /// `known_cycles` has to show in the prefixes.
    fn cancel_tones(
        &self,
        filter: &mut ToneFilter,
        raw: &mut SegmentSamples,
        known_cycles: Option<&[f64]>,
    ) -> Result<Option<Vec<Tone>>> {
        let start = stretch_of(&self.arrival, self.blocks_done).start;
        let check = known_cycles.map(|known_cycles| ToneCheck {
            symbol_phase: (start - self.arrival.start_sample) as usize % SYMBOL,
            cfo_cycles: self.arrival.cfo_cycles,
            known_cycles,
        });
        let antennas = raw.antennas();
        let mut tones = Vec::new();
        self.clean(&mut filter.cleaned, raw, |samples| {
            tones = filter.canceller.cancel(samples, antennas, check.as_ref())
        })?;
        Ok(Some(tones).filter(|tones| !tones.is_empty()))
    }

    /// The same without a search. It tells whether the segment before had tones, and all are still there.
    fn follow_tones(
        &mut self,
        cleaned: &mut SampleBuffer,
        raw: &mut SegmentSamples,
    ) -> Result<bool> {
        let mut tones = std::mem::take(&mut self.tones);
        let antennas = raw.antennas();
        if !tones.is_empty() {
            self.clean(cleaned, raw, |samples| {
                if tones::follow(samples, antennas, &mut tones).is_none() {
                    tones.clear();
                }
            })?;
        }
        self.tones = tones;
        Ok(!self.tones.is_empty())
    }

    /// Fills `cleaned` with the stretch of the segment in hand, less its DC offsets and what `cancel` takes out.
    fn clean(
        &self,
        cleaned: &mut SampleBuffer,
        raw: &mut SegmentSamples,
        cancel: impl FnOnce(&mut [Complex32]),
    ) -> Result<()> {
        let extent = stretch_of(&self.arrival, self.blocks_done);
        let antennas = raw.antennas();
        let mut dc_offsets = self.dc_offsets.clone();
        dc_offsets.resize(antennas, Complex32::ZERO);
        let held = raw.hold(extent.clone())?;
        cleaned.refill(antennas, extent.clone(), |samples| {
            centre(
                &held.slice(extent.start, samples.len() / antennas),
                &dc_offsets,
                1.0,
                samples,
            );
            cancel(samples);
            Ok(())
        })
    }

    /// A span that holds the samples `wanted`, counted from the first FFT window.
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
            cfo_cycles: self.arrival.cfo_cycles,
        })
    }

    /// Fills `grid` with the next symbols. The differences of their prefixes go into `differences`.
    fn next_symbols(
        &self,
        ofdm_demodulator: &mut OfdmDemodulator,
        mut samples: Samples,
        grid: &mut Grid,
        differences: &mut Differences,
    ) -> Result<()> {
        let sign = symbol_signs(&self.arrival.header);
        let extent = strip::window_extent(1);
        for (symbol, rows) in (self.symbols_done..).zip(grid.symbols_mut()) {
            let at = PREAMBLE_SAMPLES + symbol * SYMBOL;
            let span = self.span(
                &mut samples,
                at as i64 + extent.start..at as i64 + extent.end,
            )?;
            ofdm_demodulator.demodulate(&span, at, self.gain * sign(symbol), None, rows);
            differences.append(&span, at, self.gain);
        }
        Ok(())
    }

    /// Clipping is looked for in the last `count` symbols.
    fn symptoms(
        &self,
        raw: &SegmentSamples,
        count: usize,
        differences: &Differences,
        known_noise: f32,
    ) -> Result<Symptoms> {
        let end = self.arrival.start_sample
            + (PREAMBLE_SAMPLES + self.symbols_done * SYMBOL - PREFIX) as i64;
        let start = end - (count * SYMBOL - PREFIX - WINDOW_START) as i64;
        let in_symbols = |tone: &Tone| Tone {
            cycles: tone.cycles - self.arrival.cfo_cycles,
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
    type Input = Segment;
    type Output = FramePart<Symbols>;

    fn process(&mut self, segment: Segment, output: &mut Vec<Self::Output>) -> Result<()> {
        match segment {
            Segment::Opening {
                arrival,
                dc_offsets,
                samples,
            } => {
                output.push(self.open(
                    arrival,
                    dc_offsets,
                    &mut SegmentSamples::in_memory(samples),
                )?);
            }
            Segment::Block(samples) => {
                output.extend(self.block(&mut SegmentSamples::in_memory(samples))?)
            }
            Segment::Unread(mut unread) => {
                let opening = (unread.index == 0)
                    .then(|| (unread.arrival, std::mem::take(&mut unread.dc_offsets)));
                let mut raw = SegmentSamples::in_file(unread, std::mem::take(&mut self.scratch));
                output.extend(match opening {
                    Some((arrival, dc_offsets)) => Some(self.open(arrival, dc_offsets, &mut raw)?),
                    None => self.block(&mut raw)?,
                });
                self.scratch = raw.into_scratch();
            }
            Segment::Event(event) => output.push(FramePart::Event(event)),
        }
        Ok(())
    }
}
