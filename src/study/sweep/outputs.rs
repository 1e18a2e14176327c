//! A finished sweep as a table and a plot.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::description::{Link, Measure, Plot, Point, Sweep};
use super::rivals::Rivals;
use super::trials::Totals;
use crate::error::InFile;
use crate::io::output;
use crate::io::text::spreadsheet_cell;
use crate::study::heat_map::HeatMap;
use crate::study::plot::{Chart, Scale, Style, Trace};
use crate::{Overwrite, Result};

type Row<'a> = (&'a Point, &'a Totals);

/// Keys that have a better name on a plot: for an axis, and before and after a value in a legend.
const NAMES: [(&str, &str, &str, &str); 7] = [
    ("antennas", "antennas M", "M = ", ""),
    ("devices", "devices K", "K = ", ""),
    ("levels", "levels Q", "Q = ", ""),
    ("preamble_length", "preamble length L", "L = ", ""),
    ("snr_db", "SNR (dB)", "", " dB"),
    ("ista_iterations", "iterations or layers", "", " iterations"),
    (
        "estimation_error_db",
        "channel estimation error (dB)",
        "error ",
        " dB",
    ),
];

pub fn write(
    sweep: &Sweep,
    totals: &[Totals],
    folder: &Path,
    overwrite: Overwrite,
) -> Result<[PathBuf; 2]> {
    let rows: Vec<Row> = sweep.points.iter().zip(totals).collect();
    let paths = sweep.outputs(folder);
    let rivals = rows
        .iter()
        .map(|(point, totals)| Rivals::of(sweep, point, totals));
    let rivals = rivals.collect::<Result<Vec<_>>>()?;
    let plot = match sweep.description.plot {
        Plot::Map => heat_map(sweep, &rows).to_svg(),
        Plot::AirTime => {
            Chart::stacked_svg(&[chart(sweep, &rows), air_time_chart(&rows, &rivals)], 340)
        }
        Plot::Lines | Plot::Best => Chart::stacked_svg(&[chart(sweep, &rows)], 420),
    }?;
    for (path, contents) in paths.iter().zip([
        table(sweep, &rows, &rivals).in_file(&paths[0])?,
        plot.into_bytes(),
    ]) {
        if std::fs::read(path).ok().as_ref() != Some(&contents) {
            output::write(path, overwrite, &contents)?;
        }
    }
    Ok(paths)
}

fn text(value: &Value) -> String {
    value
        .as_str()
        .map_or_else(|| value.to_string(), str::to_owned)
}

fn table(sweep: &Sweep, rows: &[Row], rivals: &[Option<Rivals>]) -> csv::Result<Vec<u8>> {
    let mut keys: Vec<&str> = Vec::new();
    for (key, _) in rows.iter().flat_map(|(point, _)| &point.context) {
        if !keys.contains(&key.as_str()) {
            keys.push(key);
        }
    }
    let measure = format!("{:?}", sweep.description.measure).to_lowercase();
    let names = [
        "trials",
        &measure,
        "ci95_low",
        "ci95_high",
        "floor_mse",
        "ok",
        "lost",
        "wrong_and_ok",
        "devices_right",
        "good",
        "ok_covered",
        "ok_variance_ratio",
        "suspect_covered",
        "suspect_variance_ratio",
        "air_time_ms",
        "one_at_a_time_ms",
    ];
    let shown = if sweep.description.measure == Measure::Mse {
        names.len()
    } else {
        4
    };
    let air = (!keys.contains(&"air")).then_some("air");
    let rival_names = ["mu_mimo_ms", "polled_devices", "polling_ms"];
    let rivals_shown = if shown == names.len() {
        rival_names.len()
    } else {
        0
    };
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(
        ["series"]
            .iter()
            .chain(&keys)
            .chain(&names[..shown])
            .chain(&air)
            .chain(&rival_names[..rivals_shown]),
    )?;
    for ((point, totals), rivals) in rows.iter().zip(rivals) {
        let rivals = rivals.map(|rivals| {
            [
                format!("{:.2}", 1e3 * rivals.mu_mimo_s),
                rivals.polled_devices.to_string(),
                format!("{:.2}", 1e3 * rivals.polling_s),
            ]
        });
        let context = keys.iter().map(|key| {
            point
                .context
                .iter()
                .find(|(own, _)| own == key)
                .map(|(_, value)| spreadsheet_cell(&text(value)))
                .unwrap_or_default()
        });
        let figures = [
            totals.mean(),
            totals.interval().0,
            totals.interval().1,
            totals.floor(),
        ]
        .map(|figure| {
            if figure.is_finite() {
                format!("{figure:.4e}")
            } else {
                String::new()
            }
        });
        let counts = [
            totals.ok,
            totals.trials - totals.measured,
            totals.wrong_and_ok,
            totals.counted_right,
        ]
        .map(|count| count.to_string());
        let bars = totals.checks.unwrap_or_default().error_bars.map(|bars| {
            let ratios = [
                bars.covered as f64 / bars.values as f64,
                bars.stated_variance / bars.squared_error,
            ];
            ratios.map(|ratio| {
                if ratio.is_finite() {
                    format!("{ratio:.3}")
                } else {
                    String::new()
                }
            })
        });
        let checks = [totals
            .checks
            .map(|checks| checks.good.to_string())
            .unwrap_or_default()]
        .into_iter()
        .chain(bars.concat());
        let checks = checks.chain(
            totals
                .air_times_s
                .map(|times| times.map(|time_s| format!("{:.2}", 1e3 * time_s)))
                .unwrap_or_default(),
        );
        let results = [totals.trials.to_string()]
            .into_iter()
            .chain(figures)
            .chain(counts)
            .chain(checks)
            .take(shown);
        writer.write_record(
            [spreadsheet_cell(&point.series)]
                .into_iter()
                .chain(context)
                .chain(results)
                .chain(air.map(|_| point.settings.air_name()))
                .chain(rivals.unwrap_or_default().into_iter().take(rivals_shown)),
        )?;
    }
    Ok(writer.into_inner().map_err(|error| error.into_error())?)
}

