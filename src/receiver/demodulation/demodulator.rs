//! Turns the segments of a frame into symbols, free of the common CFO and the radio's gain.

use std::ops::Range;
use std::sync::Arc;

use num_complex::Complex32;

use super::clipping::is_clipped;
use super::ofdm_demodulator::{OfdmDemodulator, Span};
use super::symbols::{FramePart, Opening, Symbols, Symptoms};
use crate::Result;
use crate::dsp::interleaved::centred;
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
    canceller: ToneCanceller,
    frame: Option<(Frame, Arc<Opening>)>,
    /// The buffer of the last segment that was read from a file, kept to reuse its memory.
    scratch: SampleBuffer,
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
            canceller: ToneCanceller::default(),
            frame: None,
            scratch: SampleBuffer::default(),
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
            && let Some((cleaned, tones)) = fresh.without_tones(&mut self.canceller, raw, None)?
        {
            let (other, mended) =
                fresh.opening_without(&mut self.ofdm_demodulator, raw, &cleaned, tones)?;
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
        let (grid, differences) =
            frame.block(&mut self.ofdm_demodulator, &mut self.canceller, raw)?;
        let symptoms =
            frame.symptoms(raw, grid.symbol_count(), differences, opening.mean_noise())?;
        let index = frame.blocks_done - 1;
        Ok(Some(FramePart::Block(Symbols::new(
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
        let mut samples = cleaned.map_or(Samples::Raw(raw), Samples::Cleaned);
        let (known, mut differences) = self.known_symbols(ofdm_demodulator, &mut samples)?;
        let count = self.arrival.header.format.training_symbols;
        let training = (count > 0)
            .then(|| self.next_symbols(ofdm_demodulator, samples, count, &mut differences))
            .transpose()?;
        self.symbols_done = count;
        let symptoms = self.symptoms(raw, count.max(HEADER_SYMBOLS), differences, 0.0)?;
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
        canceller: &mut ToneCanceller,
        raw: &mut SegmentSamples,
    ) -> Result<(Grid, Differences)> {
        let count = self.arrival.header.format.block_symbols();
        self.blocks_done += 1;
        let mut demodulate = |frame: &Self, samples: Samples| -> Result<_> {
            let mut differences = Differences::default();
            let grid = frame.next_symbols(ofdm_demodulator, samples, count, &mut differences)?;
            Ok((grid, differences))
        };
        let known_cycles = Vec::from_iter(self.tones.iter().map(|tone| tone.cycles));
        let followed = self.without_known_tones(raw)?;
        let mut block = demodulate(
            self,
            followed
                .as_ref()
                .map_or(Samples::Raw(raw), Samples::Cleaned),
        )?;
        if ((!known_cycles.is_empty() && followed.is_none()) || has_peak(&block.0, BLOCK_PEAK))
            && let Some((cleaned, tones)) =
                self.without_tones(canceller, raw, Some(&known_cycles))?
        {
            block = demodulate(self, Samples::Cleaned(&cleaned))?;
            self.tones = tones;
        }
        self.symbols_done += count;
        Ok(block)
    }

    /// The segment in hand with its tones cancelled, if it has any. In a block, one that is not among the
    /// `known_cycles` has to show in the prefixes.
    fn without_tones(
        &self,
        canceller: &mut ToneCanceller,
        raw: &mut SegmentSamples,
        known_cycles: Option<&[f64]>,
    ) -> Result<Option<(SampleBuffer, Vec<Tone>)>> {
        let (start, mut copy) = self.centred(raw)?;
        let check = known_cycles.map(|known_cycles| ToneCheck {
            symbol_phase: (start - self.arrival.start_sample) as usize % SYMBOL,
            cfo_cycles: self.arrival.cfo_cycles,
            known_cycles,
        });
        let tones = canceller.cancel(&mut copy, raw.antennas(), check.as_ref());
        Ok((!tones.is_empty()).then(|| (SampleBuffer::of(raw.antennas(), start, copy), tones)))
    }

    /// The same, if the tones of the segment before are all still there.
    fn without_known_tones(&mut self, raw: &mut SegmentSamples) -> Result<Option<SampleBuffer>> {
        let mut known = std::mem::take(&mut self.tones);
        if known.is_empty() {
            return Ok(None);
        }
        let (start, mut copy) = self.centred(raw)?;
        Ok(
            tones::follow(&mut copy, raw.antennas(), &mut known).map(|()| {
                self.tones = known;
                SampleBuffer::of(raw.antennas(), start, copy)
            }),
        )
    }

    /// Where the stretch of the segment in hand starts, and its samples less their DC offsets.
    fn centred(&self, raw: &mut SegmentSamples) -> Result<(i64, Vec<Complex32>)> {
        let Range { start, end } = stretch_of(&self.arrival, self.blocks_done);
        let mut dc_offsets = self.dc_offsets.clone();
        dc_offsets.resize(raw.antennas(), Complex32::ZERO);
        let samples = raw.hold(start..end)?.slice(start, (end - start) as usize);
        Ok((start, centred(&samples, &dc_offsets, 1.0)))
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

    /// The next `count` symbols. The differences of their prefixes go into `differences`.
    fn next_symbols(
        &self,
        ofdm_demodulator: &mut OfdmDemodulator,
        mut samples: Samples,
        count: usize,
        differences: &mut Differences,
    ) -> Result<Grid> {
        let sign = symbol_signs(&self.arrival.header);
        let extent = strip::window_extent(1);
        let mut rows = Vec::new();
        for (done, symbol) in (self.symbols_done..).take(count).enumerate() {
            let at = PREAMBLE_SAMPLES + symbol * SYMBOL;
            let span = self.span(
                &mut samples,
                at as i64 + extent.start..at as i64 + extent.end,
            )?;
            rows.reserve_exact((count - done) * span.used_antennas);
            differences.reserve(count - done, span.used_antennas);
            ofdm_demodulator.append(&span, at, self.gain * sign(symbol), None, &mut rows);
            differences.append(&span, at, self.gain);
        }
        Ok(Grid::new(rows.len() / count, rows))
    }

    /// Clipping is looked for in the last `count` symbols.
    fn symptoms(
        &self,
        raw: &SegmentSamples,
        count: usize,
        differences: Differences,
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
