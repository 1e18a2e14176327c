//! The server's choice of each round's format, from the SNR of the rounds before it.

use std::collections::{HashMap, VecDeque};

use super::planner;
use crate::channel::air::Air;
use crate::scheme::format::Format;
use crate::scheme::math::median;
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
    /// The SNR that the format was chosen for.
    chosen_for_db: Option<f32>,
    levels_by_step: HashMap<i32, usize>,
}

impl FormatChooser {
    pub fn new(settings: &Settings, antennas: usize) -> Result<Self> {
        let format = settings.format()?;
        format.validate_for_array(antennas)?;
        if settings.receiver.uses_lista() {
            // Train, or refuse mismatched weights, before the first round rather than during it.
            (settings.receiver_setup()?.weights)(format.codebook)?;
        }
        // The server may not know the real air, so it plans for a typical one. The paper's
        // receivers work only on the paper's.
        let is_robust = settings.receiver.uses_signatures() || !settings.receiver.uses_conjugate_combiner();
        let mut settings = settings.clone();
        (settings.air, settings.antennas) = (if is_robust { Air::impaired() } else { Air::default() }, antennas);
        (settings.senders, settings.distribution) = Default::default();
        Ok(Self {
            settings,
            format,
            recent_snrs_db: VecDeque::new(),
            chosen_for_db: None,
            levels_by_step: HashMap::new(),
        })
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

    pub fn format(&mut self) -> Result<Format> {
        if !self.is_adaptive() || self.recent_snrs_db.is_empty() {
            return Ok(self.format);
        }
        let snr_db = median(self.recent_snrs_db.make_contiguous()).clamp(-20.0, HIGHEST_SNR_DB);
        // A whole step of hysteresis keeps Q from flickering as the channels fade.
        if self.chosen_for_db.is_none_or(|chosen_for| (snr_db - chosen_for).abs() > SNR_STEP_DB) {
            let step = (snr_db / SNR_STEP_DB).round() as i32;
            self.settings.snr_db = f64::from(step as f32 * SNR_STEP_DB);
            let levels = match self.levels_by_step.get(&step) {
                Some(&levels) => levels,
                None => {
                    planner::best(&planner::calibrate(&self.settings, planner::SERVER_SEED, planner::SERVER_EFFORT)?)
                }
            };
            self.levels_by_step.insert(step, levels);
            (self.format, self.chosen_for_db) = (self.settings.format_with(levels)?, Some(self.settings.snr_db as f32));
        }
        Ok(self.format)
    }
}