fn axis_name(key: &str) -> String {
    NAMES
        .iter()
        .find(|name| name.0 == key)
        .map_or(key, |name| name.1)
        .into()
}

fn describe(context: &[(String, Value)]) -> Vec<String> {
    let one = |(key, value): &(String, Value)| match NAMES.iter().find(|name| name.0 == key) {
        Some((_, _, before, after)) => format!("{before}{}{after}", text(value)),
        None if value.is_string() => text(value),
        None => format!("{key} = {}", text(value)),
    };
    context.iter().map(one).collect()
}

/// Groups `rows` by `key`, in the order of first appearance.
fn grouped<'a, K: PartialEq>(
    rows: &[Row<'a>],
    key: impl Fn(&Point) -> K,
) -> Vec<(K, Vec<Row<'a>>)> {
    let mut groups: Vec<(K, Vec<Row>)> = Vec::new();
    for &row in rows {
        let own = key(row.0);
        match groups.iter_mut().find(|group| group.0 == own) {
            Some(group) => group.1.push(row),
            None => groups.push((own, vec![row])),
        }
    }
    groups
}

/// An axis for `values`: logarithmic if they span much, and evenly spaced if they are not numbers.
fn scale(key: &str, values: &[&Value]) -> (Scale, impl Fn(&Value) -> f64 + use<>) {
    let mut ticks: Vec<(f64, String)> = Vec::new();
    let is_numeric = values.iter().all(|value| value.is_number());
    for value in values {
        if ticks.iter().all(|tick| tick.1 != text(value)) {
            ticks.push((
                value
                    .as_f64()
                    .filter(|_| is_numeric)
                    .unwrap_or(ticks.len() as f64),
                text(value),
            ));
        }
    }
    let (low, high) = ticks
        .iter()
        .fold((f64::MAX, f64::MIN), |(low, high), tick| {
            (low.min(tick.0), high.max(tick.0))
        });
    let is_log = low > 0.0 && high >= 16.0 * low;
    let scale = Scale {
        label: axis_name(key),
        is_log,
        ticks: if ticks.len() > 16 && is_numeric {
            Vec::new()
        } else {
            ticks.clone()
        },
    };
    (scale, move |value: &Value| {
        ticks
            .iter()
            .find(|tick| tick.1 == text(value))
            .map_or(f64::NAN, |tick| tick.0)
    })
}

