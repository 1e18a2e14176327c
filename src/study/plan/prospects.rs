//! What Q to use, what MSE to expect, and how long a round takes on the air.

use serde::Serialize;

use super::air_time::{mu_mimo_s, one_at_a_time_s, over_the_air_s};
use crate::dsp::power_from_db;
use crate::flowgraph::adaptation::levels::{self, CANDIDATES};
use crate::waveform::format::Format;
use crate::waveform::ofdm::SYMBOL;
use crate::{Codewords, Result, Settings};

/// The paper leaves C₀ open. This one is fitted to its own grid; docs/paper.md has the method.
pub const FITTED_C0: f64 = 1e-2;

#[derive(Debug, Serialize)]
pub struct Prospect {
    pub levels: usize,
    pub floor_mse: f64,
    pub bound_mse: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub simulated_mse: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub simulated_rounds: Option<usize>,
}

#[derive(Debug, Serialize)]
pub struct Plan {
    /// Q*, by simulation if there was one, else by the bound.
    pub levels: usize,
    pub preamble_length: usize,
    pub training_symbols: usize,
    pub codewords: Codewords,
    pub predicted_mse: f64,
    pub bound_levels: usize,
    pub bound_mse: f64,
    pub air_time_s: f64,
    pub training_time_s: f64,
    /// The same values at the same Q, sent by one device after another.
    pub one_at_a_time_s: f64,
    /// The same by scheduled multi-user MIMO.
    pub mu_mimo_s: f64,
    /// Where the whole frame was planned: the share of `ok` rounds, and whether it is at the floor or within the tolerance.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ok_share: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reaches_target: Option<bool>,
}

/// `calibration` is a seed and the most rounds to simulate for one Q.
pub fn plan(
    settings: &Settings,
    c0: f64,
    calibration: Option<(u64, u32)>,
) -> Result<(Vec<Prospect>, Plan)> {
    let simulated = calibration
        .map(|(seed, rounds)| levels::calibrate(settings, seed, rounds))
        .transpose()?
        .unwrap_or_default();
    let prospect = |format: Format| {
        let levels = format.codebook.levels;
        let candidate = simulated
            .iter()
            .find(|candidate| candidate.levels == levels);
        Prospect {
            levels,
            floor_mse: settings
                .range
                .unwrap_or_default()
                .floor_mse(levels, settings.devices),
            bound_mse: bound(settings, &format, c0),
            simulated_mse: candidate.map(|candidate| candidate.score.mse()),
            simulated_rounds: candidate.map(|candidate| candidate.score.rounds()),
        }
    };
    let mut prospects = vec![prospect(settings.link().format_with(CANDIDATES[0])?)];
    prospects.extend(
        CANDIDATES[1..]
            .iter()
            .flat_map(|&levels| settings.link().format_with(levels))
            .map(prospect),
    );
    let lowest = |mse: fn(&Prospect) -> f64| {
        prospects.iter().fold(&prospects[0], |best, next| {
            if mse(next) < mse(best) { next } else { best }
        })
    };
    let by_bound = lowest(|prospect| prospect.bound_mse);
    let chosen = lowest(Prospect::predicted_mse);
    let format = settings.link().format_with(chosen.levels)?;
    let plan = Plan::new(
        settings,
        &format,
        chosen.predicted_mse(),
        (by_bound.levels, by_bound.bound_mse),
    )?;
    Ok((prospects, plan))
}

impl Plan {
    pub fn new(
        settings: &Settings,
        format: &Format,
        predicted_mse: f64,
        (bound_levels, bound_mse): (usize, f64),
    ) -> Result<Self> {
        Ok(Self {
            levels: format.codebook.levels,
            preamble_length: format.codebook.preamble_length,
            training_symbols: format.training_symbols,
            codewords: format.codebook.codewords,
            predicted_mse,
            bound_levels,
            bound_mse,
            air_time_s: over_the_air_s(settings, format),
            training_time_s: (format.training_symbols * SYMBOL) as f64 / settings.sample_rate,
            one_at_a_time_s: one_at_a_time_s(settings, format),
            mu_mimo_s: mu_mimo_s(settings, format)?,
            ok_share: None,
            reaches_target: None,
        })
    }
}

impl Prospect {
    fn predicted_mse(&self) -> f64 {
        self.simulated_mse.unwrap_or(self.bound_mse)
    }
}

/// The paper's 2R²/3KQ² + C₀‖u‖²·2σ²·Q·ln Q/KL, with u counted from the range's low end and σ² the
/// noise that the combiner leaves in the whole codeword.
fn bound(settings: &Settings, format: &Format, c0: f64) -> f64 {
    let devices = settings.devices as f64;
    let length = format.codebook.preamble_length as f64;
    let levels = format.codebook.levels as f64;
    let span_squared = settings.range.unwrap_or_default().span().powi(2);
    let level_energy = span_squared * levels * (2.0 * levels - 1.0) / (6.0 * (levels - 1.0));
    let noise = devices * devices / (settings.antennas as f64 * power_from_db(settings.snr_db));
    span_squared / (6.0 * devices * levels * levels)
        + c0 * level_energy * 2.0 * noise * levels * levels.ln() / (devices * length)
}
