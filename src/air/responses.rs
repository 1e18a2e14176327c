//! A round's channels as matrices, one for each subcarrier: what the rivals of this scheme would have to estimate.

use std::f64::consts::TAU;

use nalgebra::DMatrix;
use ndarray::Array2;
use num_complex::{Complex32, Complex64};

use super::description::Scene;
use super::outside::links::Placement;
use super::paths::Paths;
use crate::Result;
use crate::dsp::CARRIERS;
use crate::waveform::ofdm::FFT_SIZE;

pub struct Responses {
    /// By device.
    tap_delays: Vec<Vec<f64>>,
    /// A row for each tap of each device, and a column for each antenna.
    gains: Array2<Complex32>,
}

impl Responses {
    /// Of the scene's own fading or its outside channels, as the round begins.
    pub fn draw(scene: &Scene, round: u32) -> Result<Self> {
        let paths = Paths::draw(scene, round);
        let Some(placement) = Placement::draw(scene, round, 0)? else {
            let delays = scene.air.paths.iter().map(|(delay, _)| *delay).collect();
            return Ok(Self {
                tap_delays: vec![delays; scene.senders],
                gains: paths.gains,
            });
        };
        let links = placement.of_devices(&paths.powers, scene.air.keep_path_loss);
        let tap_delays = links.tap_delays();
        let taps = tap_delays.iter().map(Vec::len).sum();
        let gains = links.gains_at(0.0, (taps, scene.antennas));
        Ok(Self { tap_delays, gains })
    }

    /// H, antennas by devices, on one of the 48 subcarriers. A row has unit power on average.
    pub fn on(&self, carrier: usize) -> DMatrix<Complex64> {
        let cycles = (carrier as f64 - CARRIERS as f64 / 2.0) / FFT_SIZE as f64;
        let mut matrix = DMatrix::zeros(self.gains.ncols(), self.tap_delays.len());
        let mut taps = self.gains.outer_iter();
        for (mut column, delays) in matrix.column_iter_mut().zip(&self.tap_delays) {
            for (delay, gains) in delays.iter().zip(&mut taps) {
                let turn = Complex64::cis(-TAU * cycles * delay);
                for (entry, gain) in column.iter_mut().zip(gains) {
                    *entry += turn * Complex64::new(gain.re.into(), gain.im.into());
                }
            }
        }
        matrix
    }
}
