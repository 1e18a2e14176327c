//! Reports the rounds that never arrived, so that every round gets exactly one line, in order.

use std::collections::HashSet;
use std::mem::Discriminant;

use super::advice;
use super::aggregator::Report;
use super::round::Round;
use crate::Result;
use crate::dsp::stage::Stage;
use crate::receiver::sync::array::fault::{Fault, Faults};
use crate::receiver::sync::events::Event;

/// A longer jump in the round numbers is a new run rather than so many lost rounds.
const MAX_GAP: usize = 10_000;
/// The same where the samples are known to be of one run: seven hours of rounds.
const MAX_GAP_IN_A_RUN: usize = 1_000_000;
const SILENCE: &str = "no uplink was heard: no device sent, or the SNR is too low; check that the devices run, and raise the gain";

pub struct RoundSequence {
    /// Unknown before the first frame of a capture that does not say where it starts.
    next_round: Option<u32>,
    /// The latest round whose time the sender of the beacons has declared over.
    closed: Option<u32>,
    max_gap: usize,
    trouble: Option<Trouble>,
    /// Those that the user has been told of. A dead one has no fault.
    named_antennas: HashSet<(usize, Option<Discriminant<Fault>>)>,
    corrected: Faults,
}

/// What went wrong since the last round that was heard.
struct Trouble {
    reason: String,
    /// Whether the user has been told, by a lost round or by the source.
    is_told: bool,
}

impl RoundSequence {
    pub fn new(first_round: Option<u32>) -> Self {
        Self {
            next_round: first_round,
            closed: None,
            max_gap: first_round.map_or(MAX_GAP, |_| MAX_GAP_IN_A_RUN),
            trouble: None,
            named_antennas: HashSet::new(),
            corrected: Faults::default(),
        }
    }

    fn report_missing_before(&mut self, round: u32, output: &mut Vec<Round>) {
        let missing = self.next_round.unwrap_or(round)..round;
        if missing.len() > self.max_gap {
            return tracing::warn!(
                "rounds {} to {} are missing, too many to list",
                missing.start,
                round - 1
            );
        }
        for round in missing {
            let reason = self
                .trouble
                .as_mut()
                .map_or(SILENCE, |Trouble { reason, is_told }| {
                    *is_told = true;
                    reason
                });
            output.push(Round::lost(round, reason.into()));
        }
    }

    /// Trouble that no round accounts for is still worth a word.
    fn forget_trouble(&mut self) {
        if let Some(trouble) = self.trouble.take().filter(|trouble| !trouble.is_told) {
            tracing::warn!("{}", trouble.reason);
        }
    }

    fn report(&mut self, round: Round, output: &mut Vec<Round>) {
        if self.closed.is_some_and(|closed| round.round <= closed) {
            return tracing::warn!(
                "a frame for round {} came after that was over, and is left out",
                round.round
            );
        }
        if self.next_round.is_some_and(|next| round.round < next) {
            tracing::warn!(
                "round {} comes again: the server restarted, or the devices did not start together",
                round.round
            );
        } else if self.next_round.is_none() && round.round > 0 {
            tracing::info!(
                "the capture starts at round {}: of earlier ones it holds no whole, readable frame",
                round.round
            );
        }
        self.report_missing_before(round.round, output);
        self.forget_trouble();
        self.next_round = Some(round.round.wrapping_add(1));
        output.push(round);
    }
}

impl Stage for RoundSequence {
    type Input = Report;
    type Output = Round;

