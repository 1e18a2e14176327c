//! The live page: a shell that is loaded once, and a body that its script fetches again and again.

use super::monitor::View;
use crate::study::inspect::{Verdict, advise_on_antennas, charts, html, means};
use crate::{Result, Round, Status};

const LISTED_ROUNDS: usize = 12;
const LISTED_ANTENNAS: usize = 64;

/// Whatever the body holds, it can neither run nor load anything.
pub const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'self'; connect-src 'self'; frame-ancestors 'none'";

pub const SCRIPT: &str = r#"function show(body) {
  const tables = () => [...document.querySelectorAll(".scrolls")];
  const places = tables().map(table => table.scrollLeft);
  document.getElementById("view").innerHTML = body;
  tables().forEach((table, index) => table.scrollLeft = places[index] ?? 0);
}
async function refresh() {
  let isGone = false;
  try {
    const reply = await fetch("view");
    if (reply.ok) show(await reply.text());
  } catch {
    isGone = true;
  }
  document.getElementById("gone").hidden = !isGone;
  setTimeout(refresh, 500);
}
refresh();
"#;

pub fn shell(title: &str, body: &str) -> String {
    format!(
        "{}<p id=\"gone\" class=\"lost\" hidden>aircomp no longer answers. This is its last state.</p>\n\
         <div id=\"view\">{body}</div>\n<script src=\"live.js\"></script></body></html>\n",
        html::opening(title, "")
    )
}

/// `faults` are those of the antennas.
fn verdict(view: &View, faults: Vec<String>) -> Verdict {
    let mut verdict = Verdict::new(&view.summary, &view.reasons);
    if view.summary.rounds == 0 && view.has_ended {
        verdict
            .details
            .push("No round was found. `aircomp inspect` shows what a capture holds.".into());
    } else if view.summary.rounds == 0 {
        verdict.status = Status::Suspect;
        verdict.headline = "Waiting for the first round.".into();
    }
    let mut latest = view.recent.iter().rev().take(LISTED_ROUNDS);
    verdict.details.extend(latest.find_map(|round| {
        let reason = round.reason.as_ref()?;
        (!view.reasons.is_main(reason))
            .then(|| format!("Round {} is {}: {reason}.", round.round, round.status))
    }));
    if view.clamped > 0 {
        verdict.details.push(format!(
            "{} of the devices' values were clamped to the range. The error bars allow for that.",
            view.clamped
        ));
    }
    verdict.details.extend(faults);
    let state = if view.has_ended {
        "The run has ended"
    } else {
        "Running"
    };
    verdict.details.push(format!("{state}. {}.", view.summary));
    verdict
}

pub fn body(view: &View) -> Result<String> {
    let recent: Vec<Round> = view.recent.iter().cloned().collect();
    let antennas = view
        .survey
        .as_ref()
        .map(|survey| survey.antennas())
        .unwrap_or_default();
    let mut page = html::verdict(&verdict(view, advise_on_antennas(&antennas)));

    let latest = view.latest_answer.as_ref();
    let names = means::names(&view.names, latest);
    let selection = (recent.len() < view.summary.rounds)
        .then(|| format!("The last {} rounds are drawn.", recent.len()));
    page += &means::section(&recent, &names, latest, selection)?;

    let kind = view.sample_kind;
    let spectrum = view
        .survey
        .iter()
        .map(|survey| charts::spectrum(survey, view.sample_rate_hz, kind));
    let charts = spectrum
        .chain([
            charts::antenna_levels(&antennas, kind),
            charts::snrs(&recent),
        ])
        .chain(charts::devices(
            &recent[recent.len().saturating_sub(LISTED_ROUNDS)..],
        ));
    page += "<h2>Signal</h2>\n";
    page += &html::charts(charts)?;
    page += "<div class=\"columns\"><div>";
    page += &html::antennas(&antennas[..antennas.len().min(LISTED_ANTENNAS)], kind);
    page += "</div><div>";
    page.extend(latest.map(|latest| html::devices(&latest.round)));
    page += "</div></div>\n";
    if !recent.is_empty() {
        page += "<h2>Latest rounds</h2>\n";
        page += &html::rounds(recent.iter().rev().take(LISTED_ROUNDS), &names);
    }
    Ok(page)
}
