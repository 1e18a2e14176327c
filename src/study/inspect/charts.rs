//! The charts of an inspection.

use super::inspection::Inspection;
use crate::study::plot::{Chart, Scale, Style, Trace};
use crate::{HeardDevice, Round, Status};

const MOST_POINTS: usize = 1500;

fn chart(title: &str, x: &str, y: &str, traces: Vec<Trace>) -> Chart {
    Chart {
        title: title.into(),
        x: Scale::linear(x),
        y: Scale::linear(y),
        traces,
    }
}

/// Those that have anything to show.
pub fn charts(inspection: &Inspection) -> Vec<Chart> {
    let (survey, rounds) = (&inspection.survey, &inspection.rounds.kept);
    let milliseconds = |sample: i64| 1e3 * sample as f64 / inspection.waveform_rate_hz;
    // In this order, each status gets a colour that suits it.
    let by_status = |point: &dyn Fn(&Round) -> Option<(f64, f64)>| {
        [Status::Ok, Status::Suspect, Status::Lost].map(|status| {
            Trace::new(
                status.to_string(),
                Style::Points,
                rounds
                    .iter()
                    .filter(|round| round.status == status)
                    .filter_map(point),
            )
        })
    };
    let devices = |point: fn(&HeardDevice) -> (f32, f32)| {
        let points = rounds
            .iter()
            .flat_map(|round| &round.heard)
            .take(MOST_POINTS)
            .map(point);
        vec![Trace::new(
            "",
            Style::Points,
            points.map(|(x, y)| (x.into(), y.into())),
        )]
    };
    let spectrum = survey
        .spectrum()
        .map(|(cycles, level_db)| (cycles * inspection.sample_rate_hz / 1e3, level_db));
    let mut sync = by_status(&|round| Some((milliseconds(round.start_sample?), 1.05))).to_vec();
    sync.insert(
        2,
        Trace::new(
            "sync metric",
            Style::Line,
            inspection
                .sync
                .peaks
                .iter()
                .map(|&(sample, strength)| (milliseconds(sample), strength)),
        ),
    );
    let snrs = by_status(&|round| Some((round.round.into(), round.snr_db?.into())));
    let levels = (0..)
        .map(f64::from)
        .zip(inspection.rounds.levels.iter().map(|&count| count as f64));
    let tones = rounds
        .iter()
        .flat_map(|round| &round.tones)
        .take(MOST_POINTS);
    let tones = tones.map(|tone| (f64::from(tone.offset_hz) / 1e3, tone.level_db.into()));
    let bursts = rounds
        .iter()
        .flat_map(|round| &round.bursts)
        .take(MOST_POINTS);
    let bursts = bursts.map(|burst| (milliseconds(burst.start_sample), burst.level_db.into()));
    let charts = [
        chart(
            "Spectrum",
            "kHz from the capture's centre",
            "dBFS per bin",
            vec![Trace::new("", Style::Line, spectrum)],
        ),
        chart(
            "Histogram of sample magnitudes",
            "dBFS",
            "% of samples",
            vec![Trace::new("", Style::Line, survey.levels())],
        ),
        chart(
            "Sync metric, and the bursts found",
            "ms",
            "repetition after 64 samples",
            sync,
        ),
        chart("SNR of each round", "round", "dB", snrs[..2].to_vec()),
        chart(
            "Devices heard: delay and power",
            "delay (samples)",
            "SNR (dB)",
            devices(|device| (device.delay_samples, device.snr_db)),
        ),
        chart(
            "Devices heard: frequency offset and power",
            "offset (Hz)",
            "SNR (dB)",
            devices(|device| (device.offset_hz, device.snr_db)),
        ),
        chart(
            "Tones that were taken out",
            "kHz from the waveform's centre",
            "dB against the signal",
            vec![Trace::new("", Style::Points, tones)],
        ),
        chart(
            "Bursts that were weighted down",
            "ms",
            "dB against the signal",
            vec![Trace::new("", Style::Points, bursts)],
        ),
        chart(
            "Histogram of the levels sent in ok rounds",
            "level",
            "count",
            vec![Trace::new("", Style::Bars, levels)],
        ),
    ];
    charts
        .into_iter()
        .filter(|chart| {
            chart
                .traces
                .iter()
                .flat_map(|trace| &trace.points)
                .any(|point| point.1.is_finite())
        })
        .collect()
}
