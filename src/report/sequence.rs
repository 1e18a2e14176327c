//! Reports the rounds that never arrived, so that every round gets exactly one line, in order.

use std::collections::BTreeSet;

use super::advice;
use super::aggregator::Report;
use super::round::Round;
use crate::Result;
use crate::base::stage::Stage;
use crate::phy::events::Event;

/// A longer jump in the round numbers is a new run rather than so many lost rounds.
const MAX_GAP: usize = 10_000;
/// The same where the samples are known to be of one run: seven hours of rounds.
const MAX_GAP_IN_A_RUN: usize = 1_000_000;

pub struct RoundSequence {
    /// Unknown before the first frame of a capture that does not say where it starts.
    next_round: Option<u32>,
    longest_gap: usize,
    /// What went wrong since the last round that was heard, and whether a lost round has said so.
    trouble: Option<(String, bool)>,
    dead_antennas: BTreeSet<usize>,
}

impl RoundSequence {
    pub fn new(first_round: Option<u32>) -> Self {
        Self {
            next_round: first_round,
            longest_gap: first_round.map_or(MAX_GAP, |_| MAX_GAP_IN_A_RUN),
            trouble: None,
            dead_antennas: BTreeSet::new(),
        }
    }

    fn report_missing_before(&mut self, round: u32, output: &mut Vec<Round>) {
        let missing = self.next_round.unwrap_or(round)..round;
        if missing.len() > self.longest_gap {
            return tracing::warn!(
                "rounds {} to {} are missing, too many to list",
                missing.start,
                round - 1
            );
        }
        for round in missing {
            let reason = self.trouble.as_mut().map_or(
                "no uplink was heard: no device sent, or the SNR is too low",
                |(reason, told)| {
                    *told = true;
                    reason
                },
            );
            output.push(Round::lost(round, reason.into()));
        }
    }

    /// Trouble that no round accounts for is still worth a word.
    fn forget_trouble(&mut self) {
        if let Some((reason, false)) = self.trouble.take() {
            tracing::warn!("{reason}");
        }
    }

    fn report(&mut self, round: Round, output: &mut Vec<Round>) {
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
                for antenna in antennas
                    .into_iter()
                    .filter(|&antenna| self.dead_antennas.insert(antenna))
                {
                    tracing::warn!("antenna {antenna} is dead, and is left out");
                }
            }
            Report::Event(Event::Cut { round, .. })
                if self.next_round == Some(round.wrapping_add(1)) => {}
            Report::Event(Event::Cut { round, reason }) => {
                self.report(Round::lost(round, reason), output)
            }
            Report::Event(Event::Superseded) => {}
            Report::Event(Event::Unreadable(why)) => {
                self.trouble = Some((advice::on_header(why).into(), false))
            }
            // The source has said so already.
            Report::Event(Event::Gap(reason)) => self.trouble = Some((reason, true)),
            Report::Event(Event::Closed(round)) => {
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
