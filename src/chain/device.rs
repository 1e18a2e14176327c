//! A simulated device, from a chance to send to the samples that go out.

use rand::RngExt;

use crate::base::stage::{Chain, Stage};
use crate::channel::air::Scene;
use crate::channel::downlink::Downlink;
use crate::channel::purpose::Purpose;
use crate::channel::values::Values;
use crate::phy::beacon::{Beacon, BeaconSync, Grant};
use crate::phy::device::{Contribution, Device, Modulator};
use crate::{Error, Result, Settings};

const MAX_GROUPS: usize = 16;

/// Silence is passed on too, so that the air knows when every device has made up its mind.
pub struct SimulatedDevice {
    pub device: Device,
    pub index: usize,
    pub values: Values,
}

impl Stage for SimulatedDevice {
    type Input = Option<Grant>;
    type Output = Option<(Contribution, Modulator)>;

    fn process(&mut self, grant: Option<Grant>, output: &mut Vec<Self::Output>) -> Result<()> {
        let row = match grant {
            Some(Grant { header, .. }) => (self.values)(header.round, self.index, &header.format)?,
            None => None,
        };
        output.push(
            grant
                .zip(row)
                .map(|(grant, row)| self.device.modulate(&grant, row))
                .transpose()
                .map_err(|cause| Error::setting(format!("device {}: {cause}", self.index)))?,
        );
        Ok(())
    }
}

/// Devices that share a block, each from the beacon to its frame. A block costs megabytes, and a device far less.
pub struct DeviceGroup(Vec<Chain<Chain<Downlink, BeaconSync>, SimulatedDevice>>);

impl DeviceGroup {
    /// In the order of their devices.
    pub fn all(settings: &Settings, scene: &Scene, values: &Values) -> Vec<Self> {
        let device = |&device: &usize| {
            let sync = BeaconSync::new(scene.air.carrier_hz / scene.sample_rate_hz);
            Downlink {
                scene: scene.clone(),
                device,
            }
            .then(sync)
            .then(simulated_device(settings, scene.seed, values, device))
        };
        let numbers: Vec<usize> = (0..scene.senders).collect();
        numbers
            .chunks(scene.senders.div_ceil(MAX_GROUPS).max(1))
            .map(|group| Self(group.iter().map(device).collect()))
            .collect()
    }
}

impl Stage for DeviceGroup {
    type Input = Beacon;
    type Output = Vec<Option<(Contribution, Modulator)>>;

    fn process(&mut self, beacon: Beacon, output: &mut Vec<Self::Output>) -> Result<()> {
        let mut grants = Vec::with_capacity(self.0.len());
        self.0
            .iter_mut()
            .try_for_each(|device| device.process(beacon.clone(), &mut grants))?;
        output.push(grants);
        Ok(())
    }
}

pub fn default_values(settings: &Settings, seed: u64) -> Values {
    let width = settings
        .held_centroids
        .as_ref()
        .map(|centroids| centroids.width())
        .or(settings.dimension);
    settings.distribution.values(
        settings.range.unwrap_or_default(),
        width.unwrap_or(crate::dsp::CARRIERS),
        seed,
    )
}

pub fn simulated_device(
    settings: &Settings,
    seed: u64,
    values: &Values,
    index: usize,
) -> SimulatedDevice {
    let device = Device::new(
        settings.held_centroids.clone(),
        Purpose::Device.rng(seed, 0, index).random(),
    );
    SimulatedDevice {
        device,
        index,
        values: values.clone(),
    }
}

/// Each row must be empty, which sits its round out, or pass `check`.
pub fn check_rows(rows: &[Vec<f64>], check: impl Fn(&[f64]) -> Result<()>) -> Result<()> {
    (1..)
        .zip(rows)
        .filter(|(_, row)| !row.is_empty())
        .try_for_each(|(number, row)| {
            check(row).map_err(|cause| Error::setting(format!("row {number} {cause}")))
        })
}
