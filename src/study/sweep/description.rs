//! A sweep's file, and the points that it expands to.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::air::description::DECIBELS;
use crate::air::symbol_level;
use crate::choices::choices;
use crate::error::check_range;
use crate::flowgraph::chain::air_loader::AirLoader;
use crate::flowgraph::simulate::check_channels_fit;
use crate::io::air_paths;
use crate::io::config::{self, Config, Layer, READY_SWEEPS};
use crate::waveform::centroids::Centroids;
use crate::{Error, Levels, Result, Settings};

/// Trials in one job.
pub const BATCH: u32 = 20;
const MAX_POINTS: usize = 100_000;

#[derive(Debug, Clone, Copy, PartialEq, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Measure {
    #[default]
    Mse,
    /// The paper's ‖HᴴH/M − I‖²/K².
    Hardening,
    /// How many levels the devices occupy.
    Sparsity,
}

#[derive(Debug, Clone, Copy, PartialEq, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    #[default]
    Symbols,
    Samples,
}

#[derive(Debug, Clone, Copy, PartialEq, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Plot {
    #[default]
    Lines,
    /// For each value of the first axis, the value of the last that gives the lowest measure.
    Best,
    Map,
    /// Lines, and below them the air time beside that of scheduled links.
    AirTime,
}

choices! {
    /// What stands between the devices and the server.
    pub enum Link = Air {
        /// The simulated air.
        Air = "air",
        /// The paper's baseline: perfect hardening, and only the noise.
        Ideal = "ideal",
        /// The earlier MD-AirComp: each device inverts its own estimate of its channel to one antenna.
        PreEqualized = "pre-equalized",
        /// Analog computation with channel inversion, on the whole array.
        Analog = "analog",
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Description {
    version: u64,
    pub title: String,
    pub seed: u64,
    trials: Option<u32>,
    pub mode: Mode,
    pub measure: Measure,
    pub plot: Plot,
    /// A config to start from: a file, or a ready one by name.
    config: Option<String>,
    settings: Layer,
    axes: Layer,
    series: Vec<Series>,
    /// Axes that change slowest of all: every series is run again for each of their places.
    repeat: Layer,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Series {
    label: String,
    trials: Option<u32>,
    config: Option<String>,
    settings: Layer,
    /// In place of the sweep's own.
    axes: Option<Layer>,
}

/// Keys that only a sweep has. They stand among the settings, so that they can be axes too.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Extras {
    pub link: Link,
    /// The variance of the channel estimates that devices invert, over the channels' own.
    pub estimation_error_db: Option<f64>,
    /// Trains Q centroids for probability vectors of this length.
    pub simplex: Option<usize>,
    /// How far an analog device may go above the power that it has in this scheme.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub power_limit_db: Option<f64>,
}

pub struct Point {
    pub series: String,
    /// Each axis and its value here. The first is the plot's x.
    pub context: Vec<(String, Value)>,
    pub settings: Settings,
    pub extras: Extras,
    pub trials: u32,
    /// The paths of its centroids and weights before they were resolved, as older journals have hashed them.
    pub(super) written_paths: [Option<PathBuf>; 2],
}

pub struct Sweep {
    pub name: String,
    pub description: Description,
    pub points: Vec<Point>,
    /// Its own file, and its configs.
    files: Vec<PathBuf>,
}

impl Sweep {
    pub fn load(path: &Path, trials: Option<u32>, seed: Option<u64>) -> Result<Self> {
        let file = Config::load(path, READY_SWEEPS)?;
        let mut description: Description = config::from_layer(file.layer::<Description>()?)?;
        description.seed = seed.unwrap_or(description.seed);
        let name = path
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned();
        let points = description
            .points(&file, trials)
            .map_err(|error| file.blame(&error))?;
        let configs = description.series.iter().flat_map(|series| &series.config);
        let configs = configs
            .chain(&description.config)
            .map(|name| beside(&file, Path::new(name)));
        Ok(Self {
            files: configs.chain([path.into()]).collect(),
            name,
            description,
            points,
        })
    }

    /// All the files that it reads.
    pub fn inputs(&self) -> impl Iterator<Item = &Path> {
        let named = self.points.iter().flat_map(|point| point.settings.inputs());
        self.files.iter().map(PathBuf::as_path).chain(named)
    }

    /// Its table and its plot.
    pub fn outputs(&self, folder: &Path) -> [PathBuf; 2] {
        ["csv", "svg"].map(|ending| folder.join(format!("{}.{ending}", self.name)))
    }

    /// Each job's point and batch.
    pub(super) fn jobs(&self) -> impl Iterator<Item = (usize, u32)> {
        self.points.iter().enumerate().flat_map(|(index, point)| {
            (0..point.trials.div_ceil(BATCH)).map(move |batch| (index, batch))
        })
    }
}

/// A file that a sweep names lies beside it, or else in the working folder. A config may also be a ready one.
fn beside(sweep: &Config, name: &Path) -> PathBuf {
    let path = sweep.folder().join(name);
    if path.is_file() { path } else { name.into() }
}

impl Description {
    fn points(&self, file: &Config, trials: Option<u32>) -> Result<Vec<Point>> {
        let mut points = Vec::new();
        let mut trained = Vec::new();
        let mut loader = AirLoader::default();
        let only = [Series::default()];
        let all_series = if self.series.is_empty() {
            &only[..]
        } else {
            &self.series
        };
        let repeats = if self.repeat.is_empty() {
            vec![Vec::new()]
        } else {
            places(&self.repeat)?
        };
        for (turn, repeat) in repeats.iter().enumerate() {
            for series in all_series {
                // A series that has its own value for a repeated key would only give the same again.
                let has_own = repeat
                    .iter()
                    .any(|(key, _)| series.settings.contains_key(key));
                if has_own && turn > 0 {
                    continue;
                }
                let trials = trials.or(series.trials).or(self.trials).unwrap_or(100);
                check_range("trials", trials, 2..=10_000_000)?;
                for mut context in places(series.axes.as_ref().unwrap_or(&self.axes))? {
                    context.extend(repeat.iter().filter(|_| !has_own).cloned());
                    let mut point = self.point(file, series, context, trials)?;
                    point.settings = self.prepare(point.settings, &point.extras, &mut trained)?;
                    loader.load(&mut point.settings)?;
                    check_channels_fit(&point.settings)?;
                    points.push(point);
                }
            }
        }
        Ok(points)
    }

    fn point(
        &self,
        file: &Config,
        series: &Series,
        context: Vec<(String, Value)>,
        trials: u32,
    ) -> Result<Point> {
        let name = series.config.as_ref().or(self.config.as_ref());
        let config = name.map(|name| Settings::config_layer(&beside(file, Path::new(name))));
        let config = config.transpose()?.unwrap_or_default();
        let mut layer = Layer::new();
        Settings::lay_over(&mut layer, config.clone());
        let places = context
            .iter()
            .map(|(key, value)| config::nested(key, value.clone()));
        for upper in [self.settings.clone(), series.settings.clone()]
            .into_iter()
            .chain(places)
        {
            let mut upper = config::in_lower_case(upper);
            air_paths::rebase(&mut upper, file.folder());
            Settings::lay_over(&mut layer, upper);
        }
        let extras: Extras = config::from_layer(layer.clone())?;
        layer.retain(|key, _| {
            !["link", "estimation_error_db", "simplex", "power_limit_db"].contains(&key.as_str())
        });
        let mut settings = Settings::from_layers(Layer::new(), [layer.clone()])?;
        let written_paths = [settings.centroids.clone(), settings.weights.clone()];
        for (key, path) in [
            ("centroids", &mut settings.centroids),
            ("weights", &mut settings.weights),
        ] {
            if let Some(path) = path.as_mut().filter(|_| config.get(key) != layer.get(key)) {
                *path = beside(file, path);
            }
        }
        Ok(Point {
            series: series.label.clone(),
            context,
            settings,
            extras,
            trials,
            written_paths,
        })
    }

    /// Refuses now whatever would fail hours into the sweep.
    fn prepare(
        &self,
        settings: Settings,
        extras: &Extras,
        trained: &mut Vec<Arc<Centroids>>,
    ) -> Result<Settings> {
        let mut settings = settings.checked()?;
        check_range(
            "estimation_error_db",
            extras.estimation_error_db.unwrap_or(0.0),
            *DECIBELS.start()..=0.0,
        )?;
        check_range(
            "power_limit_db",
            extras.power_limit_db.unwrap_or(0.0),
            DECIBELS,
        )?;
        let is_analog = extras.link == Link::Analog;
        if extras.power_limit_db.is_some() && !is_analog {
            return Err(Error::setting(
                "power_limit_db belongs to link = \"analog\"",
            ));
        }
        let has_own_alphabet =
            settings.weighted || settings.held_centroids.is_some() || extras.simplex.is_some();
        if is_analog && (has_own_alphabet || self.measure != Measure::Mse) {
            return Err(Error::setting(
                "link = \"analog\" gives the MSE of plain means: drop weighted, centroids, simplex and measure",
            ));
        }
        if self.mode == Mode::Symbols {
            symbol_level::check_supported(&settings.air)?;
        }
        if self.measure == Measure::Hardening && settings.air.channels.is_some() {
            return Err(Error::setting(
                "hardening is measured on the air's own fading: drop air.channels",
            ));
        }
        if (self.mode == Mode::Symbols && settings.levels == Some(Levels::Auto))
            || (self.mode == Mode::Samples && extras.link != Link::Air)
        {
            return Err(Error::setting(
                "levels = \"auto\" needs mode = \"samples\", and a link other than the air needs mode = \"symbols\"",
            ));
        }
        if extras.link == Link::PreEqualized {
            settings.antennas = 1;
        }
        if let Some(width) = extras.simplex {
            let levels = settings.link().format()?.codebook.levels;
            let is_wanted = |centroids: &&Arc<Centroids>| {
                (centroids.width(), centroids.len()) == (width, levels)
            };
            if !trained.iter().any(|centroids| is_wanted(&centroids)) {
                trained.push(Arc::new(Centroids::train(
                    &Centroids::simplex_samples(width, levels, self.seed)?,
                    levels,
                    self.seed,
                )?));
            }
            settings.held_centroids = trained.iter().find(is_wanted).cloned();
        }
        settings
            .link()
            .format()?
            .validate_for_array(settings.antennas)
            .map(|()| settings)
    }
}

/// Every combination of the axes' values, with the first axis changing fastest.
fn places(axes: &Layer) -> Result<Vec<Vec<(String, Value)>>> {
    let mut flat = Vec::new();
    for (key, values) in axes {
        match values {
            Value::Object(inner) => flat.extend(
                inner
                    .iter()
                    .map(|(name, values)| (format!("{key}.{name}"), values)),
            ),
            _ => flat.push((key.clone(), values)),
        }
    }
    if flat.is_empty() {
        return Err(Error::setting(
            "a sweep needs an axis: add, for example, `antennas = [2, 4, 8]` under [axes]",
        ));
    }
    flat.into_iter().try_fold(vec![Vec::new()], |places, (key, values)| {
        let values = values.as_array().filter(|values| (1..=MAX_POINTS / places.len()).contains(&values.len()));
        let values = values.ok_or_else(|| {
            Error::setting(format!("axis `{key}` must list its values, and all axes make at most {MAX_POINTS} points"))
        })?;
        Ok(values
            .iter()
            .flat_map(|value| places.iter().map(|context| [&context[..], &[(key.clone(), value.clone())]].concat()))
            .collect())
    })
}
