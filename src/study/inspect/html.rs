//! The parts that the report and the live page are made of. Every text is escaped here, or in a chart as that is drawn.

use super::sample_kind::SampleKind;
use super::samples::Antenna;
use super::verdict::Verdict;
use crate::printable::printable;
use crate::study::plot::Chart;
use crate::{Result, Round};

const STYLE: &str = "<style>
body { font: 15px/1.45 sans-serif; color: #222; background: #fff; max-width: 1500px; margin: 1em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.2em }
h2 { font-size: 1.2em; margin: 1.2em 0 .4em }
.verdict { padding: .6em 1em; border-radius: 6px }
.verdict p { margin: .3em 0 }
.verdict strong { font-size: 1.5em }
.verdict.ok { background: #dff3ea }
.note { color: #555; margin: .4em 0 }
.scrolls { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: 2px 16px 2px 0; border-bottom: 1px solid #e4e4e4; overflow-wrap: normal }
td { white-space: nowrap }
.rounds td:last-child:not(:empty) { white-space: normal; min-width: 16em }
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

pub fn note(text: &str) -> String {
    format!("<p class=\"note\">{}</p>\n", escaped(text))
}

pub fn verdict(verdict: &Verdict) -> String {
    let details = verdict.details.iter().map(|line| paragraph(line));
    format!(
        "<div class=\"verdict {}\"><p><strong>{}</strong></p>\n{}</div>\n",
        verdict.status,
        escaped(&verdict.headline),
        details.collect::<String>()
    )
}

pub fn list(lines: impl IntoIterator<Item = String>) -> String {
    let items = lines
        .into_iter()
        .map(|line| format!("<li>{}</li>\n", escaped(&line)));
    format!("<ul>{}</ul>\n", items.collect::<String>())
}

/// Those that have anything to show. A legend lists only what is drawn.
pub fn charts(charts: impl IntoIterator<Item = Chart>) -> Result<String> {
    let has_points = |chart: &Chart| {
        let mut points = chart.traces.iter().flat_map(|trace| &trace.points);
        points.any(|point| point.1.is_finite())
    };
    let drawn = charts.into_iter().filter(has_points).map(|mut chart| {
        chart.traces.retain(|trace| !trace.points.is_empty());
        chart.to_svg(260)
    });
    Ok(format!(
        "<div class=\"charts\">{}</div>\n",
        drawn.collect::<Result<String>>()?
    ))
}

/// Each row comes with its class. A table that is too wide scrolls by itself.
fn table(
    headings: &[&str],
    rows: impl IntoIterator<Item = (String, impl AsRef<[String]>)>,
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
                cells("td", row.as_ref())
            )
        })
        .collect();
    let headings = Vec::from_iter(headings.iter().copied().map(String::from));
    format!(
        "<div class=\"scrolls\"><table><tr>{}</tr>\n{rows}</table></div>\n",
        cells("th", &headings)
    )
}

fn number(value: Option<impl Into<f64>>, decimals: usize) -> String {
    value
        .map(|value| format!("{:.decimals$}", value.into()))
        .unwrap_or_default()
}

/// With its heading, and what its figures mean.
pub fn antennas(antennas: &[Antenna], kind: SampleKind) -> String {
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
    let [power, peak, dc] = ["power", "peak", "DC"].map(|name| format!("{name} ({})", kind.unit()));
    format!(
        "<h2>Antennas</h2>\n{}{}{}",
        table(&["antenna", &power, &peak, &dc, "clipped (%)"], rows),
        note(kind.explanation()),
        note(
            "Samples count as clipped where they pile up at the antenna's own peak, at whatever level that is."
        )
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
        table(&["SNR (dB)", "delay (samples)", "offset (Hz)"], rows)
    )
}

/// With decimals enough for two digits of the error.
fn mean_and_error(round: &Round, index: usize) -> Option<String> {
    let mean = round.mean.as_ref()?.get(index)?;
    let error = round.std_error.as_ref()?.get(index)?;
    let decimals = if error.is_normal() {
        (1.0 - error.log10().floor()).clamp(4.0, 12.0) as usize
    } else {
        4
    };
    Some(format!("{mean:.decimals$} ± {error:.decimals$}"))
}

/// It has a column of means for each of `names`.
pub fn rounds<'a>(rounds: impl Iterator<Item = &'a Round>, names: &[String]) -> String {
    let row = |round: &Round| {
        let mut cells = vec![round.round.to_string(), round.status.to_string()];
        cells
            .extend((0..names.len()).map(|index| mean_and_error(round, index).unwrap_or_default()));
        cells.extend([
            round.devices.to_string(),
            round
                .levels
                .map(|levels| levels.to_string())
                .unwrap_or_default(),
            number(round.snr_db, 1),
            number(round.offset_hz, 0),
            round.reason.clone().unwrap_or_default(),
        ]);
        (round.status.to_string(), cells)
    };
    let mut headings = vec!["round", "status"];
    headings.extend(names.iter().map(String::as_str));
    headings.extend([
        "devices",
        "Q",
        "SNR (dB)",
        "offset (Hz)",
        "reason and advice",
    ]);
    format!(
        "{}<div class=\"rounds\">{}</div>\n",
        note(
            "Each mean is given ± one standard error. Q is the number of levels that a value is rounded to."
        ),
        table(&headings, rounds.map(row))
    )
}
