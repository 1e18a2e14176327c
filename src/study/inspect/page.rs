//! An inspection as one HTML page that loads nothing and runs nothing.

use super::inspection::Inspection;
use super::tally::MAX_KEPT;
use super::verdict::Verdict;
use super::{charts, html, means};
use crate::Result;

const POLICY: &str = r#"<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"#;

/// `warnings` are those that the replay logged.
pub fn page(name: &str, inspection: &Inspection, warnings: &[String]) -> Result<String> {
    let rounds = &inspection.rounds;
    let mut verdict = Verdict::new(&rounds.summary, &rounds.reasons);
    let mut findings = inspection.advice.clone();
    if rounds.summary.rounds == 0 {
        // The advice then ends with why none was found.
        verdict.details.extend(findings.pop());
    }
    findings.extend_from_slice(warnings);
    if findings.len() > rounds.reasons.iter().count().min(1) {
        verdict
            .details
            .push("There is more under Findings, below.".into());
    } else if findings.is_empty() && rounds.summary.rounds > 0 {
        findings.push("Nothing is amiss.".into());
    }
    let mut page = html::opening(name, POLICY);
    page += &html::verdict(&verdict);

    let latest = rounds.latest_answer.as_ref();
    let names = means::names(&[], latest);
    let step = rounds.spread.step();
    let selection = (step > 1).then(|| format!("One round in {step} is drawn."));
    page += &means::section(&rounds.spread.rounds, &names, latest, selection)?;

    if !findings.is_empty() {
        page += &format!("<h2>Findings</h2>\n{}", html::list(findings));
    }
    page += "<h2>Capture</h2>\n";
    page += &html::paragraph(&format!("{inspection}. {}.", rounds.summary));
    for (name, text) in &inspection.notes {
        page += &html::paragraph(&format!("The recording's {name}: {text}"));
    }
    page += "<h2>Signal</h2>\n";
    if rounds.kept.len() < rounds.summary.rounds {
        page += &html::note(&format!(
            "From here on, the first {MAX_KEPT} rounds of each status are shown. `aircomp replay` lists all."
        ));
    }
    page += &html::charts(charts::all(inspection))?;
    page += &html::antennas(&inspection.antennas, inspection.sample_kind);
    page.extend(
        rounds
            .kept
            .iter()
            .find(|round| !round.heard.is_empty())
            .map(html::devices),
    );
    if !rounds.kept.is_empty() {
        page += "<h2>Rounds</h2>\n";
        page += &html::rounds(rounds.kept.iter(), &names);
    }
    Ok(page + "</body></html>\n")
}
