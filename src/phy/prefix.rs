//! Interference as the cyclic prefix shows it, before anything has been decided.
//!
//! Within a prefix, d[n] = (y[n] − y[n + 64])/√2 cancels every device, and leaves interference and noise at
//! their own power. Its principal components are the interferers' directions. It is blind to a tone that lies
//! exactly on a subcarrier, which `tones` and the residual of the decisions find.

use num_complex::Complex32;

use super::analyzer::Span;
use super::interference::MAX_BEAMS;
use super::noise::NOISE_MARGIN;
use super::ofdm::{FFT_SIZE, PREFIX_TAPS, phasor};
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::interleaved::{add_source, sum_over_time, total_energy};
use crate::dsp::kernels::{add_scaled, correlate};
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Grid, POWER_ITERATIONS, Row, lower_quartile};

/// Against a frame of unit power, less may be the devices themselves: a carrier 400 Hz off leaves −16 dB.
pub const MIN_INTERFERENCE: f32 = 0.05;

/// d[n] of one symbol after another, with the antennas interleaved, on the scale of the subcarriers.
#[derive(Default)]
pub struct Differences {
    antennas: usize,
    samples: Vec<Complex32>,
}

/// What the prefixes of some symbols hold.
#[derive(Debug, Clone, Default)]
pub struct PrefixNoise {
    /// The mean power on an antenna, and that of the quietest symbol.
    pub mean_power: f32,
    pub min_power: f32,
    /// The noise on an antenna, where there are interferers.
    pub floor: f32,
    /// Strongest first. Their directions are orthonormal.
    pub interferers: Vec<Interferer>,
}

#[derive(Debug, Clone)]
pub struct Interferer {
    pub direction: Vec<Complex32>,
    /// Along that direction, in each symbol.
    pub powers: Vec<f32>,
}

