//! An inspection as one HTML page that loads nothing and runs nothing.

use super::inspection::Inspection;
use super::tally::MAX_KEPT;
use super::{charts, html};
use crate::Result;

const POLICY: &str = r#"<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"#;

/// `warnings` are those that the replay logged.
pub fn page(name: &str, inspection: &Inspection, warnings: &[String]) -> Result<String> {
    let Inspection {
        antennas, rounds, ..
    } = inspection;
    let mut page = html::opening(name, POLICY);
    page += &html::paragraph(&inspection.to_string());
    page += &html::paragraph(&rounds.summary.to_string());
    for (name, text) in &inspection.notes {
        page += &html::paragraph(&format!("The recording's {name}: {text}"));
    }
    let mut findings = [&inspection.advice, warnings].concat();
    if findings.is_empty() {
        findings.push("Nothing is amiss.".into());
    }
    page += &format!(
        "<h2>Findings</h2>\n{}<h2>Signal</h2>\n",
        html::list(findings)
    );
    page += &html::charts(charts::all(inspection))?;
    page += &format!("<h2>Antennas</h2>\n{}", html::antennas(antennas));
    page.extend(
        rounds
            .kept
            .iter()
            .find(|round| !round.heard.is_empty())
            .map(html::devices),
    );
    if !rounds.kept.is_empty() {
        page += "<h2>Rounds</h2>\n";
        if rounds.kept.len() < rounds.summary.rounds {
            page += &html::paragraph(&format!(
                "The first {MAX_KEPT} of each status are shown, here and above. `aircomp replay` lists all."
            ));
        }
        page += &html::rounds(rounds.kept.iter());
    }
    Ok(page + "</body></html>\n")
}
