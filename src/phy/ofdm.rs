//! OFDM with 64 bins, a 16-sample cyclic prefix and 48 subcarriers.

use std::f32::consts::PI;
use std::f64::consts::TAU;
use std::sync::{Arc, LazyLock};

use num_complex::{Complex32, Complex64};
use rustfft::{Fft, FftDirection, FftPlanner, FftPlannerScalar};

use crate::scheme::aggregator::Numerology;
use crate::scheme::math::hermitian::to_single;
use crate::scheme::math::simd::{is_portable, vectorized};
use crate::scheme::math::{CARRIERS, Row, carrier_number};

pub const FFT_SIZE: usize = 64;
pub const PREFIX: usize = 16;
pub const SYMBOL: usize = FFT_SIZE + PREFIX;
pub const NUMEROLOGY: Numerology = Numerology { fft_size: FFT_SIZE, symbol_samples: SYMBOL };
/// The FFT window starts in the middle of the prefix, since devices are as often early as late.
pub const WINDOW_START: usize = PREFIX / 2;
/// The RMS amplitude of a transmission, 16 dB below full scale to leave room for its peaks.
pub const AMPLITUDE: f32 = 0.15;
/// Bins that no subcarrier reaches, even through a filter's skirt.
const EMPTY_BINS: std::ops::Range<usize> = 27..38;
/// Antennas that are transformed together: one cache line of the interleaved input.
const GROUP: usize = 8;

/// Newman's phases. Equal values on all subcarriers then give a chirp and not a peak.
static SCRAMBLE: LazyLock<Row> =
    LazyLock::new(|| Row::from_fn(|lane| Complex32::cis(PI * (lane * lane % (2 * CARRIERS)) as f32 / CARRIERS as f32)));

pub fn bin(carrier: i32) -> usize {
    carrier.rem_euclid(FFT_SIZE as i32) as usize
}

pub fn plan(direction: FftDirection) -> Arc<dyn Fft<f32>> {
    if is_portable() {
        FftPlannerScalar::new().plan_fft(FFT_SIZE, direction)
    } else {
        FftPlanner::new().plan_fft(FFT_SIZE, direction)
    }
}

/// `e^(2πi · cycles)`, exact however many cycles have passed.
pub fn phasor(cycles: f64) -> Complex32 {
    to_single(Complex64::cis(TAU * cycles.fract()))
}

/// Multiplies sample n of every antenna by `phasor(first_cycles + n · cycles_per_sample)`.
pub fn rotate(samples: &mut [Complex32], antennas: usize, first_cycles: f64, cycles_per_sample: f64) {
    let (mut turn, step) = (Complex64::cis(TAU * first_cycles.fract()), Complex64::cis(TAU * cycles_per_sample));
    for instant in samples.chunks_exact_mut(antennas) {
        instant.iter_mut().for_each(|sample| *sample *= to_single(turn));
        turn *= step;
    }
}

/// What a symbol's subcarriers hold on the air.
pub fn scrambled(symbol: Row) -> Row {
    symbol * *SCRAMBLE
}

pub struct Synthesizer {
    fft: Arc<dyn Fft<f32>>,
    scratch: Vec<Complex32>,
}

impl Default for Synthesizer {
    fn default() -> Self {
        let fft = plan(FftDirection::Inverse);
        Self { scratch: vec![Complex32::ZERO; fft.get_inplace_scratch_len()], fft }
    }
}

impl Synthesizer {
    /// Appends `length` samples of `symbol`, repeated cyclically and starting with its prefix.
    pub fn append(&mut self, symbol: Row, length: usize, samples: &mut Vec<Complex32>) {
        let symbol = scrambled(symbol) * (AMPLITUDE / (CARRIERS as f32).sqrt());
        let mut body = [Complex32::ZERO; FFT_SIZE];
        for lane in 0..CARRIERS {
            body[bin(carrier_number(lane))] = symbol.get(lane);
        }
        self.fft.process_with_scratch(&mut body, &mut self.scratch);
        samples.extend(body.iter().cycle().skip(FFT_SIZE - PREFIX).take(length));
    }
}

/// Turns windows of interleaved samples back into symbols.
pub struct Analyzer {
    fft: Arc<dyn Fft<f32>>,
    windows: Vec<Complex32>,
    spectra: Vec<Complex32>,
    scratch: Vec<Complex32>,
    offset_cycles: f64,
    derotation: [Complex32; FFT_SIZE],
    /// Undoes the scrambling, the early window and the FFT's gain.
    correction: Row,
}

