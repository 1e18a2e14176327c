//! The means over time: a chart for each value.

use super::charts::{self, of_status};
use super::html;
use super::view::View;
use crate::study::plot::{Chart, Scale, Style, Trace};
use crate::wording::OUTPUT;
use crate::{Result, Round, Status};

/// Up to so many values each get a chart.
pub const MAX_CHARTED: usize = 12;
/// Of more than that which have no names, only the first few do.
const CHARTED_OF_MANY: usize = 4;
/// So many are listed by their names, with their latest means.
pub const MAX_NAMED: usize = 1000;
/// A longer name loses its middle, since names tend to differ at their ends.
const MAX_NAME_LETTERS: usize = 160;

fn dimension(view: &View) -> usize {
    view.rounds
        .latest_answer
        .as_ref()
        .map_or(0, |latest| latest.dimension)
}

fn name(view: &View, index: usize) -> String {
    let letters = Vec::from_iter(
        view.names
            .get(index)
            .into_iter()
            .flat_map(|name| name.trim().chars()),
    );
    let half = MAX_NAME_LETTERS / 2;
    match letters.len() {
        0 => format!("value {index}"),
        1..=MAX_NAME_LETTERS => String::from_iter(letters),
        length => String::from_iter([&letters[..half], &['…'], &letters[length - half..]].concat()),
    }
}

pub fn charted_names(view: &View) -> Vec<String> {
    let count = match dimension(view) {
        few @ ..=MAX_CHARTED => few,
        _ if view.names.is_empty() => CHARTED_OF_MANY,
        _ => MAX_CHARTED,
    };
    (0..count).map(|index| name(view, index)).collect()
}

/// Nothing until a round has an answer. `selection` says which `rounds` these are, if not all.
pub fn section(view: &View, rounds: &[&Round], selection: Vec<String>) -> Result<String> {
    let Some(latest) = &view.rounds.latest_answer else {
        return Ok(String::new());
    };
    let names = charted_names(view);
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
        .map(|(index, name)| over_time(rounds, index, name));
    let is_listed = has_more && !view.names.is_empty();
    let all = (has_more && !is_listed).then(|| charts::means(latest));
    let mut section = html::note(&notes.join(" ")) + &html::charts(charts.chain(all))?;
    if is_listed {
        let all_names =
            Vec::from_iter((0..latest.dimension.min(MAX_NAMED)).map(|index| name(view, index)));
        section += &html::means(&latest.round, &all_names);
    }
    Ok(section)
}

fn over_time(rounds: &[&Round], index: usize, name: &str) -> Chart {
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
    fn few_values_all_get_a_chart_and_a_long_name_keeps_both_ends() {
        let of = |names: &[String], dimension| {
            let mut view = View {
                names: names.into(),
                ..View::default()
            };
            view.rounds.add(&answer(0, Status::Ok, dimension));
            charted_names(&view)
        };
        let known = ["rh".into(), String::new(), "é".repeat(200) + "1"];
        let long = format!("{}…{}1", "é".repeat(80), "é".repeat(79));
        assert_eq!(of(&known, 4), ["rh", "value 1", &long, "value 3"]);
        assert_eq!(
            [1, 12, 13].map(|dimension| of(&[], dimension).len()),
            [1, 12, 4]
        );
        assert_eq!(of(&known, 13).len(), 12);
    }

    #[test]
    fn each_status_has_its_own_trace() {
        let rounds = [
            answer(0, Status::Suspect, 2),
            Round::lost(1, String::new()),
            answer(2, Status::Ok, 2),
            answer(3, Status::Ok, 1),
        ];
        let traces = over_time(&rounds.each_ref(), 1, "").traces;
        let numbers = |trace: &Trace| Vec::from_iter(trace.points.iter().map(|point| point.0));
        assert_eq!(
            Vec::from_iter(traces.iter().map(numbers)),
            [vec![2.0], vec![0.0], vec![1.0], vec![]]
        );
    }
}
