//! The parts that the report and the live page are made of. Every text that enters either is escaped here.

use super::samples::Antenna;
use crate::files::text::printable;
use crate::study::plot::Chart;
use crate::{Result, Round};

const STYLE: &str = "<style>
body { font: 15px/1.45 sans-serif; color: #222; background: #fff; max-width: 1500px; margin: 1em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.5em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: 2px 16px 2px 0; border-bottom: 1px solid #e4e4e4 }
th { white-space: nowrap }
.charts, .columns { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(100%, 620px), 1fr)); gap: 8px 24px }
svg { max-width: 100%; height: auto }
.suspect { background: #fdeede } .lost { background: #f7d9d4 }
</style>";

fn escaped(text: &str) -> String {
    printable(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

/// Up to and including the heading. `head` is markup.
pub fn opening(title: &str, head: &str) -> String {
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">{head}\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         {STYLE}\n<title>{0}</title></head><body>\n<h1>{0}</h1>\n",
        escaped(title)
    )
}

pub fn paragraph(text: &str) -> String {
    format!("<p>{}</p>\n", escaped(text))
}

pub fn list(lines: impl IntoIterator<Item = String>) -> String {
    let items = lines
        .into_iter()
        .map(|line| format!("<li>{}</li>\n", escaped(&line)));
    format!("<ul>{}</ul>\n", items.collect::<String>())
}

/// Those that have anything to show.
pub fn charts(charts: impl IntoIterator<Item = Chart>) -> Result<String> {
    let has_points = |chart: &Chart| {
        let mut points = chart.traces.iter().flat_map(|trace| &trace.points);
        points.any(|point| point.1.is_finite())
    };
    let drawn = charts
        .into_iter()
        .filter(has_points)
        .map(|chart| chart.to_svg(260));
    Ok(format!(
        "<div class=\"charts\">{}</div>\n",
        drawn.collect::<Result<String>>()?
    ))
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

pub fn antennas(antennas: &[Antenna]) -> String {
    let rows = antennas.iter().enumerate().map(|(index, antenna)| {
        let cells = [
            index.to_string(),
            number(antenna.power_dbfs, 1),
            number(antenna.peak_dbfs(), 1),
            number(antenna.dc_dbfs, 1),
            number(Some(100.0 * antenna.clipped_share), 2),
        ];
        (
            if antenna.is_clipping() { "lost" } else { "" }.into(),
            cells,
        )
    });
    table(
        [
            "antenna",
            "power (dBFS)",
            "peak (dBFS)",
            "DC (dBFS)",
            "clipped (%)",
        ],
        rows,
    )
}

/// With its heading. Nothing where the devices were not told apart.
pub fn devices(round: &Round) -> String {
    if round.heard.is_empty() {
        return String::new();
    }
    let rows = round.heard.iter().map(|device| {
        let figures = [
            (device.snr_db, 1),
            (device.delay_samples, 2),
            (device.offset_hz, 1),
        ];
        (
            String::new(),
            figures.map(|(value, decimals)| number(Some(value), decimals)),
        )
    });
    format!(
        "<h2>Devices heard in round {}</h2>\n{}",
        round.round,
        table(["SNR (dB)", "delay (samples)", "offset (Hz)"], rows)
    )
}

pub fn rounds<'a>(rounds: impl Iterator<Item = &'a Round>) -> String {
    let row = |round: &Round| {
        let means = round
            .mean
            .iter()
            .flatten()
            .zip(round.std_error.iter().flatten());
        let means = means.map(|(mean, error)| format!("{mean:.4}\u{a0}±\u{a0}{error:.4}"));
        let cells = [
            round.round.to_string(),
            round.status.to_string(),
            round.devices.to_string(),
            round
                .levels
                .map(|levels| levels.to_string())
                .unwrap_or_default(),
            number(round.snr_db, 1),
            number(round.offset_hz, 0),
            means.collect::<Vec<_>>().join("\u{2002}"),
            round.reason.clone().unwrap_or_default(),
        ];
        (round.status.to_string(), cells)
    };
    let headings = [
        "round",
        "status",
        "devices",
        "Q",
        "SNR (dB)",
        "offset (Hz)",
        "first means, with their standard errors",
        "reason and advice",
    ];
    table(headings, rounds.map(row))
}
