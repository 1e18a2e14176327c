//! The live page: a frame that is loaded once, and a body that its script fetches again and again.

use super::monitor::View;
use crate::study::inspect::{advise_on_antennas, charts, html};
use crate::{Result, Round};

const LISTED_ROUNDS: usize = 12;
const LISTED_ANTENNAS: usize = 64;

/// Whatever the body holds, it can neither run nor load anything.
pub const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'self'; connect-src 'self'; frame-ancestors 'none'";

pub const SCRIPT: &str = r#"async function refresh() {
  let isGone = false;
  try {
    const reply = await fetch("view");
    if (reply.ok) document.getElementById("view").innerHTML = await reply.text();
  } catch {
    isGone = true;
  }
  document.getElementById("gone").hidden = !isGone;
  setTimeout(refresh, 500);
}
refresh();
"#;

pub fn frame(title: &str, body: &str) -> String {
    format!(
        "{}<p id=\"gone\" class=\"lost\" hidden>aircomp no longer answers. This is its last state.</p>\n\
         <div id=\"view\">{body}</div>\n<script src=\"live.js\"></script></body></html>\n",
        html::opening(title, "")
    )
}

pub fn body(view: &View) -> Result<String> {
    let recent: Vec<Round> = view.recent.iter().cloned().collect();
    let antennas = view
        .survey
        .as_ref()
        .map(|survey| survey.antennas())
        .unwrap_or_default();
    let state = if view.has_ended {
        "The run has ended"
    } else {
        "Running"
    };
    let mut page = html::paragraph(&format!("{state}. {}.", view.summary));
    let trouble = recent.iter().rev().take(LISTED_ROUNDS).find_map(|round| {
        Some(format!(
            "Round {} is {}: {}.",
            round.round,
            round.status,
            round.reason.as_ref()?
        ))
    });
    page += &html::list(advise_on_antennas(&antennas).into_iter().chain(trouble));
    let spectrum = view
        .survey
        .iter()
        .map(|survey| charts::spectrum(survey, view.sample_rate_hz));
    let charts = spectrum
        .chain([charts::antenna_levels(&antennas), charts::snrs(&recent)])
        .chain(charts::devices(
            &recent[recent.len().saturating_sub(LISTED_ROUNDS)..],
        ))
        .chain(view.latest_answer.iter().map(charts::means));
    page += &html::charts(charts)?;
    page += "<div class=\"columns\"><div><h2>Antennas</h2>\n";
    page += &html::antennas(&antennas[..antennas.len().min(LISTED_ANTENNAS)]);
    page += &html::paragraph("On a radio, aim for peaks near −10 dBFS with nothing clipped.");
    page += "</div><div>";
    page += &view
        .latest_answer
        .iter()
        .map(html::devices)
        .collect::<String>();
    page += "</div></div>\n<h2>Latest rounds</h2>\n";
    Ok(page + &html::rounds(recent.iter().rev().take(LISTED_ROUNDS)))
}
