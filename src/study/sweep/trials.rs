//! One job of a sweep: a batch of trials at one point.

use num_complex::Complex32;
use serde::{Deserialize, Serialize};

use super::analog;
use super::description::{BATCH, Link, Measure, Mode, Point, Sweep};
use crate::air::description::Scene;
use crate::air::paths::Paths;
use crate::air::purpose::Purpose;
use crate::dsp::power_from_db;
use crate::dsp::random::{complex_normal, stable_hash};
use crate::flowgraph::adaptation::frame::{shortest, with_frame};
use crate::flowgraph::adaptation::race::{SERVER_EFFORT, SERVER_SEED};
use crate::flowgraph::chain::symbol_level::SymbolLevelRun;
use crate::study::plan::air_time::{one_at_a_time_s, over_the_air_s};
use crate::{Result, Round, Settings, Simulation, Status, Truth};

/// An `ok` round whose MSE exceeds the floor by this much counts as wrong.
const WRONG: f64 = 10.0;
/// One within this is good.
const GOOD: f64 = 3.0;
/// A pre-equalizing device in a deeper fade than this would stay silent. It is given another channel.
const MIN_INVERTED: f32 = 0.14;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    pub trials: u32,
    /// Trials that gave a value. A lost round gives none.
    pub measured: u32,
    pub sum: f64,
    pub sum_of_squares: f64,
    pub floor_sum: f64,
    pub ok: u32,
    pub wrong_and_ok: u32,
    /// Rounds in which the number of devices was right.
    pub counted_right: u32,
    /// Journals of version 1 have none of these.
    #[serde(default)]
    pub checks: Option<Checks>,
    /// Of a round over the air, and with the devices taking turns.
    #[serde(default)]
    pub air_times_s: Option<[f64; 2]>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Checks {
    pub good: u32,
    /// Of the `ok` rounds and of the `suspect` ones, where all devices were heard.
    pub error_bars: [ErrorBars; 2],
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct ErrorBars {
    pub values: u64,
    /// Values within two standard errors of the truth.
    pub covered: u64,
    pub stated_variance: f64,
    pub squared_error: f64,
}

impl Checks {
    fn of(round: &Round, truth: &Truth, is_good: bool) -> Self {
        let mut checks = Self {
            good: is_good.into(),
            ..Self::default()
        };
        let bars = &mut checks.error_bars[usize::from(round.status != Status::Ok)];
        let values = round
            .mean
            .iter()
            .flatten()
            .zip(round.std_error.iter().flatten())
            .zip(&truth.mean);
        for ((mean, std_error), truth) in values.filter(|_| round.devices == truth.devices) {
            let covered = ((mean - truth).abs() <= 2.0 * std_error).into();
            let squared_error = (mean - truth).powi(2);
            bars.add(&ErrorBars {
                values: 1,
                covered,
                stated_variance: std_error * std_error,
                squared_error,
            });
        }
        checks
    }
}

impl ErrorBars {
    fn add(&mut self, other: &Self) {
        self.values += other.values;
        self.covered += other.covered;
        self.stated_variance += other.stated_variance;
        self.squared_error += other.squared_error;
    }
}

impl Totals {
    fn of(value: f64) -> Self {
        Self {
            trials: 1,
            measured: 1,
            sum: value,
            sum_of_squares: value * value,
            ..Self::default()
        }
    }

    fn of_round(round: &Round) -> Self {
        let (Some(mse), Some(truth)) = (round.mse(), &round.truth) else {
            return Self {
                trials: 1,
                ..Self::default()
            };
        };
        let floor = truth.floor_mse.unwrap_or_else(|| truth.quantization_mse());
        let is_ok = round.status == Status::Ok;
        let wrong_and_ok = (is_ok && mse > WRONG * floor).into();
        let counted_right = (round.devices == truth.devices).into();
        Self {
            floor_sum: floor,
            ok: is_ok.into(),
            wrong_and_ok,
            counted_right,
            checks: Some(Checks::of(round, truth, is_ok && mse <= GOOD * floor)),
            ..Self::of(mse)
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.trials += other.trials;
        self.measured += other.measured;
        self.sum += other.sum;
        self.sum_of_squares += other.sum_of_squares;
        self.floor_sum += other.floor_sum;
        self.ok += other.ok;
        self.wrong_and_ok += other.wrong_and_ok;
        self.counted_right += other.counted_right;
        self.air_times_s = self.air_times_s.or(other.air_times_s);
        if let Some(other) = &other.checks {
            let own = self.checks.get_or_insert_default();
            own.good += other.good;
            own.error_bars
                .iter_mut()
                .zip(&other.error_bars)
                .for_each(|(own, other)| own.add(other));
        }
    }

    pub fn mean(&self) -> f64 {
        self.sum / f64::from(self.measured)
    }

    pub fn floor(&self) -> f64 {
        self.floor_sum / f64::from(self.measured)
    }

    /// The 95% interval of the mean. It is taken on the logarithm, so it stays above zero where
    /// rare errors skew the trials.
    pub fn interval(&self) -> (f64, f64) {
        let mean = self.mean();
        let count = f64::from(self.measured);
        let error = ((self.sum_of_squares / count - mean * mean).max(0.0) / (count - 1.0)).sqrt();
        let factor = if error == 0.0 {
            1.0
        } else {
            (1.96 * error / mean).exp()
        };
        (mean / factor, mean * factor)
    }
}

/// At symbol level there is no beacon to adapt, so `auto` is the frame that `plan` gives.
pub fn planned_settings(sweep: &Sweep, Point { settings, .. }: &Point) -> Result<Settings> {
    if sweep.description.mode == Mode::Samples || !settings.has_auto_length() {
        return Ok(settings.clone());
    }
    let levels = || Ok(settings.link().format()?.codebook.levels);
    Ok(with_frame(
        settings,
        &shortest(settings, levels, SERVER_SEED, SERVER_EFFORT)?
            .chosen
            .format,
    ))
}

/// Every point sees the same values and channels, so differences between points are not chance.
pub fn run(sweep: &Sweep, point: &Point, mut settings: Settings, batch: u32) -> Result<Totals> {
    let seed = stable_hash([sweep.description.seed, batch.into()]);
    let rounds = BATCH.min(point.trials - batch * BATCH);
    let format = settings.link().format()?;
    let air_times_s = (!settings.is_adaptive()).then(|| {
        [
            match point.extras.link {
                Link::Analog => analog::air_time_s(&settings, &format),
                _ => over_the_air_s(&settings, &format),
            },
            one_at_a_time_s(&settings, &format),
        ]
    });
    settings.seed = Some(seed);
    settings.rounds = Some(rounds);
    let trials: Vec<Totals> = match (sweep.description.measure, sweep.description.mode) {
        (Measure::Hardening, _) => (0..rounds)
            .map(|round| Totals::of(hardening(&settings.scene(seed), round)))
            .collect(),
        (Measure::Mse, Mode::Samples) => Simulation::new(settings)
            .run()?
            .map(|round| Ok(Totals::of_round(&round?)))
            .collect::<Result<_>>()?,
        (Measure::Mse, Mode::Symbols) if point.extras.link == Link::Analog => {
            let range = settings.range.unwrap_or_default();
            let floor_sum = range.floor_mse(format.codebook.levels, settings.scene(seed).senders);
            let trial = |round: u32| {
                let mse = analog::mse(&settings, &point.extras, &format, seed, round)?;
                Ok(Totals {
                    floor_sum,
                    ..Totals::of(mse)
                })
            };
            (0..rounds).map(trial).collect::<Result<_>>()?
        }
        (Measure::Mse, Mode::Symbols) => {
            let mut run = SymbolLevelRun::new(&settings, seed)?;
            let scene = settings.scene(seed);
            (0..rounds)
                .map(|round| {
                    Ok(Totals::of_round(
                        &run.round_over(round, &paths(&scene, point, round))?,
                    ))
                })
                .collect::<Result<_>>()?
        }
        (Measure::Sparsity, _) => {
            let mut run = SymbolLevelRun::new(&settings, seed)?;
            (0..rounds)
                .map(|round| Ok(Totals::of(occupied_levels(&run.levels_sent(round)?))))
                .collect::<Result<_>>()?
        }
    };
    let mut totals = Totals {
        air_times_s,
        ..Totals::default()
    };
    trials.iter().for_each(|trial| totals.add(trial));
    Ok(totals)
}

fn paths(scene: &Scene, point: &Point, round: u32) -> Paths {
    let mut paths = Paths::draw(scene, round);
    let mut rng = Purpose::Paths.rng(scene.seed, round, 1);
    if point.extras.link == Link::Air {
        return paths;
    }
    let senders = scene.senders as f32;
    let error = point
        .extras
        .estimation_error_db
        .map_or(0.0, power_from_db)
        .sqrt() as f32;
    for (index, mut gains) in paths.gains.outer_iter_mut().enumerate() {
        let estimate = std::iter::repeat_with(|| complex_normal(&mut rng))
            .find(|estimate| estimate.norm() > MIN_INVERTED);
        gains.fill(match point.extras.link {
            _ if index % scene.air.paths.len() > 0 => Complex32::ZERO,
            // Together they make an h̄ of the usual strength.
            Link::Ideal => senders.recip().into(),
            _ => {
                (1.0 + complex_normal(&mut rng) * error / estimate.unwrap_or(Complex32::ONE))
                    / senders.sqrt()
            }
        });
    }
    paths
}

fn hardening(scene: &Scene, round: u32) -> f64 {
    let gains = Paths::draw(scene, round).gains;
    let by_device = gains
        .to_shape((scene.senders, scene.air.paths.len(), scene.antennas))
        .map(|gains| gains.sum_axis(ndarray::Axis(1)));
    let Ok(channels) = by_device else {
        return f64::NAN;
    };
    let overlaps = channels.dot(&channels.t().mapv(|gain| gain.conj()))
        * (scene.senders as f32 / scene.antennas as f32);
    let misfit: f32 = overlaps
        .indexed_iter()
        .map(|((row, column), overlap)| (overlap - f32::from(row == column)).norm_sqr())
        .sum();
    f64::from(misfit) / scene.senders.max(1).pow(2) as f64
}

/// The paper's ‖z‖₀, averaged over the slots.
fn occupied_levels(by_device: &[Vec<usize>]) -> f64 {
    let slots = by_device.first().map_or(1, Vec::len);
    let distinct = |slot: usize| {
        by_device
            .iter()
            .map(|levels| levels[slot])
            .collect::<std::collections::BTreeSet<_>>()
            .len()
    };
    (0..slots).map(distinct).sum::<usize>() as f64 / slots as f64
}
