//! An inspection as one HTML page that loads nothing and runs nothing.

use super::charts::charts;
use super::inspection::Inspection;
use super::tally::MOST_KEPT;
use crate::{Result, Round};

const HEAD: &str = r#"<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 15px/1.45 sans-serif; color: #222; background: #fff; max-width: 1420px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: 2px 16px 2px 0; border-bottom: 1px solid #e4e4e4 }
th { white-space: nowrap }
svg { max-width: 100%; height: auto }
.suspect { background: #fdeede } .lost { background: #f7d9d4 }
</style>
"#;

/// Every text that enters the page passes through here.
fn escaped(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

/// Each row comes with its class.
fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = (String, [String; N])>,
) -> String {
    let cells = |tag: &str, texts: &[String]| {
        texts
            .iter()
            .map(|text| format!("<{tag}>{}</{tag}>", escaped(text)))
            .collect::<String>()
    };
    let rows: String = rows
        .into_iter()
        .map(|(class, row)| {
            format!(
                "<tr class=\"{}\">{}</tr>\n",
                escaped(&class),
                cells("td", &row)
            )
        })
        .collect();
    format!(
        "<table><tr>{}</tr>\n{rows}</table>\n",
        cells("th", &headings.map(String::from))
    )
}

fn number(value: Option<impl Into<f64>>, decimals: usize) -> String {
    value
        .map(|value| format!("{:.decimals$}", value.into()))
        .unwrap_or_default()
}

/// `warnings` are those that the replay logged.
pub fn page(name: &str, inspection: &Inspection, warnings: &[String]) -> Result<String> {
    let Inspection {
        antennas, rounds, ..
    } = inspection;
    let mut html = format!(
        "{HEAD}<title>{0}</title></head><body>\n<h1>{0}</h1>\n",
        escaped(name)
    );
    html += &format!(
        "<p>{}<br>{}</p>\n",
        escaped(&inspection.to_string()),
        escaped(&rounds.summary.to_string())
    );
    for (name, text) in &inspection.notes {
        html += &format!("<p>The recording's {name}: {}</p>\n", escaped(text));
    }
    let advice: String = inspection
        .advice
        .iter()
        .chain(warnings)
        .map(|line| format!("<li>{}</li>\n", escaped(line)))
        .collect();
    html += &format!(
        "<h2>Findings</h2>\n<ul>{}</ul>\n<h2>Signal</h2>\n",
        if advice.is_empty() {
            "<li>Nothing is amiss.</li>"
        } else {
            &advice
        }
    );
    for chart in charts(inspection) {
        html += &chart.to_svg(300)?;
    }
    html += "<h2>Antennas</h2>\n";
    let antenna_rows = antennas.iter().enumerate().map(|(index, antenna)| {
        let (peak, clipped) = (
            format!("{:.4}", antenna.peak),
            format!("{:.2}", 100.0 * antenna.clipped_share),
        );
        (
            String::new(),
            [
                index.to_string(),
                number(antenna.power_dbfs, 1),
                number(antenna.dc_dbfs, 1),
                peak,
                clipped,
            ],
        )
    });
    html += &table(
        [
            "antenna",
            "power (dBFS)",
            "DC (dBFS)",
            "peak",
            "clipped (%)",
        ],
        antenna_rows,
    );
    if let Some(round) = rounds.kept.iter().find(|round| !round.heard.is_empty()) {
        html += &format!("<h2>Devices heard in round {}</h2>\n", round.round);
        let rows = round.heard.iter().map(|device| {
            [
                (device.snr_db, 1),
                (device.delay_samples, 2),
                (device.offset_hz, 1),
            ]
            .map(|(value, decimals)| number(Some(value), decimals))
        });
        html += &table(
            ["SNR (dB)", "delay (samples)", "offset (Hz)"],
            rows.map(|row| (String::new(), row)),
        );
    }
    if !rounds.kept.is_empty() {
        html += "<h2>Rounds</h2>\n";
        if rounds.kept.len() < rounds.summary.rounds {
            html += &format!(
                "<p>The first {MOST_KEPT} of each status are shown, here and above. <code>aircomp replay</code> lists all.</p>\n"
            );
        }
        html += &table(
            [
                "round",
                "status",
                "devices",
                "Q",
                "SNR (dB)",
                "offset (Hz)",
                "first means, with their standard errors",
                "reason and advice",
            ],
            rounds.kept.iter().map(round_row),
        );
    }
    Ok(html + "</body></html>\n")
}

fn round_row(round: &Round) -> (String, [String; 8]) {
    let means = round
        .mean
        .iter()
        .flatten()
        .zip(round.std_error.iter().flatten());
    let means = means
        .map(|(mean, error)| format!("{mean:.4}\u{a0}±\u{a0}{error:.4}"))
        .collect::<Vec<_>>()
        .join("\u{2002}");
    let (levels, reason) = (
        round
            .levels
            .map(|levels| levels.to_string())
            .unwrap_or_default(),
        round.reason.clone().unwrap_or_default(),
    );
    let (status, snr, offset) = (
        round.status.to_string(),
        number(round.snr_db, 1),
        number(round.offset_hz, 0),
    );
    (
        status.clone(),
        [
            round.round.to_string(),
            status,
            round.devices.to_string(),
            levels,
            snr,
            offset,
            means,
            reason,
        ],
    )
}
