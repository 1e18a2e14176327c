//! One device as the array sees it. Everything here works on antennas scaled to unit noise.

use num_complex::Complex32;

use crate::dsp::kernels::{add_scaled, energy};
use crate::dsp::simd::vectorized;
use crate::dsp::smoother::Smoother;
use crate::dsp::{Grid, Row};

/// One device as the array sees it.
#[derive(Clone)]
pub struct Signature {
    /// A row per live antenna, as it is at `reference_symbol`.
    pub channel: Vec<Row>,
    pub smoother: Smoother,
    /// Counted from the start of the training.
    pub reference_symbol: f32,
    /// The device's residual carrier offset.
    pub radians_per_symbol: f32,
}

impl Signature {
    /// Power over the noise, per antenna and subcarrier.
    pub fn snr(&self) -> f32 {
        energy(&self.channel).mean() / self.channel.len() as f32
    }

    /// The phase step between subcarriers that its delay causes.
    pub fn slope_radians(&self) -> f32 {
        self.smoother.slope_radians()
    }

    /// The phase that the carrier offset adds to each of `count` symbols from `first_symbol`.
    pub fn drift(&self, first_symbol: usize, count: usize) -> Vec<Complex32> {
        let first = Complex32::cis(self.radians_per_symbol * (first_symbol as f32 - self.reference_symbol));
        let step = Complex32::cis(self.radians_per_symbol);
        std::iter::successors(Some(first), |phasor| Some(phasor * step)).take(count).collect()
    }

    /// Takes `raw`, a noisy estimate of the channel, through a smoother fitted to it.
    pub fn smoothed(&mut self, mut raw: Vec<Row>) -> Vec<Row> {
        self.smoother = Smoother::least_squares(&raw);
        self.smoother.apply(&mut raw);
        raw
    }
}

/// The most that right answers leave unexplained, in units of the noise. A radio's own distortion
/// lies 25 dB or more below the signal, so more than this may be a device that was missed.
pub fn tolerable_background(signatures: &[Signature]) -> f32 {
    1.3 + 0.003 * signatures.iter().map(Signature::snr).sum::<f32>()
}

pub fn turned(symbols: &[Row], phasors: &[Complex32]) -> Vec<Row> {
    let mut symbols = symbols.to_vec();
    vectorized! {
        for (symbol, &phasor) in symbols.iter_mut().zip(phasors) {
            *symbol = *symbol * phasor;
        }
    }
    symbols
}

/// Adds `sign` times what the array receives when `sent` passes through `channel`.
pub fn add_device(grid: &mut Grid, sign: f32, sent: &[Row], channel: &[Row]) {
    for (symbol, &sent) in grid.symbols_mut().zip(sent) {
        add_scaled(symbol, &(sent * sign), channel);
    }
}

/// Adds to `channel` the least-squares channel of `sent`, which has unit power, in `grid`.
pub fn add_projection(channel: &mut [Row], grid: &Grid, sent: &[Row]) {
    let mean = (sent.len() as f32).recip();
    for (symbol, &sent) in grid.symbols().zip(sent) {
        add_scaled(channel, &(sent.conj() * mean), symbol);
    }
}

/// The mean power of a grid's entries.
pub fn mean_power(grid: &Grid) -> f32 {
    energy(grid.rows()).mean() / grid.rows().len() as f32
}

/// `grid`, with each antenna scaled to unit noise.
pub fn whiten(grid: &Grid, noise: &[f32]) -> Grid {
    let (mut grid, gains) = (grid.clone(), noise.iter().map(|noise| noise.sqrt().recip()).collect::<Vec<_>>());
    vectorized! {
        for symbol in grid.symbols_mut() {
            for (row, &gain) in symbol.iter_mut().zip(&gains) {
                *row = *row * gain;
            }
        }
    }
    grid
}
