//! Turns windows of interleaved samples back into OFDM symbols.

use std::f32::consts::TAU;
use std::sync::Arc;

use num_complex::Complex32;
use rustfft::{Fft, FftDirection};

use super::window::{GROUP, Group};
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Row};
use crate::waveform::ofdm::{FFT_SIZE, PREFIX, WINDOW_START, phasor, plan, rotate, scrambled};

/// A frame's samples, and what to do to them before the FFT.
#[derive(Clone, Copy)]
pub struct Span<'a> {
    pub samples: &'a SampleBuffer,
    /// Where its first FFT window starts. Phases refer to this instant.
    pub origin: i64,
    /// How many of the antennas to transform.
    pub used_antennas: usize,
    /// What to subtract from each antenna; nothing if empty.
    pub dc_offsets: &'a [Complex32],
    /// The CFO to remove, in cycles per sample.
    pub cfo_cycles: f64,
}

#[derive(Clone)]
pub struct OfdmDemodulator {
    fft: Arc<dyn Fft<f32>>,
    #[cfg(target_arch = "x86_64")]
    workspace: Box<super::array_fft::Workspace>,
    cfo_cycles: f64,
    derotation: [Complex32; FFT_SIZE],
    /// Undoes the scrambling, the early window and the FFT's gain.
    correction: Row,
}

impl Default for OfdmDemodulator {
    fn default() -> Self {
        let early = Row::ramp(TAU * (PREFIX - WINDOW_START) as f32 / FFT_SIZE as f32);
        let correction =
            scrambled(early.conj()).conj() * ((CARRIERS as f32).sqrt() / FFT_SIZE as f32);
        let mut ofdm_demodulator = Self {
            fft: plan(FftDirection::Forward),
            #[cfg(target_arch = "x86_64")]
            workspace: bytemuck::zeroed_box(),
            cfo_cycles: 0.0,
            derotation: [Complex32::ONE; FFT_SIZE],
            correction,
        };
        ofdm_demodulator.tune(0.0);
        ofdm_demodulator
    }
}

impl OfdmDemodulator {
    fn tune(&mut self, cfo_cycles: f64) {
        self.cfo_cycles = cfo_cycles;
        self.derotation = [Complex32::ONE; FFT_SIZE];
        rotate(&mut self.derotation, 1, 0.0, -cfo_cycles);
        #[cfg(target_arch = "x86_64")]
        self.workspace.tune(&self.derotation);
    }

    /// Appends what [`Self::demodulate`] writes.
    pub fn append(
        &mut self,
        span: &Span,
        at: usize,
        gain: f32,
        known: Option<&Row>,
        rows: &mut Vec<Row>,
    ) {
        let filled = rows.len();
        rows.resize(filled + span.used_antennas, Row::ZERO);
        self.demodulate(span, at, gain, known, &mut rows[filled..]);
    }

    /// Writes a row per antenna for the window at sample `at` of `span`, multiplied by `gain`, and
    /// divided by the unit-modulus `known` if that is given.
    pub fn demodulate(
        &mut self,
        span: &Span,
        at: usize,
        gain: f32,
        known: Option<&Row>,
        rows: &mut [Row],
    ) {
        if span.cfo_cycles != self.cfo_cycles {
            self.tune(span.cfo_cycles);
        }
        let window = span.samples.slice(span.origin + at as i64, FFT_SIZE);
        let turn = phasor(-span.cfo_cycles * at as f64) * gain;
        let mut factor = Row::ZERO;
        vectorized! {
            factor = self.correction * turn;
            if let Some(known) = known {
                factor = factor * known.conj();
            }
        }
        for (first, rows) in (0..).step_by(GROUP).zip(rows.chunks_mut(GROUP)) {
            let offsets = span.dc_offsets.get(first..).unwrap_or_default();
            let mut dc_offsets = [Complex32::ZERO; GROUP];
            match offsets.first_chunk() {
                Some(whole) => dc_offsets = *whole,
                None => dc_offsets[..offsets.len()].copy_from_slice(offsets),
            }
            let group = Group {
                samples: &window[first..],
                stride: span.samples.antennas(),
                dc_offsets,
                factor: &factor,
            };
            self.transform(&group, rows);
        }
    }

