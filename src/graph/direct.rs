//! The symbol-level mode: the devices' and the receiver's own stages, called directly, with no samples between them.

use super::receive::Decoder;
use super::simulate::{default_values, device_quantizer};
use crate::channel::air::Scene;
use crate::channel::symbol_level;
use crate::channel::truth::Ledger;
use crate::phy::device::{CodewordMapper, Contribution, Lock, Turn, Uplink, ValueQuantizer};
use crate::scheme::format::{Format, Header};
use crate::scheme::math::Row;
use crate::scheme::round::Round;
use crate::scheme::stage::Stage;
use crate::{Result, Settings};

pub struct DirectRun {
    pub scene: Scene,
    pub format: Format,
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
        self.round_through(round, |run, header, turns| {
            let frames = symbol_level::frames(&run.scene, header, turns);
            Ok(run.decoder.decode(frames)?.pop().unwrap_or_else(|| Round::lost(round, "no answer".into())))
        })
    }

    /// The devices' side of a round, with `link` in place of the air and the receiver.
    pub fn round_through(
        &mut self,
        round: u32,
        link: impl FnOnce(&mut Self, Header, &[Turn<Vec<Row>>]) -> Result<Round>,
    ) -> Result<Round> {
        let (header, mut turns) = (Header { round, format: self.format, turnaround_samples: 0 }, Vec::new());
        for device in &mut self.devices {
            device.process(Some(Uplink::new(header, Lock::exact(0))), &mut turns)?;
        }
        let turns = self.mapper.process_all(turns)?;
        let contributions: Vec<Contribution> =
            turns.iter().flatten().map(|uplink| uplink.contribution.clone()).collect();
        self.ledger.enter(&header, &contributions)?;
        Ok(Round { truth: self.ledger.take(round), ..link(self, header, &turns)? })
    }
}
