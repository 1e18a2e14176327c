//! The page from top to bottom: state, verdict, means, findings, and then the diagnostics.

use super::html::{self, escaped};
use super::tally::MAX_LATEST;
use super::verdict::Verdict;
use super::view::View;
use super::{charts, means};
use crate::{Result, Round};

const LISTED_ANTENNAS: usize = 64;

/// Every section is there even while it is empty, so that a live page can patch each in its place.
pub fn body(view: &View) -> Result<String> {
    // While it goes on the latest matters, and afterwards the whole.
    let tally = &view.rounds;
    let (drawn, selection) = if view.state.is_over() {
        (
            Vec::from_iter(tally.spread()),
            Vec::from_iter(tally.thinning()),
        )
    } else {
        let note = (tally.summary.rounds > MAX_LATEST)
            .then(|| format!("The last {MAX_LATEST} rounds are drawn."));
        (Vec::from_iter(tally.recent()), Vec::from_iter(note))
    };
    let sections = [
        ("", html::verdict(&Verdict::of(view))),
        ("Means", means::section(view, &drawn, selection)?),
        ("Findings", html::list(view.findings())),
        ("Warnings", html::list(view.warnings.clone())),
        (
            "Capture",
            String::from_iter(view.description.iter().map(|line| html::paragraph(line))),
        ),
        ("Signal", signal(view, &drawn)?),
        ("Rounds", rounds(view)),
    ];
    let section =
        |(heading, content): (&str, String)| match heading.is_empty() || content.is_empty() {
            true => format!("<section>{content}</section>\n"),
            false => format!("<section><h2>{heading}</h2>\n{content}</section>\n"),
        };
    Ok(format!(
        "{}<h1>{}</h1>\n{}",
        state(view),
        escaped(&view.title),
        String::from_iter(sections.map(section))
    ))
}

/// It stays in sight wherever the page is scrolled to.
fn state(view: &View) -> String {
    format!(
        "<p id=\"state\" role=\"status\" class=\"{}\" data-over=\"{}\"><strong>{}</strong> {}.</p>\n",
        view.state.colour(),
        view.state.is_over(),
        escaped(&view.state.sentence()),
        escaped(&view.rounds.summary.to_string())
    )
}

fn signal(view: &View, drawn: &[&Round]) -> Result<String> {
    let antennas = view.antennas();
    let heard = view.rounds.latest().rfind(|round| !round.heard.is_empty());
    Ok(format!(
        "{}<div class=\"columns\"><div>{}</div><div>{}</div></div>\n",
        html::charts(charts::all(view, drawn))?,
        html::antennas(
            &antennas[..antennas.len().min(LISTED_ANTENNAS)],
            view.sample_kind
        ),
        String::from_iter(heard.map(html::devices))
    ))
}

fn rounds(view: &View) -> String {
    let listed = Vec::from_iter(view.rounds.latest().rev());
    if listed.is_empty() {
        return String::new();
    }
    let mut note = "Each mean is given ± one standard error. Q is the number of levels that a value is rounded to.".to_owned();
    if listed.len() < view.rounds.summary.rounds {
        note += &format!(" The last {MAX_LATEST} rounds of each status are listed.");
    }
    html::note(&note) + &html::rounds(&listed, &means::charted_names(view))
}
