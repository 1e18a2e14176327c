//! Counts why rounds are not `ok`. Reasons that differ only in their figures are of one kind.

use std::ops::RangeInclusive;

const MAX_KINDS: usize = 24;
const MAX_STRETCHES: usize = 12;

#[derive(Clone, Default)]
pub struct Reasons(Vec<Kind>);

#[derive(Clone)]
pub struct Kind {
    /// That of its first round.
    reason: String,
    /// Whether other rounds gave other figures.
    varies: bool,
    pub count: usize,
    /// The first few runs of rounds that gave it.
    stretches: Vec<RangeInclusive<u32>>,
}

fn without_figures(reason: &str) -> String {
    reason.replace(
        |letter: char| letter.is_ascii_digit() || "+-.".contains(letter),
        "",
    )
}

impl Kind {
    pub fn covers(&self, reason: &str) -> bool {
        without_figures(&self.reason) == without_figures(reason)
    }

    /// The reason, and whose figures it has if they are not every round's.
    pub fn example(&self) -> String {
        match self.varies {
            true => format!(
                "{} (the figures are round {}'s)",
                self.reason,
                self.stretches[0].start()
            ),
            false => self.reason.clone(),
        }
    }

    /// For a run of so many `rounds`.
    pub fn sentence(&self, rounds: usize) -> String {
        let words = |stretch: &RangeInclusive<u32>| match (stretch.start(), stretch.end()) {
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first}–{last}"),
        };
        let mut listed = Vec::from_iter(self.stretches.iter().map(words));
        let told: usize = self.stretches.iter().map(|own| own.clone().count()).sum();
        listed.extend((told < self.count).then(|| "…".into()));
        format!(
            "{} of {rounds} rounds ({}): {}.",
            self.count,
            listed.join(", "),
            self.example()
        )
    }

    fn add(&mut self, round: u32, reason: &str) {
        self.count += 1;
        self.varies |= reason != self.reason;
        let has_room = self.stretches.len() < MAX_STRETCHES;
        match self.stretches.last_mut() {
            Some(last) if last.end().checked_add(1) == Some(round) => *last = *last.start()..=round,
            _ if has_room => self.stretches.push(round..=round),
            _ => {}
        }
    }
}

impl Reasons {
    pub fn add(&mut self, round: u32, reason: &str) {
        if self.0.len() < MAX_KINDS && !self.0.iter().any(|kind| kind.covers(reason)) {
            self.0.push(Kind {
                reason: reason.into(),
                varies: false,
                count: 0,
                stretches: Vec::new(),
            });
        }
        if let Some(kind) = self.0.iter_mut().find(|kind| kind.covers(reason)) {
            kind.add(round, reason);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Kind> {
        self.0.iter()
    }

    /// The commonest, and of equals the first.
    pub fn main(&self) -> Option<&Kind> {
        self.0.iter().rev().max_by_key(|kind| kind.count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kind_lists_its_rounds_and_says_whose_figures_it_quotes() {
        let mut reasons = Reasons::default();
        for (round, reason) in [
            (2, "a gap"),
            (3, "3 dB"),
            (4, "-1.5 dB"),
            (5, "3 dB"),
            (9, "3 dB"),
        ] {
            reasons.add(round, reason);
        }
        assert_eq!(
            Vec::from_iter(reasons.iter().map(|kind| kind.sentence(10))),
            [
                "1 of 10 rounds (2): a gap.",
                "4 of 10 rounds (3–5, 9): 3 dB (the figures are round 3's)."
            ]
        );
    }
}
