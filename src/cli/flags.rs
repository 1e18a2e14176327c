//! The flags that several commands share, and how they are laid over a config.

use std::path::PathBuf;

use clap::builder::PossibleValue;
use clap::{Args, ValueEnum};
use serde::Serialize;

use super::request::Request;
use crate::air::name::AirName;
use crate::choices::Choices;
use crate::io::config::{self, Layer, layer_of};
use crate::io::guard::Guard;
use crate::io::values::row_order::RowOrder;
use crate::io::values::{Columns, EmptyRows, Header, ValueOptions};
use crate::units::{parse_hertz, whole};
use crate::waveform::auto::length_or_auto;
use crate::{
    CaptureOptions, Codewords, Distribution, Error, Estimator, Interferer, Levels, Overwrite,
    Range, Receiver, Replay, Result, Settings,
};

macro_rules! offer_as_values {
    ($($type:ty),+) => {$(
        impl ValueEnum for $type {
            fn value_variants<'a>() -> &'a [Self] {
                Self::ALL
            }

            fn to_possible_value(&self) -> Option<PossibleValue> {
                let (name, help) = self.words();
                Some(PossibleValue::new(name).help(help.trim().trim_end_matches('.')))
            }
        }
    )+};
}

offer_as_values!(
    EmptyRows,
    Header,
    AirName,
    Codewords,
    Distribution,
    Estimator,
    Receiver,
    RowOrder
);

/// The flags that are serialized here are named as the settings that they override.
#[derive(Args, Serialize)]
#[command(next_help_heading = "Settings")]
pub struct Common {
    /// A TOML file of settings, or a ready one by name (see `aircomp configs`)
    #[arg(long, value_name = "FILE")]
    #[serde(skip)]
    pub config: Option<PathBuf>,
    /// Any key of a config, such as air.doppler_hz=5; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE")]
    #[serde(skip)]
    assignments: Vec<String>,
    /// How many devices there are; a round with fewer is suspect [default: any number up to 10]
    #[arg(long, value_name = "K", value_parser = whole::<usize>)]
    devices: Option<usize>,
    /// The length of a codeword, or auto for the shortest frame that will do [default: 25]
    #[arg(long, value_name = "L", value_parser = length_or_auto::parse)]
    #[serde(with = "length_or_auto")]
    preamble_length: Option<usize>,
    /// Quantization levels, or auto [default: 32]
    #[arg(long, value_name = "Q")]
    levels: Option<Levels>,
    /// Values per device per round [default: 48, or as in the values file]
    #[arg(long, value_name = "W", value_parser = whole::<usize>)]
    dimension: Option<usize>,
    /// The interval that the values lie in [default: 0,1]
    #[arg(long, value_name = "LOW,HIGH", allow_hyphen_values = true)]
    range: Option<Range>,
    /// The waveform's rate, such as 1e6 or 1MHz [default: 1e6]
    #[arg(long, value_name = "HZ", value_parser = parse_hertz)]
    sample_rate: Option<f64>,
    /// Training symbols in each frame, or 0 for none [default: 24, more above 13 devices]
    #[arg(long, value_name = "T", value_parser = whole::<usize>)]
    training_symbols: Option<usize>,
    /// The family of codewords
    #[arg(long)]
    codewords: Option<Codewords>,
    /// Key each device's codewords, which keeps devices that agree apart [default: where a server has more devices than antennas]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", hide_possible_values = true)]
    keyed: Option<bool>,
    /// The network's id, up to 8191 [default: a server draws one, and others keep to the first that they hear]
    #[arg(long, value_name = "ID", value_parser = whole::<u16>)]
    network: Option<u16>,
    /// Accept values outside the range as its nearer end
    #[arg(long)]
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    clamp: bool,
    /// A vector codebook from `aircomp train`
    #[arg(long, value_name = "FILE")]
    centroids: Option<PathBuf>,
    /// Compute a weighted mean: each row starts with a weight from 0 to 1
    #[arg(long)]
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    weighted: bool,
    /// This process's randomness; it never changes the shared codebook [default: fresh, and printed]
    #[arg(long, value_parser = whole::<u64>)]
    seed: Option<u64>,
    /// Print JSON Lines rather than a table
    #[arg(long)]
    #[serde(skip)]
    pub json: bool,
    /// Replace output files that exist
    #[arg(long)]
    #[serde(skip)]
    force: bool,
}

