//! The settings of a run, as a config file or a program gives them.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::air::description::{Air, DECIBELS, Scene};
use crate::air::name::{AirName, name_of};
use crate::air::purpose::Purpose;
use crate::air::truth::Ledger;
use crate::air::values::Distribution;
use crate::choices::Choices;
use crate::dsp::random::Random;
use crate::error::check_range;
use crate::io::config::{self, Config, Layer, READY_CONFIGS};
use crate::io::{air_paths, centroids, weights};
use crate::printable::printable;
use crate::receiver::choice::{Receiver, Trait};
use crate::receiver::paper::PaperReceiver;
use crate::receiver::paper::beside::WithStages;
use crate::receiver::paper::detect::Detector;
use crate::receiver::paper::estimate::Estimator;
use crate::receiver::receive::Receive;
use crate::receiver::report::aggregator::{Aggregator, ReportSettings};
use crate::receiver::report::format_check::{FormatCheck, Needs};
use crate::receiver::report::roster::Roster;
use crate::receiver::report::round::Summary;
use crate::receiver::settings::ReceiverSettings;
use crate::receiver::sync::networks::Follow;
use crate::waveform::auto::{AUTO_LENGTH, Levels, length_or_auto};
use crate::waveform::centroids::Centroids;
use crate::waveform::codebook::Codewords;
use crate::waveform::device::Device;
use crate::waveform::format::{ALLOWED_ANTENNAS, ALLOWED_DEVICES, Format};
use crate::waveform::link::LinkSettings;
use crate::waveform::network;
use crate::waveform::range::Range;
use crate::wording::{
    ISTA_ITERATIONS, ISTA_RHO, LEVELS, MIN_DEVICES, PREAMBLE_LENGTH, RECEIVER, SAMPLE_RATE, SNR_DB,
    TRAINING_SYMBOLS, WEIGHTED,
};
use crate::{Error, Result};

const DEFAULT_DEVICES: usize = 10;
pub const SAMPLE_RATES_HZ: std::ops::RangeInclusive<f64> = 1e3..=1e10;
pub const LISTA_LAYERS: std::ops::RangeInclusive<usize> = 1..=300;

/// Makes a receiver for each core.
pub type ReceiverFactory = Box<dyn Fn() -> Box<dyn Receive>>;
type BuildReceiver = dyn Fn(&ReceiverSettings) -> Box<dyn Receive> + Send + Sync;

/// A receiver from outside the crate.
#[derive(Clone)]
struct OwnReceiver {
    build: Arc<AssertUnwindSafe<Box<BuildReceiver>>>,
    traits: &'static [Trait],
}

impl PartialEq for OwnReceiver {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.build, &other.build)
    }
}

impl fmt::Debug for OwnReceiver {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("OwnReceiver")
    }
}