    fn process(&mut self, report: Report, output: &mut Vec<Round>) -> Result<()> {
        match report {
            Report::Round(round) => self.report(*round, output),
            Report::DeadAntennas(antennas) => {
                for antenna in antennas.into_iter().filter(|&antenna| {
                    !self.corrected.is_left_out(antenna)
                        && self.named_antennas.insert((antenna, None))
                }) {
                    tracing::warn!("antenna {antenna} is dead, and is left out");
                }
            }
            Report::Event(Event::Cut { round, .. })
                if self.next_round == Some(round.wrapping_add(1)) => {}
            Report::Event(Event::Cut { round, reason }) => {
                self.report(Round::lost(round, reason), output)
            }
            Report::Antenna(antenna, fault, words) => {
                if self.named_antennas.insert((antenna, Some(fault.kind()))) {
                    tracing::warn!("{words}");
                }
            }
            Report::Event(Event::Antennas { corrected, .. }) => self.corrected = corrected,
            Report::Event(Event::Superseded) => {}
            Report::Event(Event::Unreadable(why)) => {
                self.trouble = Some(Trouble {
                    reason: advice::on_header(why),
                    is_told: false,
                })
            }
            // The source has said so already.
            Report::Event(Event::Gap(reason)) => {
                self.trouble = Some(Trouble {
                    reason,
                    is_told: true,
                })
            }
            Report::Event(Event::Closed(round)) => {
                self.closed = self.closed.max(Some(round));
                let next = *self.next_round.get_or_insert(round);
                self.report_missing_before(round.saturating_add(1), output);
                self.next_round = Some(next.max(round.saturating_add(1)));
            }
        }
        Ok(())
    }

    fn finish(&mut self, _output: &mut Vec<Round>) -> Result<()> {
        self.forget_trouble();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::waveform::header::Unreadable;

    fn heard(round: u32) -> Report {
        Report::Round(Box::new(Round::lost(round, "heard".into())))
    }

    fn assert_lines(first_round: Option<u32>, reports: Vec<Report>, expected: &[(u32, &str)]) {
        let rounds = RoundSequence::new(first_round)
            .process_to_end(reports)
            .unwrap();
        let lines = rounds
            .iter()
            .map(|round| (round.round, round.reason.as_deref().unwrap()));
        assert_eq!(Vec::from_iter(lines), expected);
    }

    #[test]
    fn missing_rounds_are_listed_from_the_first_that_is_known() {
        let reports = || vec![heard(1), heard(3)];
        let all = [(0, SILENCE), (1, "heard"), (2, SILENCE), (3, "heard")];
        assert_lines(Some(0), reports(), &all);
        assert_lines(None, reports(), &all[1..]);
    }

    #[test]
    fn trouble_explains_missing_rounds_only_until_the_next_is_heard() {
        let reports = vec![
            Report::Event(Event::Gap("overflow".into())),
            heard(2),
            Report::Event(Event::Unreadable(Unreadable::SwappedIq)),
            heard(4),
            heard(6),
        ];
        let swapped = advice::on_header(Unreadable::SwappedIq);
        let expected = [
            (0, "overflow"),
            (1, "overflow"),
            (2, "heard"),
            (3, &swapped),
            (4, "heard"),
            (5, SILENCE),
            (6, "heard"),
        ];
        assert_lines(Some(0), reports, &expected);
    }

    #[test]
    fn a_round_that_is_cut_or_closed_gets_one_line() {
        let cut = |round| {
            Report::Event(Event::Cut {
                round,
                reason: "cut".into(),
            })
        };
        let closed = |round| Report::Event(Event::Closed(round));
        let reports = vec![
            heard(0),
            cut(0),
            closed(0),
            cut(1),
            closed(2),
            closed(1),
            heard(1),
            heard(3),
        ];
        assert_lines(
            Some(0),
            reports,
            &[(0, "heard"), (1, "cut"), (2, SILENCE), (3, "heard")],
        );
    }

    #[test]
    fn a_long_jump_or_a_step_back_is_a_new_run_unless_the_run_is_known_to_be_one() {
        let far = MAX_GAP as u32 + 2;
        let reports = vec![heard(0), heard(far), heard(0), heard(1)];
        assert_lines(
            None,
            reports,
            &[(0, "heard"), (far, "heard"), (0, "heard"), (1, "heard")],
        );
        let rounds = RoundSequence::new(Some(0))
            .process_all(vec![heard(far)])
            .unwrap();
        assert!(rounds.iter().map(|round| round.round).eq(0..=far));
    }
}
