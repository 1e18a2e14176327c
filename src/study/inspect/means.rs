//! The means over time, as both pages show them: a chart for each value.

use super::charts::{self, of_status};
use super::html;
use super::tally::{LatestAnswer, MAX_CHARTED};
use crate::study::plot::{Chart, Scale, Style, Trace};
use crate::wording::OUTPUT;
use crate::{Result, Round, Status};

/// Of more values than that, only the first few do.
const CHARTED_OF_MANY: usize = 4;
const MAX_NAME_LETTERS: usize = 40;

/// The names of the values that get a chart. `known` are the user's own, of which any may be empty.
pub fn names(known: &[String], latest: Option<&LatestAnswer>) -> Vec<String> {
    let count = match latest.map_or(0, |latest| latest.dimension) {
        few @ ..=MAX_CHARTED => few,
        _ => CHARTED_OF_MANY,
    };
    let name = |index: usize| match known.get(index).map(|name| name.trim()) {
        None | Some("") => format!("value {index}"),
        Some(name) if name.chars().count() > MAX_NAME_LETTERS => {
            format!("{name:.MAX_NAME_LETTERS$}…")
        }
        Some(name) => name.into(),
    };
    (0..count).map(name).collect()
}

/// With its heading. Nothing until a round has an answer. `selection` says which `rounds` these are, if not all.
pub fn section(
    rounds: &[Round],
    names: &[String],
    latest: Option<&LatestAnswer>,
    selection: Option<String>,
) -> Result<String> {
    let Some(latest) = latest else {
        return Ok(String::new());
    };
    let has_more = names.len() < latest.dimension;
    let mut notes =
        vec!["Each point is the mean over the devices, ± two standard errors.".to_owned()];
    notes.extend(has_more.then(|| {
        format!(
            "These are the first {} of {} values. To get all, give {OUTPUT} to simulate, replay or serve.",
            names.len(),
            latest.dimension
        )
    }));
    notes.extend(selection);
    let charts = names
        .iter()
        .enumerate()
        .map(|(index, name)| over_time(rounds, index, name))
        .chain(has_more.then(|| charts::means(latest)));
    Ok(format!(
        "<h2>Means</h2>\n{}{}",
        html::note(&notes.join(" ")),
        html::charts(charts)?
    ))
}

fn over_time(rounds: &[Round], index: usize, name: &str) -> Chart {
    let answered = |status: Status, style: Style| {
        let mut trace = of_status(status, style, []);
        for round in rounds.iter().filter(|round| round.status == status) {
            let own = |values: &Option<Vec<f64>>| values.as_ref()?.get(index).copied();
            if let Some(mean) = own(&round.mean) {
                let margin = 2.0 * own(&round.std_error).unwrap_or(0.0);
                trace.points.push((round.round.into(), mean));
                trace.intervals.push((mean - margin, mean + margin));
            }
        }
        trace
    };
    let lost = rounds
        .iter()
        .filter(|round| round.status == Status::Lost)
        .map(|round| (round.round.into(), f64::NAN));
    let truths = rounds
        .iter()
        .filter_map(|round| Some((round.round.into(), *round.truth.as_ref()?.mean.get(index)?)));
    Chart {
        title: name.into(),
        x: Scale::linear("round"),
        y: Scale::linear("mean"),
        traces: vec![
            answered(Status::Ok, Style::LineAndPoints),
            answered(Status::Suspect, Style::Points),
            of_status(Status::Lost, Style::Events, lost),
            Trace::new("truth", Style::Reference, truths),
        ],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(number: u32, status: Status, dimension: usize) -> Round {
        let mut round = Round::lost(number, String::new());
        round.status = status;
        round.mean = Some(vec![0.5; dimension]);
        round
    }

    #[test]
    fn few_values_all_get_a_name_and_of_many_the_first() {
        let known = ["rh".into(), String::new(), "é".repeat(41)];
        let of = |dimension| {
            names(
                &known,
                LatestAnswer::of(&answer(0, Status::Ok, dimension)).as_ref(),
            )
        };
        assert_eq!(of(9), ["rh", "value 1", &("é".repeat(40) + "…"), "value 3"]);
        assert_eq!([1, 8].map(|dimension| of(dimension).len()), [1, 8]);
    }

    #[test]
    fn each_status_has_its_own_trace() {
        let rounds = [
            answer(0, Status::Suspect, 2),
            Round::lost(1, String::new()),
            answer(2, Status::Ok, 2),
            answer(3, Status::Ok, 1),
        ];
        let traces = over_time(&rounds, 1, "").traces;
        let numbers = |trace: &Trace| Vec::from_iter(trace.points.iter().map(|point| point.0));
        assert_eq!(
            Vec::from_iter(traces.iter().map(numbers)),
            [vec![2.0], vec![0.0], vec![1.0], vec![]]
        );
    }
}