/// Everything that describes a run. The field names are the keys of a config file.
///
/// Where a field of the round's format is `None`, a sender uses the default and a receiver follows
/// each frame's header. Where it is set, a receiver refuses frames that differ.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    pub(crate) version: u64,
    /// The most devices that may send: the paper's K. Once it is set, a round in which fewer are heard is `suspect`.
    /// A program that leaves it at 10 has not set it.
    pub devices: usize,
    /// A round in which fewer devices are heard is `suspect`, and one with so many need not have all [`Self::devices`].
    pub min_devices: Option<usize>,
    /// A round is `ok` if its expected RMS error is within this, in the values' own units. Without it,
    /// if wrong codewords are expected to add less than twice what quantization leaves.
    pub tolerance: Option<f64>,
    /// The length of a codeword: the paper's L. 25 by default, or [`Self::AUTO_PREAMBLE_LENGTH`].
    #[serde(with = "length_or_auto")]
    pub preamble_length: Option<usize>,
    /// The paper's Q. 32 by default.
    pub levels: Option<Levels>,
    /// Values per device per round: the paper's W. By default, what one block holds.
    pub dimension: Option<usize>,
    /// The interval that the values lie in. 0 to 1 by default.
    pub range: Option<Range>,
    /// Training symbols in each frame, or 0 for none. By default enough for `devices`.
    pub training_symbols: Option<usize>,
    /// Gaussian by default, or DFT under vector quantization when L ≥ Q.
    pub codewords: Option<Codewords>,
    /// Whether each device turns its codewords by a key of its own, which keeps devices that agree apart. By default a server
    /// asks for that where devices outnumber antennas, the frame has training, and its receiver can read them.
    pub keyed: Option<bool>,
    /// The network's id, from 0 to 8,191. By default a server draws one, and others keep to the first that they hear.
    pub network: Option<u16>,
    /// Whether a mean may be `ok` though values outside the range were clamped to it.
    pub clamp: bool,
    /// Whether each row starts with the device's weight, for a weighted mean. Outside a simulation it has to be from 0 to 1.
    pub weighted: bool,
    /// A file of centroids, for vector quantization.
    pub centroids: Option<PathBuf>,
    /// The waveform's sample rate in Hz.
    #[serde(deserialize_with = "crate::units::hertz")]
    pub sample_rate: f64,
    /// This process's randomness. A fresh one is drawn and logged if absent.
    pub seed: Option<u64>,
    /// How counts are recovered.
    pub receiver: Receiver,
    /// How the paper's receivers estimate h̄.
    pub estimator: Estimator,
    /// ISTA's iterations.
    pub ista_iterations: usize,
    /// ISTA's ρ. From the measured noise by default.
    pub ista_rho: Option<f64>,
    /// The layers of the LISTA weights that are trained on first use.
    pub lista_layers: usize,
    /// A file of LISTA weights. Without it they are trained on first use and cached.
    pub weights: Option<PathBuf>,
    /// Whether each round comes with its histogram.
    pub histogram: bool,
    /// Whether each round comes with its [`Round::stages`](crate::Round::stages).
    #[serde(skip)]
    pub stages: bool,
    /// Rounds to run. By default a simulation runs 20, and a server until it is stopped.
    pub rounds: Option<u32>,
    /// The simulated array's antennas: the paper's M.
    pub antennas: usize,
    /// The simulated SNR: all devices' power over the noise, per antenna and subcarrier.
    pub snr_db: f64,
    /// How many simulated devices send. All by default.
    pub senders: Option<usize>,
    /// How the simulated devices' values are drawn.
    pub distribution: Distribution,
    /// The simulated air. A config may also name it: `air = "impaired"`.
    #[serde(deserialize_with = "crate::air::name::table_or_name")]
    pub air: Air,
    /// Centroids that come from a recording or a sweep rather than a file.
    #[serde(skip)]
    pub(crate) held_centroids: Option<Arc<Centroids>>,
    /// The value of `devices` that is only a default or a recording's, and so says nothing of how many to expect.
    #[serde(skip)]
    pub(crate) unstated_devices: Option<usize>,
    /// Whom a simulation or a recording expects, unless `devices` is stated.
    #[serde(skip)]
    pub(crate) roster: Roster,
    #[serde(skip)]
    own_receiver: Option<OwnReceiver>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            version: config::VERSION,
            devices: DEFAULT_DEVICES,
            min_devices: None,
            tolerance: None,
            preamble_length: None,
            levels: None,
            dimension: None,
            range: None,
            training_symbols: None,
            codewords: None,
            keyed: None,
            network: None,
            clamp: false,
            weighted: false,
            centroids: None,
            sample_rate: 1e6,
            seed: None,
            receiver: Receiver::Auto,
            estimator: Estimator::Ls,
            ista_iterations: 300,
            ista_rho: None,
            lista_layers: 10,
            weights: None,
            histogram: false,
            stages: false,
            rounds: None,
            antennas: 8,
            snr_db: 20.0,
            senders: None,
            distribution: Distribution::Uniform,
            air: Air::default(),
            held_centroids: None,
            unstated_devices: Some(DEFAULT_DEVICES),
            roster: Roster::default(),
            own_receiver: None,
        }
    }
}

impl Settings {
    /// As [`Self::preamble_length`], it has the server choose the shortest frame for the air that it measures.
    pub const AUTO_PREAMBLE_LENGTH: usize = AUTO_LENGTH;