    fn transform(&mut self, group: &Group, rows: &mut [Row]) {
        #[cfg(target_arch = "x86_64")]
        if let Ok(rows) = rows.try_into()
            && super::array_fft::transform(&mut self.workspace, group, rows).is_some()
        {
            return;
        }
        self.transform_one_by_one(group, rows);
    }

    fn transform_one_by_one(&self, group: &Group, rows: &mut [Row]) {
        let mut window = [Complex32::ZERO; FFT_SIZE];
        let mut spectrum = [Complex32::ZERO; FFT_SIZE];
        let mut scratch = vec![Complex32::ZERO; self.fft.get_outofplace_scratch_len()];
        vectorized! {
            for (antenna, (row, dc_offset)) in rows.iter_mut().zip(group.dc_offsets).enumerate() {
                gather(&group.samples[antenna..], group.stride, &mut window);
                window.iter_mut().zip(&self.derotation).for_each(|(sample, turn)| *sample = (*sample - dc_offset) * turn);
                self.fft.process_outofplace_with_scratch(&mut window, &mut spectrum, &mut scratch);
                for lane in 0..CARRIERS / 2 {
                    row.set(lane, spectrum[FFT_SIZE - CARRIERS / 2 + lane]);
                    row.set(CARRIERS / 2 + lane, spectrum[1 + lane]);
                }
                *row = *row * *group.factor;
            }
        }
    }
}

/// One antenna's window out of interleaved samples that start with its first.
#[inline(always)]
pub fn gather(samples: &[Complex32], stride: usize, window: &mut [Complex32; FFT_SIZE]) {
    for (time, place) in window.iter_mut().enumerate() {
        *place = samples[time * stride];
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};
    use crate::waveform::ofdm::{AMPLITUDE, OfdmModulator, SYMBOL};

    #[test]
    fn a_symbol_survives_a_cfo_on_every_antenna() {
        let mut rng = seeded(&[9]);
        let symbol = Row::from_fn(|_| complex_normal(&mut rng));
        let mut sent = Vec::new();
        OfdmModulator::default().append(symbol, SYMBOL, &mut sent);
        let mut samples: Vec<Complex32> = sent
            .iter()
            .flat_map(|sample| (1..=11).map(move |gain| sample * gain as f32))
            .collect();
        rotate(&mut samples, 11, 0.0, 0.031);
        let mut buffer = SampleBuffer::new(11);
        buffer.push(0, samples);
        let span = Span {
            samples: &buffer,
            origin: 0,
            used_antennas: 11,
            dc_offsets: &[],
            cfo_cycles: 0.031,
        };
        let mut rows = Vec::new();
        OfdmDemodulator::default().append(&span, WINDOW_START, AMPLITUDE.recip(), None, &mut rows);
        for (gain, &row) in (1..).zip(&rows) {
            assert!((row - symbol * gain as f32).power().mean() < 1e-8);
        }
    }

    #[test]
    fn eight_antennas_at_once_equal_one_by_one() {
        let mut rng = seeded(&[10]);
        let samples: Vec<Complex32> = (0..9 * FFT_SIZE)
            .map(|_| complex_normal(&mut rng))
            .collect();
        let dc_offsets = std::array::from_fn(|_| complex_normal(&mut rng));
        let group = Group {
            samples: &samples[1..],
            stride: 9,
            dc_offsets,
            factor: &Row::from_fn(|_| complex_normal(&mut rng)),
        };
        let mut ofdm_demodulator = OfdmDemodulator::default();
        let mut together = [Row::ZERO; GROUP];
        let mut apart = [Row::ZERO; GROUP];
        ofdm_demodulator.tune(0.0731);
        ofdm_demodulator.transform(&group, &mut together);
        ofdm_demodulator.transform_one_by_one(&group, &mut apart);
        assert!(
            together
                .iter()
                .zip(apart)
                .all(|(&together, apart)| (together - apart).power().sum() < 1e-6)
        );
    }
}
