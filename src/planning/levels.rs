//! Chooses Q by simulating the candidates.

use rayon::prelude::*;

use crate::base::progress;
use crate::chain::symbol_level::DirectRun;
use crate::settings::Levels;
use crate::{Result, Round, Settings, Status};

/// The paper's candidates.
pub const CANDIDATES: [usize; 8] = [2, 4, 8, 16, 32, 64, 128, 256];
/// Fixed, so that a server and `plan` agree, and so that one seed gives one run.
pub const SERVER_SEED: u64 = 0x0ca1_1b8a;
/// Rounds that a close race may take.
pub const SERVER_EFFORT: u32 = 512;
const JOB_ROUNDS: u32 = 4;
/// Rounds in every candidate's first heat.
pub const BATCH: u32 = 8;
/// A candidate stays in the race while it may be within this of the leader.
const RACING_MARGIN: f64 = 1.6;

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

/// Runs heats of doubling length, up to `max_rounds`, among the candidates still in the race.
/// Rare errors decide the MSE at large Q, so a leader has to keep its lead through every heat.
pub fn calibrate(settings: &Settings, seed: u64, max_rounds: u32) -> Result<Vec<Candidate>> {
    let mut settings = settings.clone();
    settings.dimension = None;
    settings.weighted = false;
    let fits = |&levels: &usize| settings.link().format_with(levels).is_ok();
    let mut candidates: Vec<Candidate> = CANDIDATES
        .into_iter()
        .filter(fits)
        .map(|levels| Candidate {
            levels,
            score: Score::default(),
        })
        .collect();
    let bar = progress::bar(
        format!("calibrating Q at {} dB", settings.snr_db),
        Some(u64::from((max_rounds / BATCH).max(1).ilog2() + 1)),
    );
    for rounds in std::iter::successors(Some(BATCH), |rounds| Some(2 * rounds))
        .take_while(|&rounds| rounds <= max_rounds.max(BATCH))
    {
        let lead = candidates
            .iter()
            .map(|candidate| candidate.score.mse())
            .fold(f64::INFINITY, f64::min);
        for Candidate { levels, score } in &mut candidates {
            if score.rounds() == 0 || score.hopeful_mse() <= RACING_MARGIN * lead {
                settings.levels = Some(Levels::Fixed(*levels));
                extend(score, &settings, seed, rounds)?;
            }
        }
        bar.inc(1);
    }
    Ok(candidates)
}

/// In the pool that it is called from, or else in a new one. Rayon's global pool has no threads in a forked child.
fn on_all_cores<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    if rayon::current_thread_index().is_some() {
        return work();
    }
    rayon::ThreadPoolBuilder::new()
        .build()
        .map_err(|cause| crate::Error::failure(format!("could not start a thread: {cause}")))?
        .install(work)
}

/// Simulates further rounds of the format of `settings`, until there are so many in all.
pub fn extend(score: &mut Score, settings: &Settings, seed: u64, rounds: u32) -> Result<()> {
    let mut settings = settings.clone();
    settings.histogram = false;
    settings.min_devices = None;
    let guess = settings.range.unwrap_or_default().span().powi(2) / (12 * settings.devices) as f64;
    let job = |first: u32| {
        let mut run = DirectRun::new(&settings, seed)?;
        let summarize = |round: Round| {
            (
                round.mse().unwrap_or(guess),
                round.truth.map_or(0.0, |truth| truth.quantization_mse()),
                round.status,
            )
        };
        (first..first + JOB_ROUNDS)
            .map(|round| run.round(round).map(summarize))
            .collect::<Result<Vec<_>>>()
    };
    let firsts: Vec<u32> = (score.rounds() as u32..rounds)
        .step_by(JOB_ROUNDS as usize)
        .collect();
    let jobs = || firsts.into_par_iter().map(job).collect::<Result<Vec<_>>>();
    for (error, perfect_error, status) in on_all_cores(jobs)?.concat() {
        score.errors.push(error);
        score.perfect_errors += perfect_error;
        score.doubted += usize::from(status != Status::Ok);
    }
    Ok(())
}
