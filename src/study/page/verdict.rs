//! Says in plain words how many rounds can be trusted, and why the others cannot.

use super::reasons::Reasons;
use super::view::View;
use crate::{Status, Summary};

pub struct Verdict {
    /// It gives the colour: `Ok` if all rounds are, and `Lost` if none has an answer.
    pub status: Status,
    pub headline: String,
    pub details: Vec<String>,
}

impl Verdict {
    pub fn of(view: &View) -> Self {
        let rounds = &view.rounds;
        let mut verdict = Self::new(&rounds.summary, &rounds.reasons);
        if view.state.is_partial() && rounds.summary.rounds > 0 {
            verdict.headline = format!(
                "Partial: {}",
                verdict
                    .headline
                    .to_lowercase()
                    .replace(" can", " so far can")
            );
        } else if rounds.summary.rounds == 0 && !view.state.is_over() {
            (verdict.status, verdict.headline) =
                (Status::Suspect, "Waiting for the first round.".into());
        }
        // What is right so far says nothing of what did not come.
        if verdict.status == Status::Ok && !view.state.colour().is_empty() {
            verdict.status = Status::Suspect;
        }
        let is_main = |reason: &str| {
            rounds
                .reasons
                .main()
                .is_some_and(|kind| kind.covers(reason))
        };
        verdict
            .details
            .extend(rounds.latest().rev().find_map(|round| {
                let reason = round.reason.as_ref().filter(|reason| !is_main(reason))?;
                Some(format!(
                    "Round {} is {}: {reason}.",
                    round.round, round.status
                ))
            }));
        verdict.details.extend(rounds.overload_advice());
        verdict.details.extend(view.why_no_round());
        verdict.details.extend(view.faults());
        verdict
    }

    fn new(summary: &Summary, reasons: &Reasons) -> Self {
        let Summary {
            rounds,
            ok,
            suspect,
            lost,
            ..
        } = *summary;
        let status = if lost == rounds {
            Status::Lost
        } else if ok == rounds {
            Status::Ok
        } else {
            Status::Suspect
        };
        let headline = match (ok, rounds) {
            (_, 0) => "There is no result.".into(),
            (0, 1) => "The only round cannot be trusted.".into(),
            (_, 1) => "The only round can be trusted.".into(),
            (0, _) => format!("None of the {rounds} rounds can be trusted."),
            _ if ok == rounds => format!("All {rounds} rounds can be trusted."),
            _ => format!("{ok} of {rounds} rounds can be trusted."),
        };
        let others = [
            (suspect, "suspect, with means that may be wrong"),
            (lost, "lost, with no means"),
        ];
        let others: Vec<String> = others
            .into_iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, what)| {
                format!("{count} {} {what}.", if count == 1 { "is" } else { "are" })
            })
            .collect();
        let mut details = Vec::from_iter((!others.is_empty()).then(|| others.join(" ")));
        details.extend(reasons.main().map(|kind| {
            let (reason, count) = (kind.example(), kind.count);
            if count == suspect + lost {
                format!("The reason: {reason}.")
            } else {
                format!("The main reason, in {count} of them: {reason}.")
            }
        }));
        Self {
            status,
            headline,
            details,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(ok: usize, suspect: usize, lost: usize, given: &[&str]) -> Verdict {
        let mut summary = Summary::default();
        summary.rounds = ok + suspect + lost;
        summary.ok = ok;
        summary.suspect = suspect;
        summary.lost = lost;
        let mut reasons = Reasons::default();
        (0..)
            .zip(given)
            .for_each(|(round, reason)| reasons.add(round, reason));
        Verdict::new(&summary, &reasons)
    }

    #[test]
    fn the_headline_counts_the_rounds_that_are_ok() {
        for (ok, suspect, lost, status, headline) in [
            (0, 0, 0, Status::Lost, "There is no result."),
            (1, 0, 0, Status::Ok, "The only round can be trusted."),
            (0, 0, 1, Status::Lost, "The only round cannot be trusted."),
            (3, 0, 0, Status::Ok, "All 3 rounds can be trusted."),
            (2, 0, 1, Status::Suspect, "2 of 3 rounds can be trusted."),
            (
                0,
                2,
                1,
                Status::Suspect,
                "None of the 3 rounds can be trusted.",
            ),
        ] {
            let verdict = verdict(ok, suspect, lost, &[]);
            assert_eq!((verdict.status, &*verdict.headline), (status, headline));
        }
    }

    #[test]
    fn the_main_reason_is_the_commonest_kind() {
        let given = ["a gap", "low SNR: 3 dB", "low SNR: -1 dB"];
        assert_eq!(
            verdict(5, 2, 1, &given).details,
            [
                "2 are suspect, with means that may be wrong. 1 is lost, with no means.",
                "The main reason, in 2 of them: low SNR: 3 dB (the figures are round 1's)."
            ]
        );
    }
}
