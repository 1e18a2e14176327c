//! The symbol-level mode: the devices' and the receiver's own stages, called directly, with no samples between them.

use super::decoder;
use super::device::SimulatedDevice;
use super::device::{default_values, simulated_device};
use crate::air::description::Scene;
use crate::air::paths::Paths;
use crate::air::symbol_level;
use crate::air::truth::Ledger;
use crate::dsp::Row;
use crate::dsp::stage::Stage;
use crate::receiver::demodulation::symbols::{FramePart, Symbols};
use crate::receiver::report::aggregator::Report;
use crate::receiver::report::round::Round;
use crate::receiver::report::sequence::RoundSequence;
use crate::waveform::device::Contribution;
use crate::waveform::format::{Format, Header};
use crate::{Result, Settings};

pub struct SymbolLevelRun {
    scene: Scene,
    format: Format,
    max_devices: usize,
    devices: Vec<SimulatedDevice>,
    ledger: Ledger,
    decoder: Box<dyn Stage<Input = FramePart<Symbols>, Output = Report>>,
}

impl SymbolLevelRun {
    /// `settings` have been checked. A seed gives the same values and channels as at sample level.
    pub fn new(settings: &Settings, seed: u64) -> Result<Self> {
        let mut settings = settings.clone();
        settings.fix_simulation(seed);
        let settings = &settings;
        let scene = settings.scene(seed);
        let format = settings.link().format()?;
        let values = default_values(settings, seed);
        symbol_level::check_supported(&scene.air)?;
        format.validate_for_array(scene.antennas)?;
        Ok(Self {
            devices: (0..scene.senders)
                .map(|device| simulated_device(settings, seed, &values, device))
                .collect(),
            scene,
            format,
            max_devices: settings.devices,
            ledger: settings.ledger(),
            decoder: Box::new(decoder::from_symbols(
                settings,
                &settings.receiver_factory()?,
            )),
        })
    }

    /// Rounds are independent, so they can be asked for in any order.
    pub fn round(&mut self, round: u32) -> Result<Round> {
        self.round_over(round, &Paths::draw(&self.scene, round))
    }

    pub fn round_over(&mut self, round: u32, paths: &Paths) -> Result<Round> {
        let header = self.header(round);
        let (contributions, symbols): (Vec<_>, Vec<_>) = self.encode(&header)?.into_iter().unzip();
        self.ledger.enter(&header, &contributions)?;
        let mut reports = self.decoder.process_all(symbol_level::frame_parts(
            &self.scene,
            paths,
            header,
            &symbols,
            self.max_devices,
        ))?;
        // A study has no user to tell of an antenna, and each of its rounds stands alone.
        reports.retain(|report| !matches!(report, Report::DeadAntennas(_)));
        let answer = RoundSequence::new(Some(round)).process_all(reports)?.pop();
        let mut answer = answer.unwrap_or_else(|| Round::lost(round, "no answer".into()));
        self.ledger.complete(&mut answer);
        Ok(answer)
    }

    /// Each device's level in each slot.
    pub fn levels_sent(&mut self, round: u32) -> Result<Vec<Vec<usize>>> {
        Ok(self
            .encode(&self.header(round))?
            .into_iter()
            .map(|(contribution, _)| contribution.levels)
            .collect())
    }

    fn header(&self, round: u32) -> Header {
        Header {
            round,
            format: self.format,
            turnaround_samples: 0,
        }
    }

    fn encode(&mut self, header: &Header) -> Result<Vec<(Contribution, Vec<Row>)>> {
        let mut encoded = Vec::new();
        for own in &mut self.devices {
            if let Some(row) = (own.values)(header.round, own.index, &header.format)? {
                let (contribution, symbols) = own.device.encode(header, row)?;
                encoded.push((contribution, symbols.collect()));
            }
        }
        Ok(encoded)
    }
}
