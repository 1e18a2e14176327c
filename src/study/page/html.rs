//! The parts that the page is made of. Every text is escaped here, or in a chart as that is drawn.

use super::sample_kind::SampleKind;
use super::samples::Antenna;
use super::verdict::Verdict;
use crate::printable::printable;
use crate::study::plot::Chart;
use crate::{Result, Round};

pub fn escaped(text: &str) -> String {
    printable(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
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

/// Nothing if there are no `lines`.
pub fn list(lines: Vec<String>) -> String {
    let items = lines
        .iter()
        .map(|line| format!("<li>{}</li>\n", escaped(line)));
    match lines.is_empty() {
        true => String::new(),
        false => format!("<ul>{}</ul>\n", String::from_iter(items)),
    }
}

/// Those that have anything to show. A legend lists only what is drawn.
pub fn charts(charts: impl IntoIterator<Item = Chart>) -> Result<String> {
    let has_points = |chart: &Chart| {
        let mut points = chart.traces.iter().flat_map(|trace| &trace.points);
        points.any(|point| point.1.is_finite())
    };
    let drawn = charts.into_iter().filter(has_points).map(|mut chart| {
        chart.traces.retain(|trace| !trace.points.is_empty());
        let title = escaped(&chart.title);
        Ok(format!(
            "<figure><figcaption>{title}</figcaption>{}</figure>\n",
            chart.to_narrow_svg()?
        ))
    });
    Ok(format!(
        "<div class=\"charts\">{}</div>\n",
        drawn.collect::<Result<String>>()?
    ))
}

fn row(class: &str, tag: &str, cells: &[impl AsRef<str>]) -> String {
    let cell = |text: &str| format!("<{tag}>{}</{tag}>", escaped(text));
    let cells = String::from_iter(cells.iter().map(AsRef::as_ref).map(cell));
    format!("<tr class=\"{class}\">{cells}</tr>\n")
}

/// `rows` are markup. A table that is too wide scrolls by itself.
fn table(class: &str, headings: &[&str], rows: impl Iterator<Item = String>) -> String {
    format!(
        "<div class=\"scrolls {class}\"><table>{}{}</table></div>\n",
        row("", "th", headings),
        String::from_iter(rows)
    )
}

fn number(value: Option<impl Into<f64>>, decimals: usize) -> String {
    value
        .map(|value| format!("{:.decimals$}", value.into()))
        .unwrap_or_default()
}

/// With its heading, and what its figures mean.
pub fn antennas(antennas: &[Antenna], kind: SampleKind) -> String {
    if antennas.is_empty() {
        return String::new();
    }
    let rows = antennas.iter().enumerate().map(|(index, antenna)| {
        let cells = [
            index.to_string(),
            number(antenna.power_dbfs, 1),
            number(antenna.peak_dbfs(), 1),
            number(antenna.dc_dbfs, 1),
            number(Some(100.0 * antenna.clipped_share), 2),
        ];
        row(
            if antenna.is_clipping() { "lost" } else { "" },
            "td",
            &cells,
        )
    });
    let [power, peak, dc] = ["power", "peak", "DC"].map(|name| format!("{name} ({})", kind.unit()));
    format!(
        "<h2>Antennas</h2>\n{}{}{}",
        table("", &["antenna", &power, &peak, &dc, "clipped (%)"], rows),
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
        row(
            "",
            "td",
            &figures.map(|(value, decimals)| number(Some(value), decimals)),
        )
    });
    format!(
        "<h2>Devices heard in round {}</h2>\n{}",
        round.round,
        table("", &["SNR (dB)", "delay (samples)", "offset (Hz)"], rows)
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

/// A line for each of `names`.
pub fn means(round: &Round, names: &[String]) -> String {
    let line = |(index, name): (usize, &String)| {
        row(
            "",
            "td",
            &[name, &String::from_iter(mean_and_error(round, index))],
        )
    };
    let heading = format!("mean in round {}, which is {}", round.round, round.status);
    table(
        "names",
        &["value", &heading],
        names.iter().enumerate().map(line),
    )
}

/// It has a column of means for each of `names`. A reason has a line of its own, which stays in sight.
pub fn rounds(rounds: &[&Round], names: &[String]) -> String {
    let mut headings = vec!["round", "status"];
    headings.extend(names.iter().map(String::as_str));
    headings.extend(["devices", "Q", "SNR (dB)", "offset (Hz)"]);
    let lines = |round: &&Round| {
        let status = round.status.to_string();
        let mut cells = vec![round.round.to_string(), status.clone()];
        cells
            .extend((0..names.len()).map(|index| mean_and_error(round, index).unwrap_or_default()));
        cells.extend([
            round.devices.to_string(),
            String::from_iter(round.levels.map(|levels| levels.to_string())),
            number(round.snr_db, 1),
            number(round.offset_hz, 0),
        ]);
        let reason = round.reason.iter().map(|reason| {
            format!(
                "<tr class=\"reason {status}\"><td colspan=\"{}\">{}</td></tr>\n",
                cells.len(),
                paragraph(reason)
            )
        });
        row(&status, "td", &cells) + &String::from_iter(reason)
    };
    table("rounds", &headings, rounds.iter().map(lines))
}