impl Default for Analyzer {
    fn default() -> Self {
        let fft = plan(FftDirection::Forward);
        let early = Row::ramp(2.0 * PI * (PREFIX - WINDOW_START) as f32 / FFT_SIZE as f32);
        Self {
            windows: vec![Complex32::ZERO; GROUP * FFT_SIZE],
            spectra: vec![Complex32::ZERO; GROUP * FFT_SIZE],
            scratch: vec![Complex32::ZERO; fft.get_outofplace_scratch_len()],
            fft,
            offset_cycles: 0.0,
            derotation: [Complex32::ONE; FFT_SIZE],
            correction: early * SCRAMBLE.conj() * ((CARRIERS as f32).sqrt() / FFT_SIZE as f32),
        }
    }
}

/// Interleaved samples, and what to do to them before the FFT.
#[derive(Clone, Copy)]
pub struct Span<'a> {
    pub samples: &'a [Complex32],
    pub antennas: usize,
    /// How many of the antennas to transform.
    pub used_antennas: usize,
    /// What to subtract from each antenna; nothing if empty.
    pub dc_offsets: &'a [Complex32],
    /// The carrier offset to remove, in cycles per sample.
    pub offset_cycles: f64,
    /// Samples since the instant that phases refer to.
    pub elapsed: usize,
}

impl Analyzer {
    /// Appends a row per antenna for the window at sample `at` of `span`, multiplied by `factor`.
    /// Returns the power in the empty bins of the first few antennas.
    pub fn append(&mut self, span: &Span, at: usize, factor: &Row, rows: &mut Vec<Row>) -> f32 {
        if span.offset_cycles != self.offset_cycles {
            self.offset_cycles = span.offset_cycles;
            self.derotation.fill(Complex32::ONE);
            rotate(&mut self.derotation, 1, 0.0, -span.offset_cycles);
        }
        let window = &span.samples[at * span.antennas..][..FFT_SIZE * span.antennas];
        let turn = phasor(-span.offset_cycles * (span.elapsed + at) as f64);
        let mut empty_power = 0.0;
        vectorized! {
            let factor = self.correction * *factor * turn;
            for first in (0..span.used_antennas).step_by(GROUP) {
                let count = GROUP.min(span.used_antennas - first);
                let (windows, spectra) = (&mut self.windows[..count * FFT_SIZE], &mut self.spectra[..count * FFT_SIZE]);
                for (antenna, gathered) in (first..).zip(windows.as_chunks_mut::<FFT_SIZE>().0) {
                    for (gathered, sample) in gathered.iter_mut().zip(window[antenna..].iter().step_by(span.antennas)) {
                        *gathered = *sample;
                    }
                    let dc_offset = span.dc_offsets.get(antenna).copied().unwrap_or_default();
                    for (gathered, derotation) in gathered.iter_mut().zip(&self.derotation) {
                        *gathered = (*gathered - dc_offset) * derotation;
                    }
                }
                self.fft.process_outofplace_with_scratch(windows, spectra, &mut self.scratch);
                for spectrum in spectra.as_chunks::<FFT_SIZE>().0 {
                    let mut row = Row::ZERO;
                    for lane in 0..CARRIERS / 2 {
                        row.set(lane, spectrum[FFT_SIZE - CARRIERS / 2 + lane]);
                        row.set(CARRIERS / 2 + lane, spectrum[1 + lane]);
                    }
                    rows.push(row * factor);
                    if first == 0 {
                        empty_power += spectrum[EMPTY_BINS].iter().map(Complex32::norm_sqr).sum::<f32>() / (count * EMPTY_BINS.len()) as f32;
                    }
                }
            }
            empty_power * factor.get(0).norm_sqr()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scheme::random::{complex_normal, seeded};

    #[test]
    fn a_symbol_survives_a_carrier_offset_on_every_antenna() {
        let mut rng = seeded(&[9]);
        let (symbol, mut sent) = (Row::from_fn(|_| complex_normal(&mut rng)), Vec::new());
        Synthesizer::default().append(symbol, SYMBOL, &mut sent);
        let mut samples: Vec<Complex32> =
            sent.iter().flat_map(|sample| (1..=11).map(move |gain| sample * gain as f32)).collect();
        rotate(&mut samples, 11, 0.0, 0.031);
        let span = Span {
            samples: &samples,
            antennas: 11,
            used_antennas: 11,
            dc_offsets: &[],
            offset_cycles: 0.031,
            elapsed: 0,
        };
        let mut rows = Vec::new();
        Analyzer::default().append(&span, WINDOW_START, &Row::splat(AMPLITUDE.recip().into()), &mut rows);
        for (gain, &row) in (1..).zip(&rows) {
            assert!((row - symbol * gain as f32).power().mean() < 1e-8);
        }
    }

    #[test]
    fn equal_values_on_all_subcarriers_make_no_peak() {
        let mut samples = Vec::new();
        Synthesizer::default().append(Row::splat(Complex32::ONE), SYMBOL, &mut samples);
        assert!(samples.iter().all(|sample| sample.norm() < 1.6 * AMPLITUDE));
    }
}
