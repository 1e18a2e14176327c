//! Strips the modulation from a preamble's known symbols, which leaves the channel and what remains of the CFO.

use std::ops::Range;

use num_complex::Complex64;

use crate::dsp::hermitian::to_double;
use crate::dsp::interleaved::total_energy;
use crate::dsp::kernels::{correlate, energy};
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::{Grid, Row};
use crate::receiver::demodulation::ofdm_demodulator::{OfdmDemodulator, Span};
use crate::receiver::noise::interference::Interference;
use crate::receiver::noise::prefix::Differences;
use crate::waveform::ofdm::{FFT_SIZE, PREFIX_TAPS};
use crate::waveform::preamble::window_position;

/// The samples that so many `windows` and their prefixes take, counted from the start of the first window.
pub fn window_extent(windows: usize) -> Range<i64> {
    let margin = PREFIX_TAPS as i64 / 2;
    -margin..(window_position(windows - 1) + FFT_SIZE) as i64 + margin
}

/// Whether `samples` hold so many `windows` and their prefixes, where the first starts at `origin`.
pub fn is_held(samples: &SampleBuffer, origin: i64, windows: usize) -> bool {
    let Range { start, end } = window_extent(windows);
    samples.holds(origin + start, (end - start) as usize)
}

/// The gain that brings a frame to unit power, so that nothing later overflows or underflows.
pub fn span_gain(span: &Span) -> f32 {
    let samples = span.samples.slice(span.origin, FFT_SIZE);
    (samples.len() as f64 / total_energy(&samples)).sqrt() as f32
}

/// Strips the modulation: the first windows of `span`, each divided by the unit-modulus symbol that it holds,
/// which leaves the channel.
pub fn channels(
    ofdm_demodulator: &mut OfdmDemodulator,
    span: &Span,
    symbols: &[Row],
    gain: f32,
) -> Grid {
    let mut rows = Vec::with_capacity(symbols.len() * span.used_antennas);
    for (index, symbol) in symbols.iter().enumerate() {
        ofdm_demodulator.append(span, window_position(index), gain, Some(symbol), &mut rows);
    }
    Grid::new(span.used_antennas, rows)
}

/// The same at unit power, with the differences of their prefixes.
pub fn strip(
    ofdm_demodulator: &mut OfdmDemodulator,
    span: &Span,
    symbols: &[Row],
) -> (Grid, Differences) {
    let gain = span_gain(span);
    let mut differences = Differences::default();
    (0..symbols.len()).for_each(|index| differences.append(span, window_position(index), gain));
    (channels(ofdm_demodulator, span, symbols, gain), differences)
}

/// The same, whitened against the interference that the prefixes show.
pub fn strip_and_whiten(
    ofdm_demodulator: &mut OfdmDemodulator,
    span: &Span,
    symbols: &[Row],
) -> Grid {
    let (grid, differences) = strip(ofdm_demodulator, span, symbols);
    let prefix = differences.analyze(0.0);
    if prefix.interferers.is_empty() {
        return grid;
    }
    let gains = vec![prefix.floor.max(f32::EPSILON).sqrt().recip(); grid.antennas()];
    let interference = Interference::from_prefix(&prefix, &gains, symbols.len());
    interference.whiten(&grid).into_owned()
}

/// The CFO left in a stripped grid, in cycles per sample: the weighted least-squares slope of its
/// phase over time. A symbol weighs as much as it correlates with the mean channel.
pub fn residual_cfo(stripped: &Grid) -> f64 {
    let count = stripped.symbol_count();
    let channel = stripped.mean_of_first(count);
    // A symbol's own noise in the mean would pull its phase towards zero.
    let against_others = |symbol: &[Row]| {
        to_double(correlate(symbol, &channel).sum() - energy(symbol).sum() / count as f32)
    };
    let times = (0..count).map(|index| window_position(index) as f64);
    let points: Vec<(f64, Complex64)> = times.zip(stripped.symbols().map(against_others)).collect();
    let total: f64 = points.iter().map(|(_, gain)| gain.norm()).sum();
    let centre = points
        .iter()
        .map(|(time, gain)| time * gain.norm())
        .sum::<f64>()
        / total;
    let mut covariance = 0.0;
    let mut variance = 0.0;
    for (time, gain) in points {
        covariance += gain.norm() * (time - centre) * gain.arg();
        variance += gain.norm() * (time - centre).powi(2);
    }
    // Against the other symbols alone, each phase is count/(count − 1) times too large.
    let cycles = covariance / variance / std::f64::consts::TAU * (count - 1) as f64 / count as f64;
    if cycles.is_finite() { cycles } else { 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::waveform::ofdm::phasor;

    #[test]
    fn the_cfo_is_the_slope_of_the_phase_over_unevenly_spaced_windows() {
        let row = |window: usize| Row::ramp(0.3) * phasor(1e-4 * window_position(window) as f64);
        let cycles = residual_cfo(&Grid::new(1, (0..8).map(row).collect()));
        assert!((cycles / 1e-4 - 1.0).abs() < 0.01, "{cycles}");
    }
}
