//! The symbol-level mode: the devices' and the receiver's own stages, called directly, with no samples between them.

use super::receive::Decoder;
use super::simulate::{default_values, device_quantizer};
use crate::channel::air::Scene;
use crate::channel::paths::Paths;
use crate::channel::symbol_level;
use crate::channel::truth::Ledger;
use crate::phy::device::{CodewordMapper, Lock, Turn, Uplink, ValueQuantizer};
use crate::scheme::format::{Format, Header};
use crate::scheme::random::Random;
use crate::scheme::round::Round;
use crate::scheme::stage::Stage;
use crate::{Result, Settings};

pub struct DirectRun {
    scene: Scene,
    format: Format,
    devices: Vec<ValueQuantizer>,
    mapper: CodewordMapper,
    ledger: Ledger,
    decoder: Decoder,
}

impl DirectRun {
    /// `settings` have been checked. A seed gives the same values and channels as at sample level.
    pub fn new(settings: &Settings, seed: u64) -> Result<Self> {
        let (scene, format, values) = (settings.scene(seed), settings.format()?, default_values(settings, seed));
        symbol_level::check_supported(&scene.air)?;
        format.validate_for_array(scene.antennas)?;
        Ok(Self {
            devices: (0..scene.senders).map(|device| device_quantizer(settings, seed, &values, device)).collect(),
            scene,
            format,
            mapper: CodewordMapper::default(),
            ledger: Ledger::new(settings.held_centroids.clone()),
            decoder: Decoder::new(&settings.receiver_setup()?, None),
        })
    }

    /// Rounds are independent, so they can be asked for in any order.
    pub fn round(&mut self, round: u32) -> Result<Round> {
        self.round_over(round, &Paths::draw(&self.scene, round))
    }

    pub fn round_over(&mut self, round: u32, paths: &Paths) -> Result<Round> {
        let (header, turns) = self.quantize(round)?;
        let turns = self.mapper.process_all(turns)?;
        self.ledger
            .enter(&header, &turns.iter().flatten().map(|uplink| uplink.contribution.clone()).collect::<Vec<_>>())?;
        let answer = self.decoder.decode(symbol_level::frames(&self.scene, paths, header, &turns))?.pop();
        Ok(Round { truth: self.ledger.take(round), ..answer.unwrap_or_else(|| Round::lost(round, "no answer".into())) })
    }

    /// Each device's level in each slot.
    pub fn levels_sent(&mut self, round: u32) -> Result<Vec<Vec<usize>>> {
        Ok(self.quantize(round)?.1.into_iter().flatten().map(|uplink| uplink.contribution.levels).collect())
    }

    fn quantize(&mut self, round: u32) -> Result<(Header, Vec<Turn<Random>>)> {
        let (header, mut turns) = (Header { round, format: self.format, turnaround_samples: 0 }, Vec::new());
        for device in &mut self.devices {
            device.process(Some(Uplink::new(header, Lock::exact(0))), &mut turns)?;
        }
        Ok((header, turns))
    }
}
