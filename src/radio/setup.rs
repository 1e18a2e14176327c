//! The file that `--hw` names: which radios, and how they are set.

use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Deserializer, de};

use crate::error::check_range;
use crate::io::config::{Config, READY_RADIOS};
use crate::units::hertz;
use crate::waveform::beacon::BEACON_SAMPLES;
use crate::waveform::format::ALLOWED_ANTENNAS;
use crate::waveform::header::{MAX_TURNAROUND, TURNAROUND_STEP};
use crate::{Error, Result};

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Setup {
    #[serde(default, rename = "version")]
    _version: u64,
    #[serde(default, rename = "frequency", deserialize_with = "hertz")]
    pub frequency_hz: Option<f64>,
    /// From the start of a beacon to the start of the uplink. The server announces it.
    turnaround_ms: Option<f64>,
    /// The least time from one beacon to the next.
    interval_ms: Option<f64>,
    /// How long a radio may give nothing before it counts as gone.
    patience_s: Option<f64>,
    /// Whether a device measures its latency by hearing itself.
    measure_latency: Option<bool>,
    /// Whether a device lowers its power by how strongly it hears the beacon.
    #[serde(default)]
    power_control: bool,
    /// The beacon's SNR up to which such a device sends at the configured gain.
    power_control_snr_db: Option<f64>,
    #[serde(rename = "radio")]
    pub radios: Vec<RadioSetup>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RadioSetup {
    /// SoapySDR's device arguments.
    pub args: String,
    pub clock_source: Option<String>,
    pub time_source: Option<String>,
    /// Whether reception starts at a stated time, as UHD needs in order to align channels.
    pub timed_start: Option<bool>,
    pub rx: Option<Chain>,
    pub tx: Option<Chain>,
}

/// One direction of a radio.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Chain {
    channel: Option<usize>,
    channels: Option<Vec<usize>>,
    pub gain: Option<Gain>,
    /// Where an automatic gain starts.
    pub start_gain: Option<f64>,
    pub antenna: Option<String>,
    #[serde(default, rename = "bandwidth", deserialize_with = "hertz")]
    pub bandwidth_hz: Option<f64>,
    #[serde(default)]
    pub stream_args: String,
    #[serde(default)]
    pub tune_args: String,
    /// The chain's own latency. A device that cannot measure it sends early by that of its two chains together.
    #[serde(default)]
    pub latency_samples: i16,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Gain {
    Db(f64),
    /// Set between rounds, from what is received.
    Auto,
}

impl<'de> Deserialize<'de> for Gain {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::Float(gain_db) => Ok(Self::Db(gain_db)),
            toml::Value::Integer(gain_db) => Ok(Self::Db(gain_db as f64)),
            toml::Value::String(word) if word.eq_ignore_ascii_case("auto") => Ok(Self::Auto),
            other => Err(de::Error::custom(format!(
                "a gain is a number of decibels, or \"auto\" for reception, and not {other}"
            ))),
        }
    }
}

impl Chain {
    pub fn channels(&self) -> Vec<usize> {
        self.channels
            .clone()
            .unwrap_or_else(|| vec![self.channel.unwrap_or(0)])
    }
}

impl Setup {
    pub fn load(path: &Path) -> Result<Self> {
        let setup: Self = Config::load(path, READY_RADIOS)?.parse()?;
        setup
            .validate()
            .map(|()| setup)
            .map_err(|cause| Error::setting(format!("{}: {cause}", path.display())))
    }

    fn validate(&self) -> Result<()> {
        check_range("frequency", self.frequency_hz.unwrap_or(1e9), 1e5..=1e12)?;
        check_range(
            "turnaround_ms",
            self.turnaround_ms.unwrap_or(1.0),
            0.1..=10_000.0,
        )?;
        check_range(
            "interval_ms",
            self.interval_ms.unwrap_or(0.0),
            0.0..=86_400_000.0,
        )?;
        check_range("patience_s", self.patience_s.unwrap_or(1.0), 0.1..=3600.0)?;
        check_range(
            "power_control_snr_db",
            self.power_control_snr_db.unwrap_or(0.0),
            -20.0..=100.0,
        )?;
        check_range(
            "the number of rx channels",
            self.antennas(),
            ALLOWED_ANTENNAS,
        )?;
        let refuse = |why: &str| Err(Error::setting(why));
        if self.power_control_snr_db.is_some() && !self.power_control {
            return refuse("power_control_snr_db has no effect without power_control = true");
        }
        for radio in &self.radios {
            let texts = [
                Some(&radio.args),
                radio.clock_source.as_ref(),
                radio.time_source.as_ref(),
            ]
            .into_iter()
            .flatten();
            let chains = || radio.rx.iter().chain(&radio.tx);
            let chain_texts = chains().flat_map(|chain| {
                chain
                    .antenna
                    .iter()
                    .chain([&chain.stream_args, &chain.tune_args])
            });
            if texts.chain(chain_texts).any(|text| text.contains('\0')) {
                return refuse("a text holds a NUL character");
            }
            for chain in chains() {
                let channels = chain.channels();
                if let Some(Gain::Db(gain_db)) = chain.gain {
                    check_range("gain", gain_db, -200.0..=200.0)?;
                }
                check_range(
                    "start_gain",
                    chain.start_gain.unwrap_or(0.0),
                    -200.0..=200.0,
                )?;
                if chain.start_gain.is_some() && chain.gain != Some(Gain::Auto) {
                    return refuse("start_gain has no effect without gain = \"auto\"");
                }
                let repeats =
                    (1..channels.len()).any(|index| channels[..index].contains(&channels[index]));
                if channels.is_empty()
                    || repeats
                    || (chain.channel.is_some() && chain.channels.is_some())
                {
                    return refuse("give either channel or channels, and name each channel once");
                }
            }
            if radio
                .tx
                .as_ref()
                .is_some_and(|tx| tx.gain == Some(Gain::Auto))
            {
                return refuse(
                    "only a receive gain can be \"auto\": give the transmit gain in decibels",
                );
            }
            if self.radios.len() > 1
                && (radio.clock_source.is_none() || radio.time_source.is_none())
            {
                return refuse(
                    "several radios must share a clock and PPS: give each a clock_source and a time_source, such as \"external\"",
                );
            }
        }
        if self
            .transmit_chains()
            .map(|chain| chain.channels().len())
            .sum::<usize>()
            > 1
        {
            return refuse("only one channel of one radio may transmit");
        }
        Ok(())
    }