impl Common {
    pub fn request(&self, own_flags: impl IntoIterator<Item = Layer>) -> Result<Request> {
        let assignments = self
            .assignments
            .iter()
            .map(|assignment| config::parse_assignment(assignment));
        Ok(Request {
            config: self.config.clone(),
            flags: own_flags
                .into_iter()
                .flatten()
                .chain(layer_of(self))
                .collect(),
            assignments: assignments.collect::<Result<_>>()?,
        })
    }

    /// Flags over the config over `base`.
    pub fn settings(
        &self,
        base: Layer,
        own_flags: impl IntoIterator<Item = Layer>,
    ) -> Result<Settings> {
        self.request(own_flags)?.over(base)
    }

    pub fn overwrite(&self) -> Overwrite {
        overwrite(self.force)
    }

    /// For a command that reads the config, what its `settings` name, and `further` files.
    pub fn guard(&self, settings: &Settings, further: &[PathBuf]) -> Guard {
        let own = self.config.iter().chain(further).map(PathBuf::as_path);
        Guard::new(self.overwrite(), own.chain(settings.inputs()))
    }
}

pub fn overwrite(force: bool) -> Overwrite {
    if force {
        Overwrite::Allowed
    } else {
        Overwrite::Never
    }
}

/// NaN would reach the settings as "not set".
pub fn finite(text: &str) -> Result<f64> {
    text.parse()
        .ok()
        .filter(|value: &f64| value.is_finite())
        .ok_or_else(|| Error::setting("it must be a finite number"))
}

#[derive(Args, Serialize)]
#[command(next_help_heading = "Receiver")]
pub struct Reception {
    /// How counts are recovered [default: auto]
    #[arg(long)]
    receiver: Option<Receiver>,
    /// Mark a round suspect only if fewer devices than this are heard [default: --devices, where that is given]
    #[arg(long, value_name = "N", value_parser = whole::<usize>)]
    min_devices: Option<usize>,
    /// Mark a round ok if its expected RMS error is within this [default: near what quantization leaves]
    #[arg(long, value_name = "X", value_parser = finite)]
    tolerance: Option<f64>,
    /// How the paper's receivers estimate the summed channel [default: ls]
    #[arg(long)]
    estimator: Option<Estimator>,
    /// ISTA's iterations [default: 300]
    #[arg(long, value_name = "N", value_parser = whole::<usize>)]
    ista_iterations: Option<usize>,
    /// ISTA's regularization [default: from the measured noise]
    #[arg(long, value_name = "RHO", value_parser = finite)]
    ista_rho: Option<f64>,
    /// LISTA weights from `aircomp train` [default: trained on first use and cached]
    #[arg(long, value_name = "FILE")]
    weights: Option<PathBuf>,
}

#[derive(Args, Serialize)]
#[command(next_help_heading = "Simulated air")]
pub struct Scenery {
    /// The server's antennas [default: 8]
    #[arg(long, value_name = "M", value_parser = whole::<usize>)]
    antennas: Option<usize>,
    /// All devices' power over the noise, per antenna and subcarrier [default: 20]
    #[arg(long, value_name = "X", allow_hyphen_values = true, value_parser = finite)]
    snr_db: Option<f64>,
    /// Replaces the whole air [default: impaired; with --config, that file's]
    #[arg(long)]
    air: Option<AirName>,
    /// Channels in Sionna's layout, in place of the air's own fading: the arrays a, tau and sampling_frequency
    #[arg(long, value_name = "FILE.npz")]
    #[serde(skip)]
    channels: Option<PathBuf>,
    /// A capture, or fsk, hopping or on-off; its level against the signal while it is on [default: 0]; and its offset. May be repeated
    #[arg(long = "interferer", value_name = "SOURCE[,DB[,HZ]]")]
    #[serde(skip)]
    interferers: Vec<Interferer>,
    /// How many of the devices send [default: all]
    #[arg(long, value_name = "N", value_parser = whole::<usize>)]
    senders: Option<usize>,
    /// How their values are drawn [default: uniform]
    #[arg(long)]
    distribution: Option<Distribution>,
}

impl Scenery {
    /// `devices` is how many have values of their own.
    pub fn settings(
        &self,
        common: &Common,
        reception: &Reception,
        devices: Option<usize>,
    ) -> Result<Settings> {
        self.settings_with(common, layer_of(reception), devices)
    }

