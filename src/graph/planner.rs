//! Chooses Q by simulating the candidates.

use rayon::prelude::*;

use super::direct::DirectRun;
use crate::scheme::codebook::Codewords;
use crate::settings::Levels;
use crate::{Result, Settings, progress};

/// The paper's candidates.
pub const CANDIDATES: [usize; 8] = [2, 4, 8, 16, 32, 64, 128, 256];
/// Fixed, so that a server and `plan` agree, and so that one seed gives one run.
pub const SERVER_SEED: u64 = 0x0ca1_1b8a;
/// Rounds that a close race may take.
pub const SERVER_EFFORT: u32 = 512;
/// Rounds in one parallel job, and in every candidate's first heat.
const BATCH: u32 = 8;

#[derive(Debug, Clone)]
pub struct Candidate {
    pub levels: usize,
    /// Each round's MSE. A lost round counts as a guess at the middle of the range.
    errors: Vec<f64>,
}

impl Candidate {
    pub fn mse(&self) -> f64 {
        self.errors.iter().sum::<f64>() / self.errors.len() as f64
    }

    pub fn rounds(&self) -> usize {
        self.errors.len()
    }

    /// Without its worst round, which may have been bad luck.
    fn hopeful_mse(&self) -> f64 {
        (self.errors.iter().sum::<f64>() - self.errors.iter().copied().fold(0.0, f64::max))
            / (self.errors.len() - 1) as f64
    }
}

pub fn best(candidates: &[Candidate]) -> usize {
    candidates.iter().min_by(|a, b| a.mse().total_cmp(&b.mse())).map_or(CANDIDATES[0], |best| best.levels)
}

/// Runs heats of doubling length, up to `most_rounds`, among the candidates still in the race.
/// Rare errors decide the MSE at large Q, so a leader has to keep its lead through every heat.
pub fn calibrate(settings: &Settings, seed: u64, most_rounds: u32) -> Result<Vec<Candidate>> {
    let fits =
        |&levels: &usize| settings.codewords != Some(Codewords::Dft) || settings.link().format_with(levels).is_ok();
    let mut candidates: Vec<Candidate> =
        CANDIDATES.into_iter().filter(fits).map(|levels| Candidate { levels, errors: Vec::new() }).collect();
    let bar = progress::bar(
        format!("calibrating Q at {} dB", settings.snr_db),
        Some(u64::from((most_rounds / BATCH).max(1).ilog2() + 1)),
    );
    for rounds in std::iter::successors(Some(BATCH), |rounds| Some(2 * rounds))
        .take_while(|&rounds| rounds <= most_rounds.max(BATCH))
    {
        let lead = candidates.iter().map(Candidate::mse).fold(f64::INFINITY, f64::min);
        let racing = candidates
            .iter_mut()
            .filter(|candidate| candidate.errors.is_empty() || candidate.hopeful_mse() <= 1.6 * lead);
        racing.collect::<Vec<_>>().into_iter().try_for_each(|candidate| {
            let firsts: Vec<u32> = (candidate.rounds() as u32..rounds).step_by(BATCH as usize).collect();
            let errors = firsts
                .into_par_iter()
                .map(|first| errors(settings, candidate.levels, seed, first))
                .collect::<Result<Vec<_>>>()?;
            candidate.errors.extend(errors.concat());
            Result::Ok(())
        })?;
        bar.inc(1);
    }
    Ok(candidates)
}

fn errors(settings: &Settings, levels: usize, seed: u64, first_round: u32) -> Result<Vec<f64>> {
    let mut settings = settings.clone();
    (settings.levels, settings.dimension, settings.weighted, settings.histogram) =
        (Some(Levels::Fixed(levels)), None, false, false);
    let guess = settings.range.unwrap_or_default().span().powi(2) / (12 * settings.devices) as f64;
    let mut run = DirectRun::new(&settings, seed)?;
    (first_round..first_round + BATCH).map(|round| Ok(run.round(round)?.mse().unwrap_or(guess))).collect()
}
