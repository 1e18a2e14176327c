//! The server's choice of each round's format, from the air of the rounds before it.

use std::collections::HashMap;
use std::thread::JoinHandle;

use super::conditions::{Conditions, SNR_STEP_DB, Sighting, Survey};
use super::frame;
use super::levels;
use super::race::{SERVER_EFFORT, SERVER_SEED};
use crate::air::description::Air;
use crate::dsp::threads::{cores, in_pool};
use crate::receiver::choice::Trait;
use crate::waveform::auto::Levels;
use crate::waveform::format::Format;
use crate::{Error, Result, Settings};

pub struct FormatChooser {
    settings: Settings,
    format: Format,
    survey: Survey,
    conditions: Option<Conditions>,
    planned: HashMap<Conditions, Format>,
    calibration: Option<(Conditions, JoinHandle<Result<Format>>)>,
}

impl FormatChooser {
    pub fn new(settings: &Settings, antennas: usize) -> Result<Self> {
        let mut settings = settings.clone();
        settings.antennas = antennas;
        let format = settings.link().format()?;
        format.validate_for_array(antennas)?;
        if settings.receiver_has(Trait::NeedsWeights) {
            // Train, or refuse mismatched weights, before the first round rather than during it.
            (settings.receiver_settings()?.weights)(format.codebook.of_levels())?;
        }
        // Where devices cannot be told apart, the plan is for a typical air. The paper's receivers work only on the paper's.
        let is_robust = !settings.receiver_has(Trait::NeedsIdealAir);
        settings.air = if is_robust {
            Air::impaired()
        } else {
            Air::default()
        };
        (settings.senders, settings.distribution) = Default::default();
        Ok(Self {
            settings,
            format,
            survey: Survey::default(),
            conditions: None,
            planned: HashMap::new(),
            calibration: None,
        })
    }

    pub fn is_adaptive(&self) -> bool {
        self.settings.is_adaptive()
    }

    pub fn observe(&mut self, sighting: Sighting) {
        if self.is_adaptive() {
            self.survey.add(sighting);
            self.conditions = self
                .survey
                .conditions(self.conditions, self.settings.antennas);
        }
    }

    /// For a simulation, whose results must not depend on how long a calibration takes.
    pub fn format_once_calibrated(&mut self) -> Result<Format> {
        if let Some(conditions) = self.unplanned() {
            self.planned
                .insert(conditions, calibrate(self.settings.clone(), conditions)?);
        }
        Ok(self.best_known())
    }

    /// Never waits: the last format stands while another thread calibrates.
    #[cfg_attr(
        not(feature = "soapy"),
        expect(dead_code, reason = "only a live server has one")
    )]
    pub fn format_for_now(&mut self) -> Result<Format> {
        let failed = || Error::failure("the calibration of the format failed");
        if let Some((conditions, thread)) =
            self.calibration.take_if(|(_, thread)| thread.is_finished())
        {
            self.planned
                .insert(conditions, thread.join().map_err(|_| failed())??);
        }
        if let Some(conditions) = self.unplanned().filter(|_| self.calibration.is_none()) {
            // Half of the cores are left to the receiver.
            let threads = (cores() / 2).max(1);
            let settings = self.settings.clone();
            self.calibration = Some((
                conditions,
                std::thread::spawn(move || in_pool(threads, || calibrate(settings, conditions))),
            ));
        }
        Ok(self.best_known())
    }

    fn unplanned(&self) -> Option<Conditions> {
        self.conditions
            .filter(|conditions| !self.planned.contains_key(conditions))
    }

    fn best_known(&mut self) -> Format {
        self.format = *self
            .conditions
            .and_then(|conditions| self.planned.get(&conditions))
            .unwrap_or(&self.format);
        self.format
    }
}

fn calibrate(mut settings: Settings, conditions: Conditions) -> Result<Format> {
    settings.snr_db = conditions.snr_db();
    settings.air = conditions.air().unwrap_or(settings.air);
    let levels = |settings: &Settings| match settings.levels {
        Some(Levels::Auto) => Ok(levels::best(&levels::calibrate(
            settings,
            SERVER_SEED,
            SERVER_EFFORT,
        )?)),
        _ => Ok(settings.link().format()?.codebook.levels),
    };
    if !settings.has_auto_length() {
        return settings.link().format_with(levels(&settings)?);
    }
    // The shortest frame has no margin, and the SNR may sink by a step before it is chosen anew.
    settings.snr_db -= f64::from(SNR_STEP_DB);
    Ok(
        frame::shortest(&settings, || levels(&settings), SERVER_SEED, SERVER_EFFORT)?
            .chosen
            .format,
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flowgraph::stages::MatchedFilter;

    #[cfg(feature = "soapy")]
    #[test]
    fn the_last_format_stands_until_a_calibration_has_ended() {
        let mut settings = Settings::default();
        (settings.levels, settings.devices) = (Some(Levels::Auto), 2);
        let mut chooser = FormatChooser::new(&settings, 8).unwrap();
        let sighting = serde_json::json!({"snr_db": 25.0});
        chooser.observe(serde_json::from_value(sighting).unwrap());
        let mut levels = || chooser.format_for_now().unwrap().codebook.levels;
        assert_eq!(levels(), 32);
        while levels() == 32 {
            std::thread::yield_now();
        }
        assert!(levels() > 32);
    }

    #[test]
    fn a_detector_of_ones_own_is_planned_for_the_papers_air() {
        let mut settings = Settings::default();
        let air = |settings: &Settings| FormatChooser::new(settings, 256).unwrap().settings.air;
        assert_eq!(air(&settings), Air::impaired());
        settings.use_detector("own", || MatchedFilter);
        assert_eq!(air(&settings), Air::default());
    }
}