    /// What a replay needs in order to decode as the recording run did. The headers carry the rest.
    pub(crate) const RECORDED_KEYS: [&str; 12] = [
        "devices",
        "min_devices",
        "tolerance",
        "network",
        "clamp",
        "sample_rate",
        "receiver",
        "estimator",
        "ista_iterations",
        "ista_rho",
        "lista_layers",
        "weights",
    ];

    /// Reads a config file, or a ready config by name, such as `"small-array"` or `"paper"`.
    pub fn from_config(path: impl AsRef<Path>) -> Result<Self> {
        Self::from_layers(Layer::new(), [Self::config_layer(path.as_ref())?])
    }

    /// The user's `layers`, in turn, over a `base` of defaults that the user did not state.
    pub(crate) fn from_layers(
        mut base: Layer,
        layers: impl IntoIterator<Item = Layer>,
    ) -> Result<Self> {
        let default_devices = base.remove("devices");
        layers
            .into_iter()
            .for_each(|layer| Self::lay_over(&mut base, layer));
        let is_stated = base.contains_key("devices");
        base.extend(
            default_devices
                .filter(|_| !is_stated)
                .map(|own| ("devices".into(), own)),
        );
        let mut settings: Self = config::from_layer(base)?;
        settings.unstated_devices = (!is_stated).then_some(settings.devices);
        Ok(settings)
    }

    /// Gives the error that a run would give for a setting that is out of range, or contradicts another.
    ///
    /// It reads the files of centroids and weights. A run may still fail on its values, on a capture
    /// or a radio, on the air's files, or for want of memory.
    pub fn check(&self) -> Result<()> {
        let settings = self.clone().checked()?;
        if settings.receiver_has(Trait::NeedsWeights) {
            settings.receiver_settings()?;
        }
        Ok(())
    }

    /// Runs the paper's estimator and combiner with a detector of your own, whatever [`Self::receiver`]
    /// says. `make` is called once for each core, and rounds give `name` as their receiver.
    pub fn use_detector<D: Detector>(
        &mut self,
        name: &'static str,
        make: impl Fn() -> D + Send + Sync + 'static,
    ) {
        // It runs behind the paper's combiner.
        self.use_own(
            &[Trait::NeedsIdealAir],
            Box::new(move |settings| Box::new(PaperReceiver::new(name, make(), settings))),
        );
    }

    /// Runs a whole receiver of your own, whatever [`Self::receiver`] says. `make` is called once for each core.
    /// The receiver reads K from [`Opening::max_devices`](crate::flowgraph::stages::Opening::max_devices).
    pub fn use_receiver<R: Receive>(&mut self, make: impl Fn() -> R + Send + Sync + 'static) {
        self.use_own(&[], Box::new(move |_| Box::new(make())));
    }

    fn use_own(&mut self, traits: &'static [Trait], build: Box<BuildReceiver>) {
        self.own_receiver = Some(OwnReceiver {
            build: Arc::new(AssertUnwindSafe(build)),
            traits,
        });
    }

    pub(crate) fn config_layer(path: &Path) -> Result<Layer> {
        let config = Config::load(path, READY_CONFIGS)?;
        let mut layer = config.layer::<Self>()?;
        for (_, value) in layer
            .iter_mut()
            .filter(|(key, _)| ["centroids", "weights"].contains(&key.as_str()))
        {
            *value = config
                .folder()
                .join(value.as_str().unwrap_or_default())
                .to_string_lossy()
                .into();
        }
        air_paths::rebase(&mut layer, config.folder());
        Ok(layer)
    }

    /// Lays `upper` over `lower`. An air that is given by name replaces all that lies below it.
    pub(crate) fn lay_over(lower: &mut Layer, upper: Layer) {
        let mut upper = config::in_lower_case(upper);
        let named = upper
            .get("air")
            .and_then(Value::as_str)
            .and_then(AirName::named);
        if let Some(name) = named {
            upper.insert("air".into(), serde_json::json!(name.air()));
        }
        config::merge(lower, upper);
    }