    /// The same with other flags for the receiver.
    pub fn settings_with(
        &self,
        common: &Common,
        reception: Layer,
        devices: Option<usize>,
    ) -> Result<Settings> {
        let mut request = common.request([layer_of(self), reception])?;
        // These go over --air, which replaces all that lies below it, and under --set.
        if let Some(path) = &self.channels {
            let channels = config::nested("air.channels", path.to_string_lossy().into());
            request.assignments.insert(0, channels);
        }
        if !self.interferers.is_empty() {
            let interferers =
                config::nested("air.interferers", serde_json::json!(self.interferers));
            request.assignments.insert(0, interferers);
        }
        request.simulated(devices)
    }
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Files of values")]
pub struct ValueFlags {
    /// The columns to send, by name or from 1, such as 2-5 or temp,rh [default: all but an index or a time]
    #[arg(long, value_name = "LIST")]
    columns: Option<Columns>,
    /// Whether a first row of numbers names the columns [default: by its look, with a warning]
    #[arg(long)]
    header: Option<Header>,
    /// What a row without values means [default: skip, with a warning]
    #[arg(long, value_name = "MEANING")]
    empty_rows: Option<EmptyRows>,
    /// In a .npz or safetensors file, the array to send
    #[arg(long, value_name = "NAME")]
    array: Option<String>,
}

impl ValueFlags {
    pub fn options(&self, settings: &Settings) -> ValueOptions {
        let Self {
            columns,
            header,
            empty_rows,
            array,
        } = self.clone();
        ValueOptions {
            row_length: settings.columns(),
            is_weighted: settings.weighted,
            columns,
            header,
            empty_rows,
            array,
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Capture")]
pub struct CaptureFlags {
    /// SigMF, NumPy, MATLAB, WAV, raw IQ and more; a file for each antenna or part; - for standard input; or a stream: tcp://HOST:PORT for ZeroMQ, kraken://HOST
    #[arg(required = true, value_name = "CAPTURE", help_heading = "Arguments")]
    pub paths: Vec<PathBuf>,
    /// The sample type of raw IQ: cf32, cs16, cs8, cu8, or any complex SigMF datatype [default: from the file's ending]
    #[arg(long, value_name = "TYPE")]
    format: Option<String>,
    /// How many antennas raw IQ interleaves
    #[arg(long, value_name = "M", value_parser = whole::<usize>)]
    antennas: Option<usize>,
    /// Raw IQ holds one channel after another
    #[arg(long)]
    planar: bool,
    /// Raw IQ starts after so many bytes, whatever they hold
    #[arg(long, value_name = "N",  value_parser = whole::<u64>)]
    header_bytes: Option<u64>,
    /// In a .npz or .mat file, the array that is the capture, or one for each antenna
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    array: Vec<String>,
    /// Take the files as antennas that start together, whatever their times and frames say
    #[arg(long)]
    as_antennas: bool,
    /// The rate at which it was sampled [default: from its metadata]
    #[arg(long, value_name = "HZ", value_parser = parse_hertz)]
    capture_rate: Option<f64>,
    /// The signal's centre less the capture's [default: searched for]
    #[arg(long, value_name = "HZ", value_parser = parse_hertz, allow_hyphen_values = true)]
    offset: Option<f64>,
    /// Exchange I and Q
    #[arg(long)]
    swap_iq: bool,
    /// Read it even if it fails its checksum
    #[arg(long)]
    skip_checksum: bool,
    /// How long a stream may stay silent [default: 15]
    #[arg(long, value_name = "SECONDS", value_parser = finite)]
    timeout: Option<f64>,
}

impl CaptureFlags {
    /// Those that were named, and all that came with them.
    pub fn files(&self, replay: &Replay) -> Vec<PathBuf> {
        [&self.paths[..], &replay.capture.files].concat()
    }

    /// For a title.
    pub fn names(&self) -> String {
        let names = self
            .paths
            .iter()
            .map(|path| path.file_name().unwrap_or_default().to_string_lossy());
        names.collect::<Vec<_>>().join(", ")
    }

    pub fn options(&self) -> CaptureOptions {
        let Self {
            antennas,
            capture_rate: rate_hz,
            offset: offset_hz,
            swap_iq,
            skip_checksum,
            ..
        } = *self;
        CaptureOptions {
            format: self.format.clone(),
            antennas,
            rate_hz,
            offset_hz,
            swap_iq,
            skip_checksum,
            timeout_s: self.timeout,
            planar: self.planar,
            header_bytes: self.header_bytes,
            arrays: self.array.clone(),
            as_antennas: self.as_antennas,
        }
    }
}

#[cfg(not(feature = "soapy"))]
pub fn without_radios() -> Error {
    Error::failure(
        "this aircomp was built without radio support: install SoapySDR (libsoapysdr-dev on Debian), \
         then run `cargo install --path . --features soapy` in the source",
    )
}
