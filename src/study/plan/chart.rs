//! The plan of a whole frame, as figures, as a plot and as a config.

use serde::Serialize;

use super::air_time::{MuMimo, one_at_a_time_s, over_the_air_s};
use crate::flowgraph::adaptation::frame::{FramePlan, Trial, with_frame};
use crate::flowgraph::adaptation::levels::CANDIDATES;
use crate::io::air_paths;
use crate::io::config::{self, Layer, layer_of};
use crate::study::plot::{Chart, Scale, Style, Trace};
use crate::waveform::codebook::CodebookId;
use crate::waveform::format::Format;
use crate::{Air, Error, Result, Settings};

/// A frame that was simulated.
#[derive(Debug, Serialize)]
pub struct Frame {
    #[serde(flatten)]
    pub codebook: CodebookId,
    pub training_symbols: usize,
    pub air_time_s: f64,
    pub simulated_mse: f64,
    pub ok_share: f64,
    pub simulated_rounds: usize,
}

impl Frame {
    pub fn new(settings: &Settings, Trial { format, score }: &Trial) -> Self {
        Self {
            codebook: format.codebook,
            training_symbols: format.training_symbols,
            air_time_s: over_the_air_s(settings, format),
            simulated_mse: score.mse(),
            ok_share: 1.0 - score.doubted_share(),
            simulated_rounds: score.rounds(),
        }
    }
}

/// Error against air time, for each frame that was tried and for the scheduled links at each Q.
pub fn plot(settings: &Settings, plan: &FramePlan) -> Result<String> {
    let point = |trial: &Trial| {
        (
            1e3 * over_the_air_s(settings, &trial.format),
            trial.score.mse(),
        )
    };
    let chosen = plan.chosen.format;
    let range = settings.range.unwrap_or_default();
    let mu_mimo = MuMimo::on_channels_of(settings)?;
    let scheduled = |levels: usize, mse: f64| {
        let format = Format {
            codebook: CodebookId {
                levels,
                ..chosen.codebook
            },
            ..chosen
        };
        let turns_s = one_at_a_time_s(settings, &format);
        let groups_s = mu_mimo.time_s(settings.devices, &format).min(turns_s);
        ((1e3 * turns_s, mse), (1e3 * groups_s, mse))
    };
    let at_floor = |levels: usize| scheduled(levels, range.floor_mse(levels, settings.devices));
    let (points, turns_label) = match settings.held_centroids {
        Some(_) => (
            vec![scheduled(
                chosen.codebook.levels,
                plan.chosen.score.perfect_mse(),
            )],
            "taking turns",
        ),
        None => (
            CANDIDATES.map(at_floor).into(),
            "taking turns, Q = 2 to 256",
        ),
    };
    let (turns, groups): (Vec<_>, Vec<_>) = points.into_iter().unzip();
    let tried: Vec<(f64, f64)> = plan.trials.iter().map(point).collect();
    let longest = tried
        .iter()
        .chain(&turns)
        .fold(0.0, |longest, point| point.0.max(longest));
    let (limit, name) = settings.tolerance.map_or(
        (plan.chosen.score.perfect_mse(), "quantization floor"),
        |error| (error * error, "tolerance"),
    );
    let label = format!(
        "chosen: L = {}, T = {}, Q = {}",
        chosen.codebook.preamble_length, chosen.training_symbols, chosen.codebook.levels
    );
    let traces = vec![
        Trace::new("frames that were tried", Style::Points, tried),
        Trace::new(label, Style::Points, [point(&plan.chosen)]),
        Trace::new(turns_label, Style::LineAndPoints, turns),
        Trace::new("multi-user MIMO", Style::LineAndPoints, groups),
        Trace::new(name, Style::Reference, [(0.0, limit), (longest, limit)]),
    ];
    let title = format!(
        "K = {}, M = {}, W = {}, {} dB (simulated)",
        settings.devices, settings.antennas, chosen.dimension, settings.snr_db
    );
    Chart {
        title,
        x: Scale::linear("air time (ms)"),
        y: Scale {
            is_log: true,
            ..Scale::linear("MSE")
        },
        traces,
    }
    .to_svg(420)
}

/// A config that fixes `format`, and holds whatever else differs from the defaults but the seed.
pub fn config(settings: &Settings, format: &Format) -> Result<String> {
    let mut settings = with_frame(settings, format);
    let absolute = |path: Option<std::path::PathBuf>| {
        path.map(|path| std::path::absolute(&path).unwrap_or(path))
    };
    settings.seed = None;
    settings.centroids = absolute(settings.centroids);
    settings.weights = absolute(settings.weights);
    let mut layer = Layer::from_iter([("version".into(), config::VERSION.into())]);
    layer.extend(config::unlike(
        layer_of(&settings),
        &layer_of(&Settings::default()),
    ));
    layer.insert(
        "air".into(),
        config::unlike(layer_of(&settings.air), &layer_of(&Air::default())).into(),
    );
    air_paths::rebase(&mut layer, &std::env::current_dir().unwrap_or_default());
    let text = toml::to_string(&layer).map_err(|cause| {
        Error::failure(format!("the plan could not be written as TOML: {cause}"))
    })?;
    Ok(format!(
        "# Written by aircomp plan. Only simulate uses antennas, snr_db and [air].\n{text}"
    ))
}