    /// Checks every setting and loads the centroids, so that nothing fails halfway.
    pub(crate) fn checked(mut self) -> Result<Self> {
        check_range("devices (K)", self.devices, ALLOWED_DEVICES)?;
        check_range(
            format!("{}, which cannot exceed devices,", MIN_DEVICES.name()),
            self.min_devices.unwrap_or(0),
            0..=self.devices,
        )?;
        check_range("tolerance", self.tolerance.unwrap_or(1.0), 1e-12..=1e38)?;
        check_range("network", self.network.unwrap_or(0), network::IDS)?;
        check_range("antennas (M)", self.antennas, ALLOWED_ANTENNAS)?;
        check_range(
            "senders",
            self.senders.unwrap_or(0),
            0..=*ALLOWED_DEVICES.end(),
        )?;
        check_range(SAMPLE_RATE.name(), self.sample_rate, SAMPLE_RATES_HZ)?;
        check_range(SNR_DB.name(), self.snr_db, DECIBELS)?;
        check_range("rounds", self.rounds.unwrap_or(1), 1..=u32::MAX)?;
        check_range(ISTA_ITERATIONS.name(), self.ista_iterations, 1..=100_000)?;
        check_range(ISTA_RHO.name(), self.ista_rho.unwrap_or(0.0), 0.0..=100.0)?;
        check_range("layers", self.lista_layers, LISTA_LAYERS)?;
        self.air.validate(self.antennas)?;
        self.air
            .with_paths_at(self.sample_rate)
            .validate(self.antennas)?;
        if let Some(path) = &self.centroids {
            self.held_centroids = Some(Arc::new(centroids::load(path)?));
        }
        if let Some(centroids) = &self.held_centroids
            && (self.weighted
                || self
                    .levels
                    .is_some_and(|levels| levels != Levels::Fixed(centroids.len())))
        {
            return Err(Error::setting(format!(
                "the centroids fix Q at {} and take no weights: drop {LEVELS} and {WEIGHTED}",
                centroids.len()
            )));
        }
        let format = self.link().format()?;
        self.needs().check(&format)?;
        if self.receiver_has(Trait::NeedsTraining) && format.training_symbols == 0 {
            return Err(Error::setting(format!(
                "the signature receiver needs training: set {TRAINING_SYMBOLS} above 0"
            )));
        }
        Ok(self)
    }

