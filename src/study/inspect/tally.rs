//! What an inspection keeps of the rounds.

use serde::Serialize;

use super::interference::InterferenceTally;
use crate::{Histogram, Round, Status, Summary};

/// Rounds of each status that are kept in detail. The totals cover them all.
pub const MAX_KEPT: usize = 500;
const MAX_REASONS: usize = 12;
const KEPT_VALUES: usize = 4;

#[derive(Default, Serialize)]
pub struct RoundTally {
    #[serde(flatten)]
    pub summary: Summary,
    /// The first reason of each kind, and how many rounds gave that kind.
    #[serde(skip)]
    pub reasons: Vec<(String, usize)>,
    /// With only their first few means.
    #[serde(skip)]
    pub kept: Vec<Round>,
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
            let kind = |reason: &str| {
                reason.replace(|letter: char| letter.is_ascii_digit() || letter == '-', "")
            };
            match self
                .reasons
                .iter()
                .position(|(held, _)| kind(held) == kind(reason))
            {
                Some(index) => self.reasons[index].1 += 1,
                None if self.reasons.len() < MAX_REASONS => self.reasons.push((reason.clone(), 1)),
                None => {}
            }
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
        if alike <= MAX_KEPT {
            self.kept.push(abridged(round, KEPT_VALUES));
        }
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
