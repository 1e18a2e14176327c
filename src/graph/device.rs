//! A simulated device, from a chance to send to the samples that go out.

use rand::RngExt;

use crate::channel::purpose::Purpose;
use crate::channel::values::Values;
use crate::phy::beacon::Turn;
use crate::phy::device::{Contribution, Device, Transmission};
use crate::stage::Stage;
use crate::{Result, Settings};

/// Silence is passed on too, so that the air knows when every device has made up its mind.
pub struct SimulatedDevice {
    pub device: Device,
    pub index: usize,
    pub values: Values,
}

impl Stage for SimulatedDevice {
    type Input = Option<Turn>;
    type Output = Option<(Contribution, Transmission)>;

    fn process(&mut self, turn: Option<Turn>, output: &mut Vec<Self::Output>) -> Result<()> {
        let row = turn.and_then(|Turn { header, .. }| (self.values)(header.round, self.index, &header.format));
        output.push(turn.zip(row).map(|(turn, row)| self.device.transmit(&turn, row)).transpose()?);
        Ok(())
    }
}

pub fn default_values(settings: &Settings, seed: u64) -> Values {
    let width = settings.held_centroids.as_ref().map(|centroids| centroids.width()).or(settings.dimension);
    settings.distribution.values(settings.range.unwrap_or_default(), width.unwrap_or(crate::dsp::CARRIERS), seed)
}

pub fn simulated_device(settings: &Settings, seed: u64, values: &Values, index: usize) -> SimulatedDevice {
    let device = Device::new(settings.held_centroids.clone(), Purpose::Device.rng(seed, 0, index).random());
    SimulatedDevice { device, index, values: values.clone() }
}

pub fn warn_of_clamping(count: usize) {
    if count > 0 {
        tracing::warn!(
            "{count} values lay outside the range and were clamped: widen --range, and keep weights from 0 to 1"
        );
    }
}
