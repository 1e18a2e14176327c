//! Builds a frame's `Symbols` from arrays, and checks them.

use std::sync::Arc;

use ndarray::{ArrayView1, ArrayView3, ArrayView4, Axis, s};
use num_complex::Complex32;

use crate::dsp::arrays::rows_from;
use crate::dsp::{CARRIERS, Grid};
use crate::error::check_range;
use crate::receiver::demodulation::symbols::{Opening, Symbols, Symptoms};
use crate::receiver::noise::levels::MAX_SNR;
use crate::waveform::format::{ALLOWED_ANTENNAS, Format};
use crate::{Error, Result, Settings};

/// Symbols of another mean power are scaled to 1, since the receivers square powers in single precision.
const UNSCALED_POWERS: std::ops::RangeInclusive<f64> = 1e-3..=1e3;
/// A stated noise cannot exceed the power that was received, but for the scatter of that over a short frame.
const MAX_NOISE_OVER_POWER: f64 = 2.0;

impl Symbols {
    /// The blocks of one frame as M antennas received it, in the format that [`encode`](super::encode) has for these `settings`.
    ///
    /// `training` is T × M × 48, where T may be 0. `blocks` is blocks × (1 + L) × M × 48. `noise` is the noise
    /// power in one entry, for each antenna. It has to be stated, since there is no sync or header to measure it in.
    ///
    /// As in a run, an antenna that holds only zeros is left out, and the noise is taken to be at most 50 dB below
    /// the signal. If the mean power is not within 30 dB of 1, symbols and noise are scaled to make it 1.
    /// No interferer is nulled, since that takes the cyclic prefixes.
    pub fn from_arrays(
        settings: &Settings,
        training: ArrayView3<Complex32>,
        blocks: ArrayView4<Complex32>,
        noise: ArrayView1<f32>,
    ) -> Result<Vec<Self>> {
        let format = settings.clone().checked()?.fixed_format()?;
        check_shapes(&format, training, blocks, noise)?;
        let powers = antenna_powers(training, blocks);
        check_powers(&powers, noise)?;

        let (dead, live): (Vec<usize>, Vec<usize>) =
            (0..powers.len()).partition(|&antenna| powers[antenna] == 0.0);
        let mean_power = powers.iter().sum::<f64>() / live.len() as f64;
        let gain = if UNSCALED_POWERS.contains(&mean_power) {
            1.0
        } else {
            mean_power.sqrt().recip()
        };
        let live_noise = |&antenna: &usize| {
            let floor = powers[antenna].max(mean_power) / f64::from(MAX_SNR);
            (f64::from(noise[antenna]).max(floor) * gain * gain) as f32
        };
        let live_grid = |symbols: ArrayView3<Complex32>| scaled_grid(symbols, gain).without(&dead);
        let mut opening = Opening::without_header(
            format,
            (!training.is_empty()).then(|| live_grid(training.view())),
            live_grid(blocks.slice(s![0, ..1, .., ..])),
            live.iter().map(live_noise).collect(),
        );
        opening.dead_antennas = dead;
        opening.max_devices = settings.devices;
        let opening = Arc::new(opening);
        let numbered = blocks.outer_iter().enumerate();
        Ok(numbered
            .map(|(index, block)| {
                Self::new(
                    &opening,
                    index,
                    Symptoms::default(),
                    scaled_grid(block, gain),
                )
            })
            .collect())
    }
}

fn check_shapes(
    format: &Format,
    training: ArrayView3<Complex32>,
    blocks: ArrayView4<Complex32>,
    noise: ArrayView1<f32>,
) -> Result<()> {
    let check = |name: &str, axes: &str, given: &[usize], needed: &[usize]| {
        if given == needed {
            return Ok(());
        }
        Err(Error::setting(format!(
            "the shape of the {name} is {given:?}, but must be {needed:?} for these settings: {axes}"
        )))
    };
    let antennas = blocks.dim().2;
    let needed = [format.blocks(), format.block_symbols(), antennas, CARRIERS];
    check(
        "blocks",
        "blocks × (1 + L) × M × 48, where the dimension sets the blocks",
        blocks.shape(),
        &needed,
    )?;
    let needed = [format.training_symbols, antennas, CARRIERS];
    check("training", "T × M × 48", training.shape(), &needed)?;
    check(
        "noise",
        "a power for each antenna",
        noise.shape(),
        &[antennas],
    )?;
    check_range("antennas (M)", antennas, ALLOWED_ANTENNAS)?;
    format.validate_for_array(antennas)
}

/// Each antenna's mean power over the frame. It is finite exactly if the symbols are.
fn antenna_powers(training: ArrayView3<Complex32>, blocks: ArrayView4<Complex32>) -> Vec<f64> {
    let power = |value: &Complex32| f64::from(value.re).powi(2) + f64::from(value.im).powi(2);
    training
        .axis_iter(Axis(1))
        .zip(blocks.axis_iter(Axis(2)))
        .map(|(training, blocks)| {
            let energy: f64 = training.iter().chain(&blocks).map(power).sum();
            energy / (training.len() + blocks.len()) as f64
        })
        .collect()
}

fn check_powers(powers: &[f64], noise: ArrayView1<f32>) -> Result<()> {
    for (antenna, (&power, &noise)) in powers.iter().zip(noise).enumerate() {
        let fault = if !power.is_finite() {
            "has a symbol that is not finite".into()
        } else if !noise.is_finite() || noise < 0.0 {
            format!(
                "has a noise of {noise}, but that must be a finite power of 0 or more, and not in dB"
            )
        } else if power > 0.0 && f64::from(noise) > MAX_NOISE_OVER_POWER * power {
            format!(
                "has a noise of {noise:.2e}, but its symbols, noise included, have a power of only {power:.2e}"
            )
        } else {
            continue;
        };
        return Err(Error::setting(format!("antenna {antenna} {fault}")));
    }
    if powers.iter().all(|&power| power == 0.0) {
        return Err(Error::setting("the symbols are all zero"));
    }
    Ok(())
}

fn scaled_grid(symbols: ArrayView3<Complex32>, gain: f64) -> Grid {
    let scale = |part: f32| (f64::from(part) * gain) as f32;
    let scaled = symbols.mapv(|value| Complex32::new(scale(value.re), scale(value.im)));
    Grid::new(
        scaled.dim().1,
        scaled.outer_iter().flat_map(rows_from).collect(),
    )
}