    fn transmit_chains(&self) -> impl Iterator<Item = &Chain> {
        self.radios.iter().flat_map(|radio| &radio.tx)
    }

    pub fn antennas(&self) -> usize {
        self.radios
            .iter()
            .flat_map(|radio| &radio.rx)
            .map(|chain| chain.channels().len())
            .sum()
    }

    /// The frequency, if the user has named all that it takes to radiate.
    pub fn frequency_for_transmission(&self) -> Result<f64> {
        match (
            self.frequency_hz,
            self.transmit_chains().next().and_then(|chain| chain.gain),
        ) {
            (Some(frequency_hz), Some(_)) => Ok(frequency_hz),
            _ => Err(Error::setting(
                "nothing transmits until the radio set-up names a `frequency` and a `gain` under [radio.tx]: \
                 copy it with `aircomp configs NAME > mine.toml`, and set both",
            )),
        }
    }

    /// The same set-up as a device uses it: one radio, listening on its first channel.
    pub fn for_device(mut self) -> Result<Self> {
        let [
            RadioSetup {
                rx: Some(rx),
                tx: Some(_),
                ..
            },
        ] = &mut self.radios[..]
        else {
            return Err(Error::setting(
                "a device is one [[radio]] with both an rx and a tx table",
            ));
        };
        rx.channel = rx.channels().first().copied();
        rx.channels = None;
        Ok(self)
    }

    /// The radio that transmits, set up as a device that measures its latency; and its number.
    pub fn transmitting_radio(&self) -> Result<(usize, Self)> {
        let index = self
            .radios
            .iter()
            .position(|radio| radio.tx.is_some() && radio.rx.is_some());
        let index = index.ok_or_else(|| {
            Error::setting("the radio that transmits needs an rx table too, to keep time by")
        })?;
        let alone = Self {
            radios: vec![self.radios[index].clone()],
            measure_latency: None,
            ..self.clone()
        };
        Ok((index, alone.for_device()?))
    }

    pub fn measures_latency(&self) -> bool {
        self.measure_latency.unwrap_or(true)
    }

    /// Set where power control is on.
    pub fn full_power_snr_db(&self) -> Option<f64> {
        self.power_control
            .then(|| self.power_control_snr_db.unwrap_or(20.0))
    }

    pub fn turnaround_samples(&self, rate_hz: f64) -> Result<usize> {
        let turnaround_ms = self.turnaround_ms.unwrap_or(20.0);
        let samples = ((turnaround_ms / 1e3 * rate_hz) as usize)
            .max(BEACON_SAMPLES)
            .next_multiple_of(TURNAROUND_STEP);
        let longest_ms = (MAX_TURNAROUND as f64 / rate_hz * 1e3).floor();
        check_range(
            "turnaround_ms, at this sample rate,",
            turnaround_ms,
            0.1..=longest_ms,
        )
        .map(|()| samples)
    }

    pub fn interval_samples(&self, rate_hz: f64) -> i64 {
        (self.interval_ms.unwrap_or(0.0) / 1e3 * rate_hz) as i64
    }

    pub fn patience(&self) -> Duration {
        Duration::from_secs_f64(self.patience_s.unwrap_or(5.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_ready_setup_loads_and_only_the_virtual_ones_may_transmit() {
        for (name, _) in READY_RADIOS {
            let setup = Setup::load(Path::new(name)).unwrap();
            assert_eq!(
                setup.frequency_for_transmission().is_ok(),
                name.starts_with("virtual"),
                "{name}"
            );
        }
    }
}