    /// Takes the dimension from the first row that has values, unless it is set.
    pub(crate) fn fit_rows<'a>(
        &mut self,
        rows: impl IntoIterator<Item = &'a Vec<f64>>,
    ) -> Result<()> {
        let row = rows.into_iter().find(|row| !row.is_empty());
        let columns = row
            .ok_or_else(|| Error::setting("there are no values to send"))?
            .len();
        self.dimension
            .get_or_insert(columns - usize::from(self.weighted));
        Ok(())
    }

    /// How many numbers a row of values must have, if that is set.
    pub(crate) fn columns(&self) -> Option<usize> {
        self.dimension
            .map(|dimension| dimension.saturating_add(self.weighted.into()))
    }

    /// The seed, drawn now if none was given.
    pub(crate) fn fix_seed(&mut self) -> u64 {
        *self.seed.get_or_insert_with(|| {
            let seed = rand::random::<u32>().into();
            tracing::info!("seed {seed}");
            seed
        })
    }

    /// With one codebook and a frame that is named outright, a server speaks the first air interface, which has no id.
    fn has_network(&self) -> bool {
        let is_named = self.preamble_length.is_some()
            && (self.levels.is_some() || self.held_centroids.is_some())
            && !self.is_adaptive();
        self.network.is_some() || self.keyed != Some(false) || !is_named
    }

    /// Gives a server its id, unless it has one or needs none.
    pub(crate) fn fix_network(&mut self, rng: &mut Random) {
        if self.has_network() {
            self.network.get_or_insert_with(|| network::draw_id(rng));
        }
    }

    /// Whom a server with these settings listens to.
    pub(crate) fn own_network(&self) -> Follow {
        Follow::Only(self.link().network)
    }

    /// Has a simulation's server expect the devices that are simulated, and gives it an id.
    pub(crate) fn fix_simulation(&mut self, seed: u64) {
        self.fix_network(&mut Purpose::Network.rng(seed, 0, 0));
        self.roster = Roster::of(self.senders.unwrap_or(self.devices).min(self.devices));
    }

    pub(crate) fn roster(&self) -> Roster {
        let mut roster = self.roster.clone();
        if self.unstated_devices != Some(self.devices) {
            roster.devices = Some(self.devices);
        }
        roster
    }

    /// The files that these settings have a run read.
    pub(crate) fn inputs(&self) -> impl Iterator<Item = &Path> {
        let named = self.centroids.iter().chain(&self.weights);
        let channels = self.air.channels.as_ref().and_then(|own| own.path());
        let files = named.chain(&self.air.loaded.files);
        files.map(PathBuf::as_path).chain(channels)
    }

    /// The link's part of the settings, as a server would choose it.
    pub(crate) fn link(&self) -> LinkSettings {
        LinkSettings {
            devices: self.devices,
            preamble_length: self.preamble_length.filter(|_| !self.has_auto_length()),
            levels: if let Some(Levels::Fixed(levels)) = self.levels {
                Some(levels)
            } else {
                None
            },
            adapts_levels: self.levels == Some(Levels::Auto),
            adapts_length: self.has_auto_length(),
            dimension: self.dimension,
            range: self.range,
            training_symbols: self.training_symbols,
            codewords: self.codewords,
            prefers_dft: self.receiver_has(Trait::PrefersDft),
            network: self.has_network().then(|| self.network.unwrap_or(0)),
            keyed: self.keyed,
            keying_antennas: self.receiver_has(Trait::ReadsKeys).then_some(self.antennas),
            weighted: self.weighted,
            centroids: self.held_centroids.clone(),
            sample_rate_hz: self.sample_rate,
        }
    }

    /// The format of a sender that gets no word from the receiver: that of the first air interface, unless keys or a network are asked for.
    pub(crate) fn fixed_format(&self) -> Result<Format> {
        if self.is_adaptive() {
            let name = if self.has_auto_length() {
                PREAMBLE_LENGTH
            } else {
                LEVELS
            };
            return Err(Error::setting(format!(
                "{} auto needs a server that hears the devices: give a number, or a config from `aircomp plan`",
                name.name()
            )));
        }
        let link = LinkSettings {
            network: self.network.or((self.keyed == Some(true)).then_some(0)),
            keying_antennas: None,
            ..self.link()
        };
        link.format()
    }

    pub(crate) fn has_auto_length(&self) -> bool {
        self.preamble_length == Some(Self::AUTO_PREAMBLE_LENGTH)
    }

    pub(crate) fn is_adaptive(&self) -> bool {
        self.has_auto_length() || self.levels == Some(Levels::Auto)
    }

    pub(crate) fn uses(&self, named: Receiver) -> bool {
        self.own_receiver.is_none() && self.receiver == named
    }

    pub(crate) fn receiver_has(&self, wanted: Trait) -> bool {
        match &self.own_receiver {
            Some(own) => own.traits.contains(&wanted),
            None => self.receiver.has(wanted),
        }
    }

    /// The receiver's part of the settings.
    pub(crate) fn receiver_settings(&self) -> Result<ReceiverSettings> {
        let weights_file = self
            .weights
            .as_deref()
            .filter(|_| self.receiver_has(Trait::NeedsWeights));
        if self.weights.is_some() && weights_file.is_none() {
            tracing::warn!(
                "the {} receiver takes no weights: they are for {} and improved-lista",
                self.receiver,
                RECEIVER.at("lista")
            );
        }
        Ok(ReceiverSettings {
            devices: self.devices,
            estimator: self.estimator,
            ista_iterations: self.ista_iterations,
            ista_rho: self.ista_rho.map(|rho| rho as f32),
            weights: weights_file.map_or_else(
                || Ok(weights::cached(self.devices, self.lista_layers)),
                weights::from_file,
            )?,
        })
    }

    pub(crate) fn receiver_factory(&self) -> Result<ReceiverFactory> {
        let settings = self.receiver_settings()?;
        let named = self.receiver;
        let own = self.own_receiver.clone();
        let keeps_stages = self.stages;
        Ok(Box::new(move || {
            let receiver = own
                .as_ref()
                .map_or_else(|| named.build(&settings), |own| (own.build.0)(&settings));
            if keeps_stages {
                Box::new(WithStages::new(receiver, settings.estimator))
            } else {
                receiver
            }
        }))
    }

    /// The name of the air, or of the ready config that has it, and then its channels and interferers.
    pub(crate) fn air_name(&self) -> String {
        let (air, mut names) = self.air.split_off_outside();
        let has_it = |text: &str| {
            let ready = Config::from_text(Path::new(""), text).parse::<Self>();
            ready.is_ok_and(|ready| ready.air == air)
        };
        let name = name_of(&air).unwrap_or_else(|| {
            let ready = READY_CONFIGS.iter().find(|(_, text)| has_it(text));
            ready.map_or("custom", |(name, _)| name).into()
        });
        names.insert(0, name);
        printable(&names.join("+"))
    }

    /// The summary of a simulation before its first round.
    pub(crate) fn simulated_summary(&self) -> Summary {
        let mut summary = Summary::default();
        summary.air = Some(self.air_name());
        summary
    }

    fn needs(&self) -> Needs {
        let name = || match self.own_receiver {
            Some(_) => "custom".into(),
            None => self.receiver.to_string(),
        };
        Needs {
            training: self.receiver_has(Trait::NeedsTraining),
            one_codebook: (!self.receiver_has(Trait::ReadsKeys)).then(name),
            histogram: self.histogram,
        }
    }

    pub(crate) fn format_check(&self) -> FormatCheck {
        FormatCheck::new(self.link(), self.needs())
    }

    pub(crate) fn aggregator(&self) -> Aggregator {
        Aggregator::new(
            self.link(),
            ReportSettings {
                roster: self.roster(),
                min_devices: self.min_devices,
                clamp: self.clamp,
                histograms: self.histogram,
                tolerance: self.tolerance,
            },
        )
    }

    pub(crate) fn ledger(&self) -> Ledger {
        Ledger::new(self.held_centroids.clone(), self.clamp, self.tolerance)
    }

    pub(crate) fn device(&self, seed: u64) -> Device {
        Device::new(self.held_centroids.clone(), seed).clamping(self.clamp)
    }

    pub(crate) fn recorded_layer(&self) -> Layer {
        let weights = self
            .weights
            .as_ref()
            .map(|path| std::path::absolute(path).unwrap_or_else(|_| path.clone()));
        config::layer_of(&Self {
            weights,
            ..self.clone()
        })
        .into_iter()
        .filter(|(key, _)| Self::RECORDED_KEYS.contains(&key.as_str()))
        .collect()
    }

    /// The simulation's part of the settings.
    pub(crate) fn scene(&self, seed: u64) -> Scene {
        let senders = self.senders.unwrap_or(self.devices);
        Scene {
            air: self.air.with_paths_at(self.sample_rate),
            antennas: self.antennas,
            senders,
            snr_db: self.snr_db,
            sample_rate_hz: self.sample_rate,
            seed,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_check_names_the_setting_or_the_file_that_is_wrong() {
        let error = |change: fn(&mut Settings)| {
            let mut settings = Settings::default();
            change(&mut settings);
            settings.check().unwrap_err().to_string()
        };
        assert!(Settings::default().check().is_ok());
        assert!(error(|settings| settings.devices = 0).contains("devices (K) is 0"));
        assert!(error(|settings| settings.codewords = Some(Codewords::Dft)).contains("DFT"));
        let missing = error(|settings| {
            settings.receiver = Receiver::Lista;
            settings.weights = Some("no-such-weights.json".into());
        });
        assert!(missing.contains("no-such-weights.json"));
    }
}
