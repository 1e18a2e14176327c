//! The server's choice of each round's format, from the SNR of the rounds before it.

use std::collections::{HashMap, VecDeque};

use super::planner;
use crate::channel::air::Air;
use crate::dsp::median;
use crate::receiver::choice::Trait;
use crate::scheme::format::Format;
use crate::settings::Levels;
use crate::{Result, Settings};

/// The median of this many rounds ignores a single fade or burst of interference.
const RECENT_ROUNDS: usize = 3;
/// Q is calibrated at multiples of this.
const SNR_STEP_DB: f32 = 2.5;
/// Above this, Q is limited by the array or by L rather than by noise.
const HIGHEST_SNR_DB: f32 = 25.0;

pub struct FormatChooser {
    settings: Settings,
    format: Format,
    recent_snrs_db: VecDeque<f32>,
    /// The step of SNR that the format was chosen for.
    step: Option<i32>,
    levels_by_step: HashMap<i32, usize>,
}

impl FormatChooser {
    pub fn new(settings: &Settings, antennas: usize) -> Result<Self> {
        let format = settings.link().format()?;
        format.validate_for_array(antennas)?;
        if settings.receiver_has(Trait::NeedsWeights) {
            // Train, or refuse mismatched weights, before the first round rather than during it.
            (settings.receiver_settings()?.weights)(format.codebook)?;
        }
        // The server may not know the real air, so it plans for a typical one. The paper's
        // receivers work only on the paper's.
        let is_robust = !settings.receiver_has(Trait::NeedsIdealAir);
        let mut settings = settings.clone();
        (settings.air, settings.antennas) = (if is_robust { Air::impaired() } else { Air::default() }, antennas);
        (settings.senders, settings.distribution) = Default::default();
        Ok(Self { settings, format, recent_snrs_db: VecDeque::new(), step: None, levels_by_step: HashMap::new() })
    }

    pub fn is_adaptive(&self) -> bool {
        self.settings.levels == Some(Levels::Auto)
    }

    /// Takes the SNR that the receiver measured in a round, if it heard one.
    pub fn observe(&mut self, snr_db: Option<f32>) {
        self.recent_snrs_db.extend(snr_db);
        if self.recent_snrs_db.len() > RECENT_ROUNDS {
            self.recent_snrs_db.pop_front();
        }
    }

    /// The step of SNR to choose Q for anew. A whole step of hysteresis keeps Q from flickering as
    /// the channels fade.
    fn new_step(&self) -> Option<i32> {
        let recent: Vec<f32> = self.recent_snrs_db.iter().copied().collect();
        let steps = (self.is_adaptive() && !recent.is_empty())
            .then(|| median(&recent).clamp(-20.0, HIGHEST_SNR_DB) / SNR_STEP_DB)?;
        self.step.is_none_or(|step| (steps - step as f32).abs() > 1.0).then_some(steps.round() as i32)
    }

    /// Whether [`Self::format`] would take seconds.
    pub fn must_calibrate(&self) -> bool {
        self.new_step().is_some_and(|step| !self.levels_by_step.contains_key(&step))
    }

    pub fn format(&mut self) -> Result<Format> {
        let Some(step) = self.new_step() else { return Ok(self.format) };
        if self.must_calibrate() {
            self.settings.snr_db = f64::from(step as f32 * SNR_STEP_DB);
            let candidates = planner::calibrate(&self.settings, planner::SERVER_SEED, planner::SERVER_EFFORT)?;
            self.levels_by_step.insert(step, planner::best(&candidates));
        }
        (self.format, self.step) = (self.settings.link().format_with(self.levels_by_step[&step])?, Some(step));
        Ok(self.format)
    }
}
