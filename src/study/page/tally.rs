//! What a view keeps of the rounds. Each status has room of its own, so that many `ok` rounds push out no other.

use std::collections::VecDeque;

use super::interference::InterferenceTally;
use super::means::{MAX_CHARTED, MAX_NAMED};
use super::reasons::Reasons;
use crate::waveform::overload::Overload;
use crate::{Histogram, Round, Status, Summary};

/// The latest rounds of each status that are kept. The totals cover them all.
pub const MAX_LATEST: usize = 100;
const MAX_SPREAD: usize = 200;

#[derive(Clone, Default)]
pub struct RoundTally {
    pub summary: Summary,
    pub reasons: Reasons,
    /// In the order of [`Status`].
    by_status: [Kept; 3],
    pub latest_answer: Option<LatestAnswer>,
    /// How often each level was sent, over all values of the `ok` rounds that have the first one's Q.
    pub levels: Vec<u64>,
    pub interference: InterferenceTally,
    /// That of simulated devices, over the whole run.
    overload: Overload,
}

/// Rounds with only their first few means, each with its place in the run. Round numbers may start again.
#[derive(Clone, Default)]
struct Kept {
    latest: VecDeque<(usize, Round)>,
    /// Evenly spaced over the whole run, however long it is.
    spread: Vec<(usize, Round)>,
    seen: usize,
    halvings: u32,
}

impl Kept {
    fn add(&mut self, placed: (usize, Round)) {
        if self.seen.is_multiple_of(1 << self.halvings) {
            self.spread.push(placed.clone());
        }
        self.seen += 1;
        if self.spread.len() > MAX_SPREAD {
            self.spread = self.spread.drain(..).step_by(2).collect();
            self.halvings += 1;
        }
        if self.latest.len() == MAX_LATEST {
            self.latest.pop_front();
        }
        self.latest.push_back(placed);
    }
}

fn in_order<'a>(
    placed: impl Iterator<Item = &'a (usize, Round)>,
) -> impl DoubleEndedIterator<Item = &'a Round> {
    let mut placed = Vec::from_iter(placed);
    placed.sort_by_key(|(place, _)| place);
    placed.into_iter().map(|(_, round)| round)
}

impl RoundTally {
    pub fn add(&mut self, round: &Round) {
        self.summary.add(round);
        self.summary.air = round.air.clone().or(self.summary.air.take());
        self.interference.add(round);
        self.overload.count(&round.overload);
        if let Some(reason) = &round.reason {
            self.reasons.add(round.round, reason);
        }
        let histogram = round
            .histogram
            .as_ref()
            .filter(|_| round.status == Status::Ok);
        for counts in histogram.into_iter().flat_map(Histogram::counts) {
            if self.levels.is_empty() {
                self.levels.resize(counts.len(), 0);
            }
            if self.levels.len() == counts.len() {
                let totals = self.levels.iter_mut().zip(counts);
                totals.for_each(|(total, &count)| *total += u64::from(count));
            }
        }
        let dimension = round.mean.as_ref().map(Vec::len);
        let round = abridged(round.clone(), MAX_NAMED);
        if let Some(dimension) = dimension {
            self.latest_answer = Some(LatestAnswer {
                round: round.clone(),
                dimension,
            });
        }
        self.by_status[round.status as usize]
            .add((self.summary.rounds, abridged(round, MAX_CHARTED)));
    }

    /// The latest of each status.
    pub fn latest(&self) -> impl DoubleEndedIterator<Item = &Round> {
        in_order(self.by_status.iter().flat_map(|kept| &kept.latest))
    }

    /// The last rounds, with none left out between them.
    pub fn recent(&self) -> impl Iterator<Item = &Round> {
        let older = self.latest().count().saturating_sub(MAX_LATEST);
        self.latest().skip(older)
    }

    /// From the whole run. A status that has too many is thinned.
    pub fn spread(&self) -> impl Iterator<Item = &Round> {
        in_order(self.by_status.iter().flat_map(|kept| &kept.spread))
    }

    /// How [`Self::spread`] is thinned, if it is.
    pub fn thinning(&self) -> impl Iterator<Item = String> {
        let statuses = [Status::Ok, Status::Suspect, Status::Lost]
            .into_iter()
            .zip(&self.by_status);
        let thinned = statuses.filter(|(_, kept)| kept.halvings > 0);
        thinned.map(|(status, kept)| {
            format!(
                "Of the {status} rounds, one in {} is drawn.",
                1u64 << kept.halvings
            )
        })
    }

    pub fn overload_advice(&self) -> Option<String> {
        (self.overload.clamped > 0)
            .then(|| format!("Over the whole run, {}.", self.overload.advice()))
    }
}

/// The last round that has means, with more of them than other rounds keep.
#[derive(Clone)]
pub struct LatestAnswer {
    pub round: Round,
    /// W: how many it had.
    pub dimension: usize,
}

/// With only its first values, and nothing else that grows with W.
fn abridged(mut round: Round, values: usize) -> Round {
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
    fn a_long_run_is_covered_evenly_and_keeps_its_few_lost_rounds() {
        let mut tally = RoundTally::default();
        for number in 0..1003 {
            let mut round = Round::lost(number, String::new());
            if ![1, 2, 501].contains(&number) {
                round.status = Status::Ok;
            }
            tally.add(&round);
        }
        let is_lost = |round: &&Round| round.status == Status::Lost;
        let number = |round: &Round| round.round;
        assert!(tally.spread().filter(is_lost).map(number).eq([1, 2, 501]));
        assert!(
            tally
                .latest()
                .map(number)
                .eq([1, 2, 501].into_iter().chain(903..1003))
        );
        assert!(tally.recent().map(number).eq(903..1003));
        assert_eq!(
            (tally.spread().count(), tally.spread().last().map(number)),
            (128, Some(995))
        );
        assert!(
            tally
                .thinning()
                .eq(["Of the ok rounds, one in 8 is drawn."])
        );
    }
}
