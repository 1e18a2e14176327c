//! The charts of the diagnostics.

use super::sample_kind::SampleKind;
use super::samples::{Antenna, SampleSurvey, SyncSurvey};
use super::tally::LatestAnswer;
use super::view::View;
use crate::study::plot::{Chart, Look, Scale, Style, Trace};
use crate::{HeardDevice, Round, Status};

const MAX_POINTS: usize = 600;
/// Of the latest round's means, in one chart.
const MAX_MEANS: usize = 48;

fn chart(title: &str, x: &str, y: &str, traces: Vec<Trace>) -> Chart {
    Chart {
        title: title.into(),
        x: Scale::linear(x),
        y: Scale::linear(y),
        traces,
    }
}

fn scatter(title: &str, x: &str, y: &str, points: impl Iterator<Item = (f64, f64)>) -> Chart {
    chart(
        title,
        x,
        y,
        vec![Trace::new("", Style::Points, points.take(MAX_POINTS))],
    )
}

/// A status has the same colour and marker in every chart.
pub(super) fn of_status(
    status: Status,
    style: Style,
    points: impl IntoIterator<Item = (f64, f64)>,
) -> Trace {
    let look = match status {
        Status::Ok => Look::GREEN_DISC,
        Status::Suspect => Look::AMBER_SQUARE,
        Status::Lost => Look::RED_CROSS,
    };
    Trace {
        look: Some(look),
        ..Trace::new(status.to_string(), style, points)
    }
}

fn by_status(rounds: &[&Round], point: impl Fn(&Round) -> Option<(f64, f64)>) -> [Trace; 3] {
    [Status::Ok, Status::Suspect, Status::Lost].map(|status| {
        let own = rounds.iter().filter(|round| round.status == status);
        of_status(status, Style::Points, own.filter_map(|round| point(round)))
    })
}

fn spectrum(survey: &SampleSurvey, sample_rate_hz: f64, kind: SampleKind) -> Chart {
    let points = survey
        .spectrum()
        .map(|(cycles, level_db)| (cycles * sample_rate_hz / 1e3, level_db));
    chart(
        "Spectrum",
        "kHz from the centre",
        &format!("{} per bin", kind.unit()),
        vec![Trace::new("", Style::Line, points)],
    )
}

fn antenna_levels(antennas: &[Antenna], kind: SampleKind) -> Chart {
    let trace = |label: &str, style: Style, level_db: fn(&Antenna) -> Option<f64>| {
        let point = |(index, antenna)| Some((index as f64, level_db(antenna)?));
        Trace::new(label, style, antennas.iter().enumerate().filter_map(point))
    };
    let traces = vec![
        trace("power", Style::Points, |antenna| antenna.power_dbfs),
        trace("peak", Style::Points, Antenna::peak_dbfs),
        trace(kind.reference(), Style::Reference, |_| Some(0.0)),
    ];
    chart("Level of each antenna", "antenna", kind.unit(), traces)
}

fn snrs(rounds: &[&Round]) -> Chart {
    let traces = by_status(rounds, |round| {
        Some((round.round.into(), round.snr_db?.into()))
    });
    chart("SNR of each round", "round", "dB", traces[..2].to_vec())
}

fn devices(rounds: &[&Round]) -> [Chart; 2] {
    let against = |title: &str, x: &str, figure: fn(&HeardDevice) -> f32| {
        let heard = rounds.iter().rev().flat_map(|round| &round.heard);
        scatter(
            title,
            x,
            "SNR (dB)",
            heard.map(|device| (figure(device).into(), device.snr_db.into())),
        )
    };
    [
        against(
            "Devices heard: delay and power",
            "delay (samples)",
            |device| device.delay_samples,
        ),
        against(
            "Devices heard: frequency offset and power",
            "offset (Hz)",
            |device| device.offset_hz,
        ),
    ]
}

pub(super) fn means(LatestAnswer { round, dimension }: &LatestAnswer) -> Chart {
    let numbered = |values: &[f64]| (0..).map(f64::from).zip(values.to_vec()).take(MAX_MEANS);
    let means = round.mean.as_deref().unwrap_or_default();
    let errors = round.std_error.iter().flatten();
    let bars = means
        .iter()
        .zip(errors)
        .map(|(mean, error)| (mean - 2.0 * error, mean + 2.0 * error));
    let mut traces = vec![Trace {
        intervals: bars.take(MAX_MEANS).collect(),
        ..of_status(round.status, Style::Points, numbered(means))
    }];
    traces.extend(
        round
            .truth
            .iter()
            .map(|truth| Trace::new("truth", Style::Reference, numbered(&truth.mean))),
    );
    let mut title = format!("Means of round {}", round.round);
    if *dimension > MAX_MEANS {
        title += &format!(": the first {MAX_MEANS} values");
    }
    chart(&title, "value", "mean", traces)
}

/// Those that need a survey which the `view` lacks are left out.
pub fn all(view: &View, rounds: &[&Round]) -> Vec<Chart> {
    let kind = view.sample_kind;
    let mut charts = Vec::new();
    if let Some(survey) = &view.survey {
        let magnitudes = Trace::new("", Style::Line, survey.levels());
        charts.extend([
            spectrum(survey, view.sample_rate_hz, kind),
            antenna_levels(&survey.antennas(), kind),
            chart(
                "Histogram of sample magnitudes",
                kind.unit(),
                "% of samples",
                vec![magnitudes],
            ),
        ]);
    }
    charts.extend(view.sync.iter().map(|survey| sync(survey, rounds)));
    charts.push(snrs(rounds));
    charts.extend(devices(rounds));
    charts.extend(interference(rounds));
    let levels = (0..)
        .map(f64::from)
        .zip(view.rounds.levels.iter().map(|&count| count as f64));
    let levels = Trace::new("", Style::Bars, levels);
    charts.push(chart(
        "Histogram of the levels sent in ok rounds",
        "level",
        "count",
        vec![levels],
    ));
    charts
}

fn sync(survey: &SyncSurvey, rounds: &[&Round]) -> Chart {
    let milliseconds = |sample: i64| 1e3 * sample as f64 / survey.sample_rate_hz;
    let peaks = survey
        .peaks
        .iter()
        .map(|&(sample, strength)| (milliseconds(sample), strength));
    let mut traces = vec![Trace::new("metric", Style::Line, peaks)];
    traces.extend(by_status(rounds, |round| {
        Some((milliseconds(round.start_sample?), 1.05))
    }));
    chart(
        "Sync metric, and the frames found",
        "ms",
        "repetition after 64 samples",
        traces,
    )
}

fn interference(rounds: &[&Round]) -> [Chart; 2] {
    let tones = rounds.iter().rev().flat_map(|round| &round.tones);
    let bursts = rounds.iter().rev().flat_map(|round| {
        round
            .bursts
            .iter()
            .map(|burst| (round.round.into(), burst.level_db.into()))
    });
    [
        scatter(
            "Tones that were taken out",
            "kHz from the waveform's centre",
            "dB against the signal",
            tones.map(|tone| (f64::from(tone.offset_hz) / 1e3, tone.level_db.into())),
        ),
        scatter(
            "Bursts that were weighted down",
            "round",
            "dB against the signal",
            bursts,
        ),
    ]
}
