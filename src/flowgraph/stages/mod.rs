//! The paper's steps and the whole receiver on `ndarray` arrays, and the traits for a detector or a receiver of your own.
//!
//! Every array has a column for each slot. A slot is one value of every device, and on the air one subcarrier of one block.
//!
//! ```
//! use aircomp::ndarray::{Array2, Array3, array, s};
//! use aircomp::stages::{self, Codebook, Detector, MatchedFilter, Observation};
//! use aircomp::{Codewords, Range};
//!
//! // One device sends two values to four antennas, through a channel of ones.
//! let (codebook, range) = (Codebook::new(Codewords::Dft, 8, 5)?, Range::new(0.0, 4.0)?);
//! let levels = stages::quantize(array![1.0, 3.0].view(), range, 5, 7)?;
//! let data = Array3::from_shape_fn((8, 4, 2), |(symbol, _, slot)| codebook.matrix()[(symbol, levels[slot])] * 8f32.sqrt());
//! let channel = stages::estimate_ls(Array2::from_elem((4, 2), 1.0.into()).view(), 0.0)?;
//! let (signal, noise) = stages::combine(data.view(), &channel, 1)?;
//! let counts = MatchedFilter.detect(&Observation::new(&codebook, signal.view(), noise.view(), 1)?)?;
//! let means = stages::means(counts.view(), range, 1);
//! assert!((means[0] - 1.0).abs() < 1e-4 && (means[1] - 3.0).abs() < 1e-4);
//! # Ok::<(), aircomp::Error>(())
//! ```
//!
//! For whole frames over a channel of your own, see [`encode`], [`Symbols::from_arrays`] and [`decode`].

mod frame;
mod received;

use std::path::Path;

use ndarray::{Array1, Array2, ArrayView1, ArrayView2, ArrayView3, Axis, aview1, s};
use num_complex::Complex32;

pub use self::frame::{DeviceSymbols, decode, decode_round, encode};
use crate::dsp::CARRIERS;
use crate::dsp::arrays::{complex_array, rows_from};
use crate::dsp::random::seeded;
use crate::error::check_range;
use crate::io::weights;
pub use crate::receiver::counts::Counts;
pub use crate::receiver::demodulation::symbols::{Opening, Symbols};
use crate::receiver::paper::combine::Shares;
pub use crate::receiver::paper::detect::{
    Constrained, Detector, Ista, Lista, MatchedFilter, Observation, Rounded,
};
use crate::receiver::paper::estimate::{Channel, Estimator};
pub use crate::receiver::receive::Receive;
use crate::settings::LISTA_LAYERS;
use crate::waveform::codebook::ALLOWED_LEVELS;
pub use crate::waveform::codebook::Codebook;
use crate::waveform::format::ALLOWED_DEVICES;
use crate::{Error, Range, Result};

/// q = ⌊(x − low)/Δ + u⌋, held to 0…Q − 1, with Δ = (high − low)/(Q − 1) and u uniform on [0, 1).
/// The expected value of the level is x.
pub fn quantize(
    values: ArrayView1<f64>,
    range: Range,
    levels: usize,
    seed: u64,
) -> Result<Array1<usize>> {
    check_range("levels (Q)", levels, ALLOWED_LEVELS)?;
    if !values.iter().all(|value| value.is_finite()) {
        return Err(Error::setting("only finite values can be quantized"));
    }
    let mut rng = seeded(&[seed]);
    Ok(values.mapv(|value| range.quantize(value, levels, &mut rng)))
}

/// x̂ = low + Δ · Σ q·ẑ_q / K for each slot of `counts`, which is Q × slots.
pub fn means(counts: ArrayView2<f32>, range: Range, devices: usize) -> Array1<f64> {
    let step = range.span() / (counts.nrows() as f64 - 1.0);
    let total = |slot: ArrayView1<f32>| {
        (0..)
            .zip(slot)
            .map(|(level, &count)| f64::from(level) * f64::from(count))
            .sum::<f64>()
    };
    counts
        .columns()
        .into_iter()
        .map(|slot| range.low() + step * total(slot) / devices as f64)
        .collect()
}

/// An estimate of h̄, the sum of the devices' channels.
pub struct ChannelEstimate {
    /// For 48 slots each.
    parts: Vec<Channel>,
    antennas: usize,
    slots: usize,
    noise: f32,
}

