//! The signature receiver: it tells anonymous devices apart by their channels.
//!
//! [`SignatureSearch`] finds the channels in the training. [`SignatureTracker`] then gives each a
//! codeword per slot, and refits the channels to its own decisions from block to block. Everything
//! here works on antennas scaled to unit noise.

mod assignment;
mod search;
mod slots;
mod soft_start;
mod tracker;

use num_complex::Complex32;
pub use search::SignatureSearch;
pub use tracker::SignatureTracker;

use super::math::kernels::{add_scaled, energy};
use super::math::simd::vectorized;
use super::math::smoother::Smoother;
use super::math::{Grid, Row};

/// One device as the array sees it.
#[derive(Clone)]
pub struct Signature {
    /// A row per live antenna, as it is at `reference_symbol`.
    channel: Vec<Row>,
    smoother: Smoother,
    /// Counted from the start of the training.
    reference_symbol: f32,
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
    fn drift(&self, first_symbol: usize, count: usize) -> Vec<Complex32> {
        let first = Complex32::cis(self.radians_per_symbol * (first_symbol as f32 - self.reference_symbol));
        let step = Complex32::cis(self.radians_per_symbol);
        std::iter::successors(Some(first), |phasor| Some(phasor * step)).take(count).collect()
    }

    /// Takes `raw`, a noisy estimate of the channel, through a smoother fitted to it.
    fn smoothed(&mut self, mut raw: Vec<Row>) -> Vec<Row> {
        self.smoother = Smoother::least_squares(&raw);
        self.smoother.apply(&mut raw);
        raw
    }
}

/// The most that right answers leave unexplained, in units of the noise. A radio's own distortion
/// lies 25 dB or more below the signal, so more than this may be a device that was missed.
fn tolerable_background(signatures: &[Signature]) -> f32 {
    1.3 + 0.003 * signatures.iter().map(Signature::snr).sum::<f32>()
}

fn turned(symbols: &[Row], phasors: &[Complex32]) -> Vec<Row> {
    let mut symbols = symbols.to_vec();
    vectorized! {
        for (symbol, &phasor) in symbols.iter_mut().zip(phasors) {
            *symbol = *symbol * phasor;
        }
    }
    symbols
}

/// Adds `sign` times what the array receives when `sent` passes through `channel`.
fn add_device(grid: &mut Grid, sign: f32, sent: &[Row], channel: &[Row]) {
    for (symbol, &sent) in grid.symbols_mut().zip(sent) {
        add_scaled(symbol, &(sent * sign), channel);
    }
}

/// Adds to `channel` the least-squares channel of `sent`, which has unit power, in `grid`.
fn add_projection(channel: &mut [Row], grid: &Grid, sent: &[Row]) {
    let mean = (sent.len() as f32).recip();
    for (symbol, &sent) in grid.symbols().zip(sent) {
        add_scaled(channel, &(sent.conj() * mean), symbol);
    }
}

/// The mean power of a grid's entries.
fn mean_power(grid: &Grid) -> f32 {
    energy(grid.rows()).mean() / grid.rows().len() as f32
}