impl Differences {
    /// Adds those around the FFT window at sample `at` of `span`, times `gain`.
    pub fn append(&mut self, span: &Span, at: usize, gain: f32) {
        let first = span.origin + at as i64 - PREFIX_TAPS as i64 / 2;
        let prefix = span.samples.slice(first, PREFIX_TAPS);
        let tail = span.samples.slice(first + FFT_SIZE as i64, PREFIX_TAPS);
        let turn = phasor(-span.offset_cycles * FFT_SIZE as f64);
        let scale = gain * (CARRIERS as f32 / FFT_SIZE as f32 / 2.0).sqrt();
        let mut dc_offsets = span.dc_offsets.to_vec();
        dc_offsets.resize(span.used_antennas, Complex32::ZERO);
        let stride = span.samples.antennas();
        self.antennas = span.used_antennas;
        vectorized! {
            for (prefix, tail) in prefix.chunks_exact(stride).zip(tail.chunks_exact(stride)) {
                let pairs = prefix.iter().zip(tail).zip(&dc_offsets);
                self.samples.extend(pairs.map(#[inline(always)] |((early, late), dc)| (early - dc - (late - dc) * turn) * scale));
            }
        }
    }

    /// Each symbol's power, over all antennas.
    fn symbol_powers(&self) -> Vec<f32> {
        let symbols = self.samples.chunks_exact(PREFIX_TAPS * self.antennas);
        symbols
            .map(|symbol| total_energy(symbol) as f32 / PREFIX_TAPS as f32)
            .collect()
    }

    /// Takes out the principal component, by power iteration from the loudest instant. Gives its direction, and its series.
    fn deflate(&mut self) -> (Vec<Complex32>, Vec<Complex32>) {
        let power = |instant: &[Complex32]| instant.iter().map(Complex32::norm_sqr).sum::<f32>();
        let instants = || self.samples.chunks_exact(self.antennas);
        let loudest = instants().max_by(|a, b| power(a).total_cmp(&power(b)));
        let mut direction = loudest.unwrap_or_default().to_vec();
        let mut series: Vec<Complex32> = Vec::new();
        for iteration in 0..=POWER_ITERATIONS {
            if iteration > 0 {
                series.iter_mut().for_each(|value| *value = value.conj());
                sum_over_time(&self.samples, &series, &mut direction);
            }
            let norm = power(&direction).max(f32::MIN_POSITIVE).sqrt();
            direction.iter_mut().for_each(|gain| *gain /= norm);
            let along = |instant: &[Complex32]| {
                let pairs = instant.iter().zip(&direction);
                pairs.map(|(sample, gain)| sample * gain.conj()).sum()
            };
            series = instants().map(along).collect();
        }
        let removal: Vec<Complex32> = direction.iter().map(|gain| -gain).collect();
        add_source(&mut self.samples, &series, &removal);
        (direction, series)
    }

    pub fn analyze(mut self) -> PrefixNoise {
        let antennas = self.antennas as f32;
        let mut powers = self.symbol_powers();
        let mut noise = PrefixNoise {
            mean_power: mean(&powers) / antennas,
            min_power: powers.iter().copied().fold(f32::MAX, f32::min) / antennas,
            ..PrefixNoise::default()
        };
        for dimensions in (1..=self.antennas).rev().take(MAX_BEAMS) {
            noise.floor = lower_quartile(&powers) / dimensions as f32;
            if max(&powers) < MIN_INTERFERENCE * antennas {
                break;
            }
            let (direction, series) = self.deflate();
            let own = symbol_means(&series);
            let ceiling =
                |samples: usize| NOISE_MARGIN * noise_ceiling(dimensions, samples) * noise.floor;
            let stands_out = mean(&own) > ceiling(series.len()) || max(&own) > ceiling(PREFIX_TAPS);
            if !stands_out || max(&own) < MIN_INTERFERENCE * antennas {
                break;
            }
            powers = self.symbol_powers();
            noise.interferers.push(Interferer {
                direction,
                powers: own,
            });
        }
        noise
    }
}

/// Each symbol's power. A late device spills into the first half of the taps and an early one into the second,
/// but an interferer is in both, so a half counts for no more than the other's mean allows.
fn symbol_means(series: &[Complex32]) -> Vec<f32> {
    let powers: Vec<f32> = series.iter().map(Complex32::norm_sqr).collect();
    let halves: Vec<f32> = powers.chunks_exact(PREFIX_TAPS / 2).map(mean).collect();
    let [early, late] = [0, 1].map(|half| halves.iter().skip(half).step_by(2).sum::<f32>());
    let balance = 2.0 * early.min(late) / (early + late).max(f32::MIN_POSITIVE);
    let symbols = halves.chunks_exact(2);
    symbols.map(|halves| balance * mean(halves)).collect()
}

fn mean(values: &[f32]) -> f32 {
    values.iter().sum::<f32>() / values.len() as f32
}

fn max(values: &[f32]) -> f32 {
    values.iter().copied().fold(0.0, f32::max)
}

impl PrefixNoise {
    /// With the antennas in the sorted list `left_out` removed.
    pub fn without(mut self, left_out: &[usize]) -> Self {
        for interferer in &mut self.interferers {
            for &antenna in left_out.iter().rev() {
                interferer.direction.remove(antenna);
            }
        }
        self
    }

    /// Turns each interferer's direction down to the noise, as that is at its loudest, in every symbol alike.
    /// That suits a receiver which needs one channel for the whole block. One direction is always left.
    pub fn null(&self, grid: &mut Grid) {
        for interferer in self.interferers.iter().take(grid.antennas() - 1) {
            let steering: Vec<Row> = interferer.direction.iter().copied().map(Row::splat).collect();
            let depth = (self.floor / max(&interferer.powers)).sqrt() - 1.0;
            for symbol in grid.symbols_mut() {
                add_scaled(symbol, &(correlate(symbol, &steering) * depth), &steering);
            }
        }
    }
}
