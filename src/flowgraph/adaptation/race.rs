//! How both planners score a format, and the race among values of Q: candidates meet the same simulated rounds, in heats
//! of doubling length, and one that has fallen behind gets no more. That is successive halving.

use std::sync::{Mutex, PoisonError};

use indicatif::ProgressBar;
use rayon::prelude::*;

use crate::dsp::threads::on_all_cores;
use crate::flowgraph::chain::symbol_level::SymbolLevelRun;
use crate::{Result, Settings, Status};

/// Fixed, so that a server and `plan` agree, and so that one seed gives one run.
pub const SERVER_SEED: u64 = 0x0ca1_1b8a;
/// Rounds that a close race may take.
pub const SERVER_EFFORT: u32 = 512;
pub const FIRST_HEAT_ROUNDS: u32 = 8;

/// How a format fared in simulated rounds.
#[derive(Debug, Clone, Default)]
pub struct Score {
    /// Each round's MSE. A lost round counts as a guess at the middle of the range.
    errors: Vec<f64>,
    /// Summed over them: what a perfect link would have left, and those that were not `ok`.
    perfect_errors: f64,
    doubted: usize,
}

impl Score {
    pub fn mse(&self) -> f64 {
        self.errors.iter().sum::<f64>() / self.errors.len() as f64
    }

    /// The standard deviation of one round's MSE.
    pub fn scatter(&self) -> f64 {
        let mse = self.mse();
        let squares = self.errors.iter().map(|error| (error - mse).powi(2));
        (squares.sum::<f64>() / (self.errors.len() - 1) as f64).sqrt()
    }

    /// Whether no round was `ok`, and all together erred clearly more than a perfect link.
    pub fn has_common_errors(&self) -> bool {
        self.doubted == self.rounds() && self.mse() > 2.0 * self.perfect_mse()
    }

    pub fn perfect_mse(&self) -> f64 {
        self.perfect_errors / self.errors.len() as f64
    }

    pub fn doubted_share(&self) -> f64 {
        self.doubted as f64 / self.errors.len() as f64
    }

    pub fn rounds(&self) -> usize {
        self.errors.len()
    }

    /// Without its worst round, which may have been bad luck.
    pub fn hopeful_mse(&self) -> f64 {
        (self.errors.iter().sum::<f64>() - self.errors.iter().copied().fold(0.0, f64::max))
            / (self.errors.len() - 1) as f64
    }
}

/// A score for each of `entrants`, over a first heat and then up to `rounds`.
/// Before each later heat, `stays` is asked of each score, and is given the lowest MSE of all.
pub fn race(
    entrants: &[Settings],
    seed: u64,
    rounds: u32,
    stays: impl Fn(&Score, f64) -> bool + Sync,
    progress: &ProgressBar,
) -> Result<Vec<Score>> {
    let mut scores = vec![Score::default(); entrants.len()];
    let next_heat = |&done: &u32| (done < rounds).then(|| rounds.min(done.saturating_mul(2)));
    on_all_cores(|| {
        for heat in std::iter::successors(Some(FIRST_HEAT_ROUNDS), next_heat) {
            let lead_mse = scores.iter().map(Score::mse).fold(f64::INFINITY, f64::min);
            for (score, settings) in scores.iter_mut().zip(entrants) {
                if score.rounds() == 0 || stays(score, lead_mse) {
                    extend(score, settings, seed, heat)?;
                }
            }
            progress.inc(1);
        }
        Ok(scores)
    })
}

/// Simulates further rounds of the format of `settings`, until there are so many in all.
pub fn extend(score: &mut Score, settings: &Settings, seed: u64, rounds: u32) -> Result<()> {
    let mut settings = settings.clone();
    settings.histogram = false;
    settings.min_devices = None;
    // The frame is not to blame for devices that do not send.
    settings.unstated_devices = Some(settings.devices);
    let guess = settings.range.unwrap_or_default().span().powi(2) / (12 * settings.devices) as f64;
    // Rounds are independent, so any idle run may take the next.
    let idle = Mutex::new(Vec::new());
    let idle = || idle.lock().unwrap_or_else(PoisonError::into_inner);
    let simulate = |round: u32| {
        let run = idle().pop();
        let mut run = run.map_or_else(|| SymbolLevelRun::new(&settings, seed), Ok)?;
        let round = run.round(round)?;
        idle().push(run);
        let error = round.mse().unwrap_or(guess);
        let perfect_error = round.truth.map_or(0.0, |truth| truth.quantization_mse());
        Ok((error, perfect_error, round.status))
    };
    let further = (score.rounds() as u32..rounds).into_par_iter();
    let results: Result<Vec<_>> = further.with_max_len(1).map(simulate).collect();
    for (error, perfect_error, status) in results? {
        score.errors.push(error);
        score.perfect_errors += perfect_error;
        score.doubted += usize::from(status != Status::Ok);
    }
    Ok(())
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::Levels;

    /// Two devices on four antennas, with a short frame.
    pub fn small(snr_db: f64) -> Settings {
        let mut settings = Settings::default();
        settings.devices = 2;
        settings.antennas = 4;
        settings.snr_db = snr_db;
        settings.preamble_length = Some(4);
        settings.training_symbols = Some(12);
        settings
    }

    #[test]
    fn one_that_falls_behind_gets_no_more_rounds_and_heats_add_up_to_one_run() {
        let with_levels = |levels: usize| {
            let mut settings = small(30.0);
            settings.levels = Some(Levels::Fixed(levels));
            settings
        };
        let entrants = [2, 8].map(with_levels);
        let is_near = |score: &Score, lead_mse: f64| score.mse() < 2.0 * lead_mse;
        let scores = race(&entrants, 1, 24, is_near, &ProgressBar::hidden()).unwrap();
        assert_eq!([scores[0].rounds(), scores[1].rounds()], [8, 24]);
        let mut whole = Score::default();
        extend(&mut whole, &entrants[1], 1, 24).unwrap();
        assert_eq!(whole.errors, scores[1].errors);
    }
}
