//! Line and point charts as SVG.

use std::ops::Range;

use plotters::coord::Shift;
use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, ValueFormatter};
use plotters::element::DashedPathElement;
use plotters::prelude::*;

use crate::printable::printable;
use crate::{Error, Result};

/// Okabe and Ito's colours, which stay apart for colour-blind readers, and two more.
const COLOURS: [RGBColor; 9] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(120, 70, 20),
    RGBColor(110, 60, 190),
];
/// Corners in pixels: a disc, a square, a triangle each way, a diamond, a cross and a bow tie.
/// Their number shares no factor with that of the colours, so that no pair comes twice.
#[rustfmt::skip]
const MARKERS: [&[(i32, i32)]; 7] = [
    &[(-4, -2), (-2, -4), (2, -4), (4, -2), (4, 2), (2, 4), (-2, 4), (-4, 2)],
    &[(-3, -3), (3, -3), (3, 3), (-3, 3)],
    &[(0, -5), (5, 4), (-5, 4)],
    &[(0, 5), (5, -4), (-5, -4)],
    &[(0, -6), (4, 0), (0, 6), (-4, 0)],
    &[(-1, -5), (1, -5), (1, -1), (5, -1), (5, 1), (1, 1), (1, 5), (-1, 5), (-1, 1), (-5, 1), (-5, -1), (-1, -1)],
    &[(-5, -4), (5, 4), (5, -4), (-5, 4)],
];
const GREY: RGBColor = RGBColor(130, 130, 130);
const PLOT_WIDTH: u32 = 620;
/// A phone shows this at its own size.
const NARROW_SIZE: (u32, u32) = (360, 250);
/// Of a digit in a label, in pixels.
const LETTER_WIDTH: u32 = 8;
/// A longer number gets an exponent.
const MAX_TICK_LETTERS: usize = 12;
pub const FONT: &str = "sans-serif";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Style {
    Line,
    Points,
    LineAndPoints,
    Bars,
    /// A grey dashed line, for a limit that the others are compared with.
    Reference,
    /// An upright line at each point's x, for something that has no y.
    Events,
}

/// A colour and a marker, by their places in `COLOURS` and `MARKERS`.
#[derive(Debug, Clone, Copy)]
pub struct Look(usize, usize);

impl Look {
    pub const GREEN_DISC: Self = Self(2, 0);
    pub const AMBER_SQUARE: Self = Self(4, 1);
    pub const RED_CROSS: Self = Self(1, 5);
}

#[derive(Debug, Clone)]
pub struct Trace {
    pub label: String,
    pub style: Style,
    pub points: Vec<(f64, f64)>,
    /// An interval for each point, or none at all.
    pub intervals: Vec<(f64, f64)>,
    /// For a trace that looks the same in every chart. The others take their looks in turn.
    pub look: Option<Look>,
}

