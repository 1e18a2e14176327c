//! OFDM with 64 bins, a 16-sample cyclic prefix and 48 subcarriers.

use std::f32::consts::PI;
use std::f64::consts::TAU;
use std::sync::{Arc, LazyLock};

use num_complex::{Complex32, Complex64};
use rustfft::{Fft, FftDirection, FftPlanner, FftPlannerScalar};

use crate::dsp::hermitian::to_single;
use crate::dsp::simd::is_portable;
use crate::dsp::{CARRIERS, Row, carrier_number};

pub const FFT_SIZE: usize = 64;
pub const PREFIX: usize = 16;
pub const SYMBOL: usize = FFT_SIZE + PREFIX;
/// The FFT window starts in the middle of the prefix, since devices are as often early as late.
pub const WINDOW_START: usize = PREFIX / 2;
/// The samples in the middle of a prefix that are compared with the symbol's end. Half lie before the window.
pub const PREFIX_TAPS: usize = PREFIX / 2;
/// The RMS amplitude of a transmission, 16 dB below full scale to leave room for its peaks.
pub const AMPLITUDE: f32 = 0.15;

/// Newman's phases, πk²/48, for a low PAPR: equal values on all subcarriers give a chirp and not a peak.
static SCRAMBLE: LazyLock<Row> = LazyLock::new(|| {
    Row::from_fn(|lane| {
        Complex32::cis(PI * (lane * lane % (2 * CARRIERS)) as f32 / CARRIERS as f32)
    })
});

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
pub fn rotate(
    samples: &mut [Complex32],
    antennas: usize,
    first_cycles: f64,
    cycles_per_sample: f64,
) {
    let mut turn = Complex64::cis(TAU * first_cycles.fract());
    let step = Complex64::cis(TAU * cycles_per_sample);
    for instant in samples.chunks_exact_mut(antennas) {
        instant
            .iter_mut()
            .for_each(|sample| *sample *= to_single(turn));
        turn *= step;
    }
}

/// What a symbol's subcarriers hold on the air.
pub fn scrambled(symbol: Row) -> Row {
    symbol * *SCRAMBLE
}

/// The inverse FFT and the cyclic prefix.
#[derive(Clone)]
pub struct OfdmModulator {
    fft: Arc<dyn Fft<f32>>,
    scratch: Vec<Complex32>,
}

impl Default for OfdmModulator {
    fn default() -> Self {
        let fft = plan(FftDirection::Inverse);
        Self {
            scratch: vec![Complex32::ZERO; fft.get_inplace_scratch_len()],
            fft,
        }
    }
}

impl OfdmModulator {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_values_on_all_subcarriers_make_no_peak() {
        let mut samples = Vec::new();
        OfdmModulator::default().append(Row::splat(Complex32::ONE), SYMBOL, &mut samples);
        assert!(samples.iter().all(|sample| sample.norm() < 1.6 * AMPLITUDE));
    }
}