fn chart(sweep: &Sweep, rows: &[Row]) -> Chart {
    let description = &sweep.description;
    let is_best = sweep.description.plot == Plot::Best;
    let last = |point: &Point| point.context.len() - 1;
    let (x, x_of) = scale(
        &rows[0].0.context[0].0,
        &rows
            .iter()
            .map(|row| &row.0.context[0].1)
            .collect::<Vec<_>>(),
    );
    let (best_scale, best_of) = scale(
        &rows[0].0.context[last(rows[0].0)].0,
        &rows
            .iter()
            .map(|row| &row.0.context[last(row.0)].1)
            .collect::<Vec<_>>(),
    );
    let lines = grouped(rows, |point| {
        line_label(point, point.context.len() - usize::from(is_best))
    });
    let mut traces = Vec::new();
    for (label, line) in &lines {
        traces.push(if is_best {
            let columns = grouped(line, |point| point.context[0].1.clone());
            let best = columns.iter().filter_map(|(_, rivals)| {
                rivals
                    .iter()
                    .filter(|row| row.1.measured > 0)
                    .min_by(|a, b| a.1.mean().total_cmp(&b.1.mean()))
            });
            Trace::new(
                label,
                Style::LineAndPoints,
                best.map(|(point, _)| {
                    (
                        x_of(&point.context[0].1),
                        best_of(&point.context[last(point)].1),
                    )
                }),
            )
        } else {
            let points = line
                .iter()
                .map(|(point, totals)| (x_of(&point.context[0].1), totals.mean()));
            Trace {
                intervals: line.iter().map(|row| row.1.interval()).collect(),
                ..Trace::new(label, Style::LineAndPoints, points)
            }
        });
    }
    let y = match description.measure {
        _ if is_best => Scale {
            label: format!("best {}", best_scale.label),
            ..best_scale
        },
        Measure::Mse => {
            // One floor is drawn only where all lines share it.
            let columns = grouped(
                &rows
                    .iter()
                    .filter(|row| row.1.measured > 0)
                    .copied()
                    .collect::<Vec<_>>(),
                |point| x_of(&point.context[0].1),
            );
            if columns.iter().all(|(_, column)| {
                column
                    .iter()
                    .all(|row| (row.1.floor() / column[0].1.floor() - 1.0).abs() < 1e-6)
            }) {
                let mut floor: Vec<(f64, f64)> = columns
                    .iter()
                    .map(|(x, column)| (*x, column[0].1.floor()))
                    .collect();
                floor.sort_by(|a, b| a.0.total_cmp(&b.0));
                traces.push(Trace::new("quantization floor", Style::Reference, floor));
            }
            Scale {
                is_log: true,
                ..Scale::linear("MSE")
            }
        }
        Measure::Hardening => Scale {
            is_log: true,
            ..Scale::linear("hardening error")
        },
        Measure::Sparsity => Scale::linear("levels occupied"),
    };
    Chart {
        title: description.title.clone(),
        x,
        y,
        traces,
    }
}

fn air_time_chart(rows: &[Row], rivals: &[Option<Rivals>]) -> Chart {
    let (x, x_of) = scale(
        &rows[0].0.context[0].0,
        &rows
            .iter()
            .map(|row| &row.0.context[0].1)
            .collect::<Vec<_>>(),
    );
    let trace = |label: &str, style: Style, line: &[Row], which: usize| {
        Trace::new(
            label,
            style,
            line.iter().filter_map(|(point, totals)| {
                Some((x_of(&point.context[0].1), 1e3 * totals.air_times_s?[which]))
            }),
        )
    };
    let lines = grouped(rows, |point| line_label(point, point.context.len()));
    let mut traces: Vec<Trace> = lines
        .iter()
        .map(|(label, line)| trace(label, Style::LineAndPoints, line, 0))
        .collect();
    traces.push(trace("taking turns", Style::Reference, &lines[0].1, 1));
    // A poll is given the error of the best line that this scheme has at each x, and the other rivals need none.
    let mut best: Vec<(f64, f64, Rivals)> = Vec::new();
    for ((point, totals), rivals) in rows.iter().zip(rivals) {
        if let Some(rivals) = rivals.filter(|_| point.extras.link == Link::Air) {
            best.push((x_of(&point.context[0].1), totals.mean(), rivals));
        }
    }
    best.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)));
    best.dedup_by_key(|(x, ..)| *x);
    let rival = |label: &str, time_s: fn(&Rivals) -> f64| {
        let points = best.iter().map(|(x, _, rivals)| (*x, 1e3 * time_s(rivals)));
        Trace::new(label, Style::Line, points)
    };
    traces.push(rival("multi-user MIMO", |rivals| rivals.mu_mimo_s));
    traces.push(rival("polling, at equal error", |rivals| rivals.polling_s));
    Chart {
        title: String::new(),
        x,
        y: Scale {
            is_log: true,
            ..Scale::linear("air time (ms)")
        },
        traces,
    }
}

/// The series, and the axes after the first and before `end`.
fn line_label(point: &Point, end: usize) -> String {
    let others = describe(&point.context[1..end.max(1)]);
    [point.series.clone()]
        .into_iter()
        .chain(others)
        .filter(|part| !part.is_empty())
        .collect::<Vec<_>>()
        .join(", ")
}

fn heat_map(sweep: &Sweep, rows: &[Row]) -> HeatMap {
    let lines = grouped(rows, |point| {
        (
            point.series.clone(),
            describe(&point.context[1..]).join(", "),
        )
    });
    let ratios = |line: &[Row]| {
        line.iter()
            .map(|(_, totals)| totals.mean() / totals.floor())
            .collect()
    };
    HeatMap {
        title: sweep.description.title.clone(),
        column_title: axis_name(&rows[0].0.context[0].0),
        columns: lines[0]
            .1
            .iter()
            .map(|(point, _)| text(&point.context[0].1))
            .collect(),
        rows: lines
            .iter()
            .map(|((series, label), line)| (series.clone(), label.clone(), ratios(line)))
            .collect(),
    }
}
