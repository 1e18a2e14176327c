//! A simulated device, from a chance to send to the samples that go out.

use crate::Result;
use crate::channel::values::Values;
use crate::phy::beacon::Turn;
use crate::phy::device::{Contribution, Device, Transmission};
use crate::scheme::stage::Stage;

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

pub fn warn_of_clamping(count: usize) {
    if count > 0 {
        tracing::warn!(
            "{count} values lay outside the range and were clamped: widen --range, and keep weights from 0 to 1"
        );
    }
}