impl Trace {
    pub fn new(
        label: impl Into<String>,
        style: Style,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        Self {
            label: label.into(),
            style,
            points: points.into_iter().collect(),
            intervals: Vec::new(),
            look: None,
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Scale {
    pub label: String,
    pub is_log: bool,
    /// Where to put ticks, and what to write there. Round numbers if empty.
    pub ticks: Vec<(f64, String)>,
}

impl Scale {
    pub fn linear(label: &str) -> Self {
        Self {
            label: label.into(),
            ..Self::default()
        }
    }

    fn place(&self, value: f64) -> f64 {
        if self.is_log { value.log10() } else { value }
    }

    /// It has at most so many `steps` between its ticks, unless they are given.
    fn fitted(&self, values: impl Iterator<Item = f64>, steps: f64) -> Axis {
        let mut is_whole = true;
        let places = values
            .map(|value| self.place(value))
            .filter(|place| place.is_finite())
            .inspect(|place| is_whole &= place.fract() == 0.0);
        let (low, high) = places
            .fold(None, |span, place| {
                Some(span.map_or((place, place), |(low, high): (f64, f64)| {
                    (low.min(place), high.max(place))
                }))
            })
            .unwrap_or((0.0, 1.0));
        let margin = if high - low > 1e-9 * high.abs() {
            0.04 * (high - low)
        } else {
            0.5 + 0.01 * high.abs()
        };
        let mut span = low - margin..high + margin;
        let mut ticks: Vec<_> = self
            .ticks
            .iter()
            .map(|(value, text)| (self.place(*value), printable(text)))
            .collect();
        if ticks.is_empty() && self.is_log {
            span = span.start.min(low.floor())..span.end.max(high.ceil());
            ticks = (span.start.ceil() as i32..=span.end.floor() as i32)
                .map(|power| (power.into(), format!("1e{power}")))
                .collect();
        } else if ticks.is_empty() {
            let decade = 10f64.powf(((span.end - span.start) / steps).log10().floor());
            let step = [1.0, 2.0, 5.0]
                .map(|factor| factor * decade)
                .into_iter()
                .find(|step| (span.end - span.start) / step <= steps)
                .unwrap_or(10.0 * decade);
            // Nothing lies between two rounds or two antennas.
            let step = if is_whole { step.max(1.0) } else { step };
            let decimals = (-step.log10().floor()).max(0.0) as usize;
            let places = ((span.start / step).ceil() as i64..=(span.end / step).floor() as i64)
                .map(|index| index as f64 * step);
            let largest = span.start.abs().max(span.end.abs());
            let digits = (largest.log10().floor() - step.log10().floor()).max(0.0) as usize;
            let is_long = format!("{largest:.decimals$}").len() > MAX_TICK_LETTERS;
            let text = |place: f64| match is_long {
                true => format!("{place:.digits$e}"),
                false => format!("{place:.decimals$}"),
            };
            ticks = places.map(|place| (place, text(place))).collect();
        }
        Axis {
            scale: self.clone(),
            span,
            ticks,
        }
    }
}

struct Axis {
    scale: Scale,
    /// In decades on a logarithmic axis, as are the ticks.
    span: Range<f64>,
    ticks: Vec<(f64, String)>,
}

impl Axis {
    /// That of the longest, in pixels.
    fn label_width(&self) -> u32 {
        let letters = self.ticks.iter().map(|tick| tick.1.chars().count() as u32);
        LETTER_WIDTH * letters.max().unwrap_or(0)
    }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, place: &f64, (from, to): (i32, i32)) -> i32 {
        let share = ((place - self.span.start) / (self.span.end - self.span.start)).clamp(0.0, 1.0);
        from + (share * f64::from(to - from)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _hint: Hint) -> Vec<f64> {
        self.ticks
            .iter()
            .map(|tick| tick.0)
            .filter(|place| self.span.contains(place) || *place == self.span.end)
            .collect()
    }

    fn range(&self) -> Range<f64> {
        self.span.clone()
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, place: &f64) -> String {
        self.ticks
            .iter()
            .find(|tick| tick.0 == *place)
            .map(|tick| tick.1.clone())
            .unwrap_or_default()
    }
}

pub type Canvas<'a> = DrawingArea<SVGBackend<'a>, Shift>;
pub type Drawn = std::result::Result<(), Box<dyn std::error::Error>>;

/// The SVG that `draw` makes on a white canvas.
pub fn render(size: (u32, u32), draw: impl FnOnce(&Canvas) -> Drawn) -> Result<String> {
    let mut svg = String::new();
    let canvas = SVGBackend::with_string(&mut svg, size).into_drawing_area();
    let outcome = canvas
        .fill(&WHITE)
        .map_err(Into::into)
        .and_then(|()| draw(&canvas))
        .and_then(|()| Ok(canvas.present()?));
    outcome.map_err(|cause| Error::failure(format!("could not draw a plot: {cause}")))?;
    drop(canvas);
    Ok(svg)
}

pub struct Chart {
    pub title: String,
    pub x: Scale,
    pub y: Scale,
    pub traces: Vec<Trace>,
}

impl Chart {
    pub fn to_svg(&self, height: u32) -> Result<String> {
        Self::stacked_svg(std::slice::from_ref(self), height)
    }

    /// One below the other, each of this height or what its legend needs.
    pub fn stacked_svg(charts: &[Self], height: u32) -> Result<String> {
        let longest = charts
            .iter()
            .flat_map(|chart| &chart.traces)
            .map(|trace| trace.label.chars().count() as u32)
            .max()
            .unwrap_or(0);
        let width = PLOT_WIDTH + if longest == 0 { 0 } else { 50 + 7 * longest };
        let height = charts
            .iter()
            .map(|chart| 70 + 20 * chart.traces.len() as u32)
            .fold(height, u32::max);
        render((width, height * charts.len() as u32), |canvas| {
            charts
                .iter()
                .zip(canvas.split_evenly((charts.len(), 1)))
                .try_for_each(|(chart, area)| {
                    area.draw(&Text::new(printable(&chart.title), (70, 10), (FONT, 18)))?;
                    let (plot, legend) = area.split_horizontally(PLOT_WIDTH);
                    chart.draw(&plot.margin(26, 0, 0, 0), &legend, |row| {
                        (0, 50 + 20 * row as i32)
                    })
                })
        })
    }

    /// For a page, which sets the title as text. The legend is a line at the top.
    pub fn to_narrow_svg(&self) -> Result<String> {
        let key_width = |trace: &Trace| 44 + 7 * trace.label.len() as i32;
        render(NARROW_SIZE, |canvas| {
            let (legend, plot) = canvas.split_vertically(18);
            self.draw(&plot, &legend, |row| {
                (self.traces[..row].iter().map(key_width).sum(), 11)
            })
        })
    }

    /// `key_place` says where in the `legend` each trace's key starts.
    fn draw(
        &self,
        plot: &Canvas,
        legend: &Canvas,
        key_place: impl Fn(usize) -> (i32, i32),
    ) -> Drawn {
        let points = || self.traces.iter().flat_map(|trace| &trace.points);
        let baseline = self
            .traces
            .iter()
            .any(|trace| trace.style == Style::Bars)
            .then_some(0.0);
        // On a logarithmic axis a bar may reach down for ever.
        let bars = self.traces.iter().flat_map(|trace| &trace.intervals);
        let bar_ends = bars
            .filter(|_| !self.y.is_log)
            .flat_map(|&(low, high)| [low, high]);

        let y = self.y.fitted(
            points()
                .map(|point| point.1)
                .chain(baseline)
                .chain(bar_ends),
            8.0,
        );
        let y_area = (y.label_width() + 30).max(46);
        let x_with = |steps: u32| self.x.fitted(points().map(|point| point.0), steps.into());
        let x_width = x_with(8).label_width();
        let x = x_with(
            (plot.dim_in_pixel().0.saturating_sub(y_area + 24) / (x_width + 24)).clamp(2, 8),
        );
        let x_label = printable(&x.scale.label);
        let y_label = printable(&y.scale.label);
        let y_span = y.span.clone();
        let mut chart = ChartBuilder::on(plot)
            .margin(12)
            .margin_left(2)
            .margin_right((x_width / 2).max(12))
            .x_label_area_size(42)
            .y_label_area_size(y_area)
            .build_cartesian_2d(x, y)?;
        let mut mesh = chart.configure_mesh();
        mesh.light_line_style(TRANSPARENT)
            .bold_line_style(BLACK.mix(0.12))
            .label_style((FONT, 15))
            .x_desc(x_label)
            .y_desc(y_label)
            .draw()?;
        let mut looks = COLOURS.iter().cycle().zip(MARKERS.iter().cycle());
        let mut rows = Vec::from_iter(self.traces.iter().enumerate());
        // A limit goes underneath the lines that reach it.
        rows.sort_by_key(|(_, trace)| trace.style != Style::Reference);
        for (row, trace) in rows {
            let look = match trace.look {
                Some(Look(colour, marker)) => Some((&COLOURS[colour], &MARKERS[marker])),
                None if trace.style == Style::Reference => None,
                None => looks.next(),
            };
            let (&colour, &corners) = look.unwrap_or((&GREY, &MARKERS[0]));
            let marker = || Polygon::new(corners, colour.mix(0.85).filled());
            let has_markers = matches!(trace.style, Style::Points | Style::LineAndPoints);
            let placed = trace
                .points
                .iter()
                .map(|&(x, y)| (self.x.place(x), self.y.place(y)))
                .filter(|(x, y)| x.is_finite() && y.is_finite());
            let is_thin = matches!(trace.style, Style::Line | Style::Events);
            let pen = colour.stroke_width(if is_thin { 1 } else { 2 });
            let (key_x, key_y) = key_place(row);
            match trace.style {
                Style::Reference => {
                    chart.draw_series(DashedLineSeries::new(placed.clone(), 6, 4, pen))?;
                }
                Style::Line | Style::LineAndPoints => {
                    chart.draw_series(LineSeries::new(placed.clone(), pen))?;
                }
                Style::Bars => drop(chart.draw_series(placed.clone().map(|(x, y)| {
                    Rectangle::new([(x - 0.4, 0.0), (x + 0.4, y)], colour.filled())
                }))?),
                Style::Events => {
                    let places = trace.points.iter().map(|point| self.x.place(point.0));
                    let upright = |x| [(x, y_span.start), (x, y_span.end)];
                    chart.draw_series(places.map(|x| PathElement::new(upright(x), pen)))?;
                }
                Style::Points => {}
            }
            if has_markers {
                chart.draw_series(placed.map(|point| EmptyElement::at(point) + marker()))?;
            }
            let bars = trace
                .points
                .iter()
                .zip(&trace.intervals)
                .filter(|(point, _)| self.y.place(point.1).is_finite());
            let ends = |x: f64, (low, high): (f64, f64)| {
                [low, high].map(|y| {
                    (
                        self.x.place(x),
                        self.y.place(if self.y.is_log { y.max(1e-300) } else { y }),
                    )
                })
            };
            let bars = bars.map(|(point, &interval)| ends(point.0, interval));
            let thin = colour.mix(0.6);
            chart.draw_series(bars.clone().map(|ends| PathElement::new(ends, thin)))?;
            // Wider than a marker, so that a short bar still shows.
            let cap = |end| EmptyElement::at(end) + PathElement::new([(-5, 0), (5, 0)], thin);
            chart.draw_series(bars.flatten().map(cap))?;
            if trace.label.is_empty() {
                continue;
            }
            let key = [(key_x + 4, key_y), (key_x + 28, key_y)];
            match trace.style {
                Style::Reference => legend.draw(&DashedPathElement::new(key, 6, 4, pen))?,
                Style::Line | Style::LineAndPoints => legend.draw(&PathElement::new(key, pen))?,
                Style::Bars => legend.draw(&PathElement::new(key, colour.stroke_width(8)))?,
                Style::Events => legend.draw(&PathElement::new(
                    [(key_x + 16, key_y - 7), (key_x + 16, key_y + 7)],
                    pen,
                ))?,
                Style::Points => {}
            }
            if has_markers {
                legend.draw(&(EmptyElement::at((key_x + 16, key_y)) + marker()))?;
            }
            legend.draw(&Text::new(
                printable(&trace.label),
                (key_x + 34, key_y - 6),
                (FONT, 15),
            ))?;
        }
        Ok(())
    }
}
