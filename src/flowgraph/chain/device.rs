//! A simulated device, from a chance to send to the samples that go out.

use rand::RngExt;

use crate::air::description::Scene;
use crate::air::downlink::Downlink;
use crate::air::purpose::Purpose;
use crate::air::values::Values;
use crate::dsp::stage::{Chain, Stage};
use crate::receiver::report::roster::Roster;
use crate::receiver::sync::beacon::BeaconSync;
use crate::waveform::beacon::{Beacon, Grant};
use crate::waveform::device::{Contribution, Device, Modulator};
use crate::waveform::format::Header;
use crate::{Error, Result, Settings};

const MAX_GROUPS: usize = 16;

/// Silence is passed on too, so that the air knows when every device has made up its mind.
pub struct SimulatedDevice {
    pub device: Device,
    pub index: usize,
    pub values: Values,
    roster: Roster,
}

impl Stage for SimulatedDevice {
    type Input = (Header, Option<Grant>);
    type Output = Option<(Contribution, Modulator)>;

    /// It asks for its row even where it missed the beacon, so that the roster learns of every row that sits out.
    fn process(
        &mut self,
        (header, grant): Self::Input,
        output: &mut Vec<Self::Output>,
    ) -> Result<()> {
        let row = (self.values)(header.round, self.index, &header.format)?;
        let row = row.filter(|row| !row.is_empty());
        if row.is_none() {
            self.roster.excuse(header.round);
        }
        output.push(
            grant
                .zip(row)
                // The whole round number, which a device that joins late has only in part.
                .map(|(grant, row)| self.device.modulate(&Grant { header, ..grant }, row))
                .transpose()
                .map_err(|cause| Error::setting(format!("device {}: {cause}", self.index)))?,
        );
        Ok(())
    }
}

/// Devices that share a block, each from the beacon to its frame. A block costs megabytes, and a device far less.
pub struct DeviceGroup(Vec<(Chain<Downlink, BeaconSync>, SimulatedDevice)>);

impl DeviceGroup {
    /// In the order of their devices.
    pub fn all(settings: &Settings, scene: &Scene, values: &Values) -> Vec<Self> {
        let device = |&device: &usize| {
            let sync = BeaconSync::new(scene.air.carrier_hz / scene.sample_rate_hz);
            let downlink = Downlink {
                scene: scene.clone(),
                device,
            };
            (
                downlink.then(sync),
                simulated_device(settings, scene.seed, values, device),
            )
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
        let mut frames = Vec::with_capacity(self.0.len());
        for (listener, device) in &mut self.0 {
            let grant = listener.process_all(vec![beacon.clone()])?.pop().flatten();
            device.process((beacon.slot.header, grant), &mut frames)?;
        }
        output.push(frames);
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
    SimulatedDevice {
        device: settings.device(Purpose::Device.rng(seed, 0, index).random()),
        index,
        values: values.clone(),
        roster: settings.roster(),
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