impl ChannelEstimate {
    fn new(estimator: Estimator, pilot: ArrayView2<Complex32>, noise: f32) -> Result<Self> {
        if pilot.is_empty() || noise.is_nan() || noise < 0.0 {
            return Err(Error::setting(
                "an estimate needs a pilot of M × slots, and a noise power of 0 or more",
            ));
        }
        let parts = pilot
            .axis_chunks_iter(Axis(1), CARRIERS)
            .map(|part| Channel::estimate(estimator, &rows_from(part), noise));
        Ok(Self {
            parts: parts.collect(),
            antennas: pilot.nrows(),
            slots: pilot.ncols(),
            noise,
        })
    }

    /// ĥ, M × slots.
    pub fn to_array(&self) -> Array2<Complex32> {
        let entry = |(antenna, slot): (usize, usize)| {
            self.parts[slot / CARRIERS].rows[antenna].get(slot % CARRIERS)
        };
        Array2::from_shape_fn((self.antennas, self.slots), entry)
    }
}

/// ĥ = y₀, the pilot as received: M × slots, with noise of power σ² = `noise` in each entry. Its gain is g = ‖ĥ‖² − Mσ².
pub fn estimate_ls(pilot: ArrayView2<Complex32>, noise: f32) -> Result<ChannelEstimate> {
    ChannelEstimate::new(Estimator::Ls, pilot, noise)
}

/// ĥ = Σₙ (1 − σ²/Eₙ) ⟨y₀, pₙ⟩ pₙ on each antenna, where pₙ are orthonormal polynomials across a
/// block's subcarriers, turned by the mean delay, and Eₙ is the power that the array has in each.
/// Its gain is g = ‖ĥ‖². So the slots must be whole blocks of 48.
pub fn estimate_lmmse(pilot: ArrayView2<Complex32>, noise: f32) -> Result<ChannelEstimate> {
    if !pilot.ncols().is_multiple_of(CARRIERS) {
        return Err(Error::setting(format!(
            "the LMMSE estimate takes whole blocks of {CARRIERS} slots, not {}",
            pilot.ncols()
        )));
    }
    ChannelEstimate::new(Estimator::Lmmse, pilot, noise)
}

/// y = K · Yĥ* / (g√L), which tends to Pz as the array grows. `data` is Y, L × M × slots, in which
/// each device's codeword has been sent √L times. It gives y, L × slots, and the power of each slot's noise.
pub fn combine(
    data: ArrayView3<Complex32>,
    channel: &ChannelEstimate,
    devices: usize,
) -> Result<(Array2<Complex32>, Array1<f32>)> {
    let (length, antennas, slots) = data.dim();
    if (antennas, slots) != (channel.antennas, channel.slots) || length == 0 {
        let needed = (channel.antennas, channel.slots);
        return Err(Error::setting(format!(
            "the data are {:?}, but must be L symbols of {needed:?}, as the pilot",
            data.dim()
        )));
    }
    let mut signal = Array2::zeros((length, slots));
    let mut noise = Array1::zeros(slots);
    for (first, part) in (0..).step_by(CARRIERS).zip(&channel.parts) {
        let end = slots.min(first + CARRIERS);
        let scale = devices as f32;
        let rows: Vec<_> = data
            .slice(s![.., .., first..end])
            .outer_iter()
            .flat_map(rows_from)
            .collect();
        let shares = Shares::new(&rows, &part.rows, part.energy, channel.noise);
        signal
            .slice_mut(s![.., first..end])
            .assign(&(&complex_array(&shares.signal).slice(s![.., ..end - first]) * scale));
        noise
            .slice_mut(s![first..end])
            .assign(&(&aview1(&shares.noise.0[..end - first]) * scale * scale));
    }
    Ok((signal, noise))
}

impl Lista {
    /// Weights for at most `devices`, trained on first use of each codebook and cached.
    pub fn trained(devices: usize, layers: usize) -> Result<Self> {
        check_range("devices (K)", devices, ALLOWED_DEVICES)?;
        check_range("layers", layers, LISTA_LAYERS)?;
        Ok(Self::with_weights(weights::cached(devices, layers)))
    }

    /// The weights that `aircomp train` saved. They refuse any codebook but their own.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        weights::from_file(path.as_ref()).map(Self::with_weights)
    }
}
