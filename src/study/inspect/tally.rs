//! What an inspection keeps of the rounds.

use serde::Serialize;

use super::interference::InterferenceTally;
use super::reasons::Reasons;
use crate::{Histogram, Round, Status, Summary};

/// Rounds of each status that are kept in detail. The totals cover them all.
pub const MAX_KEPT: usize = 500;
/// Up to so many values each get a chart.
pub const MAX_CHARTED: usize = 8;
const MAX_SPREAD: usize = 300;
const MAX_LATEST_VALUES: usize = 48;

#[derive(Default, Serialize)]
pub struct RoundTally {
    #[serde(flatten)]
    pub summary: Summary,
    #[serde(skip)]
    pub reasons: Reasons,
    /// With only their first few means.
    #[serde(skip)]
    pub kept: Vec<Round>,
    #[serde(skip)]
    pub spread: Spread,
    #[serde(skip)]
    pub latest_answer: Option<LatestAnswer>,
    /// How often each level was sent, over all values of the `ok` rounds that have the first one's Q.
    #[serde(skip)]
    pub levels: Vec<u64>,
    #[serde(flatten)]
    pub interference: InterferenceTally,
}

impl RoundTally {
    pub fn add(&mut self, mut round: Round) {
        self.summary.add(&round);
        self.interference.add(&round);
        if let Some(reason) = &round.reason {
            self.reasons.add(reason);
        }
        let histogram = round
            .histogram
            .take()
            .filter(|_| round.status == Status::Ok);
        for counts in histogram.iter().flat_map(Histogram::counts) {
            if self.levels.is_empty() {
                self.levels.resize(counts.len(), 0);
            }
            if self.levels.len() == counts.len() {
                self.levels
                    .iter_mut()
                    .zip(counts)
                    .for_each(|(total, &count)| *total += u64::from(count));
            }
        }
        let Summary {
            ok, suspect, lost, ..
        } = self.summary;
        let alike = match round.status {
            Status::Ok => ok,
            Status::Suspect => suspect,
            Status::Lost => lost,
        };
        self.latest_answer = LatestAnswer::of(&round).or(self.latest_answer.take());
        let round = abridged(round, MAX_CHARTED);
        self.spread.add(&round);
        if alike <= MAX_KEPT {
            self.kept.push(round);
        }
    }
}

/// Evenly spaced rounds from the whole of a capture, however long it is.
#[derive(Default)]
pub struct Spread {
    pub rounds: Vec<Round>,
    seen: usize,
    halvings: u32,
}

impl Spread {
    pub fn step(&self) -> usize {
        1 << self.halvings
    }

    fn add(&mut self, round: &Round) {
        if self.seen.is_multiple_of(self.step()) {
            self.rounds.push(round.clone());
        }
        self.seen += 1;
        if self.rounds.len() > MAX_SPREAD {
            self.rounds = self.rounds.drain(..).step_by(2).collect();
            self.halvings += 1;
        }
    }
}

/// The last round that has means, with more of them than other rounds keep.
#[derive(Clone)]
pub struct LatestAnswer {
    pub round: Round,
    /// W: how many it had.
    pub dimension: usize,
}

impl LatestAnswer {
    pub fn of(round: &Round) -> Option<Self> {
        Some(Self {
            dimension: round.mean.as_ref()?.len(),
            round: abridged(round.clone(), MAX_LATEST_VALUES),
        })
    }
}

/// With only its first values, and nothing else that grows with W.
pub fn abridged(mut round: Round, values: usize) -> Round {
    round.histogram = None;
    round.shares = None;
    round.stages = None;
    let truths = round
        .truth
        .iter_mut()
        .flat_map(|truth| [&mut truth.mean, &mut truth.quantized_mean]);
    for own in truths.chain(&mut round.mean).chain(&mut round.std_error) {
        own.truncate(values);
        own.shrink_to_fit();
    }
    round
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_capture_is_covered_evenly_to_its_end() {
        let mut spread = Spread::default();
        (0..1000).for_each(|number| spread.add(&Round::lost(number, String::new())));
        let numbers = spread.rounds.iter().map(|round| round.round);
        assert!(spread.step() == 4 && numbers.eq((0..1000).step_by(4)));
    }
}
