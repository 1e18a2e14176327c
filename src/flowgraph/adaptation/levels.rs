//! Chooses Q by racing the candidates against each other.

use super::race::{FIRST_HEAT_ROUNDS, Score, race};
use crate::progress;
use crate::{Levels, Result, Settings};

/// The paper's candidates.
pub const CANDIDATES: [usize; 8] = [2, 4, 8, 16, 32, 64, 128, 256];
/// A candidate stays in the race while it may be within this of the leader.
const RACING_MARGIN: f64 = 1.6;

#[derive(Debug, Clone)]
pub struct Candidate {
    pub levels: usize,
    pub score: Score,
}

pub fn best(candidates: &[Candidate]) -> usize {
    candidates
        .iter()
        .min_by(|a, b| a.score.mse().total_cmp(&b.score.mse()))
        .map_or(CANDIDATES[0], |best| best.levels)
}

/// Those that fit the other settings, each with its score over up to `max_rounds`.
/// Rare errors decide the MSE at large Q, so a leader has to keep its lead through every heat.
pub fn calibrate(settings: &Settings, seed: u64, max_rounds: u32) -> Result<Vec<Candidate>> {
    let mut settings = settings.clone();
    settings.dimension = None;
    settings.weighted = false;
    let fits = |&levels: &usize| settings.link().format_with(levels).is_ok();
    let fitting: Vec<usize> = CANDIDATES.into_iter().filter(fits).collect();
    let entrant = |&levels: &usize| {
        let mut entrant = settings.clone();
        entrant.levels = Some(Levels::Fixed(levels));
        entrant
    };
    let entrants: Vec<Settings> = fitting.iter().map(entrant).collect();
    let doublings = (max_rounds / FIRST_HEAT_ROUNDS).max(1).ilog2();
    let title = format!("calibrating Q at {} dB", settings.snr_db);
    let bar = progress::bar(title, Some(u64::from(doublings + 1)));
    let stays = |score: &Score, lead_mse: f64| score.hopeful_mse() <= RACING_MARGIN * lead_mse;
    let scores = race(&entrants, seed, FIRST_HEAT_ROUNDS << doublings, stays, &bar)?;
    let candidate = |(levels, score)| Candidate { levels, score };
    Ok(fitting.into_iter().zip(scores).map(candidate).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Codewords;
    use crate::flowgraph::adaptation::race::tests::small;

    #[test]
    fn more_noise_means_fewer_levels_and_only_those_that_fit_are_tried() {
        let chosen = |settings: &Settings| best(&calibrate(settings, 1, 8).unwrap());
        assert!(4 * chosen(&small(0.0)) <= chosen(&small(30.0)));
        let mut dft = small(30.0);
        dft.codewords = Some(Codewords::Dft);
        let tried = calibrate(&dft, 1, 8).unwrap();
        assert_eq!(Vec::from_iter(tried.iter().map(|own| own.levels)), [2, 4]);
    }
}
