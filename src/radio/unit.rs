//! One radio: opening it, setting it, and reading back what it really did.

use std::fmt::Display;
use std::time::{Duration, Instant};

use soapysdr::{Device, Direction};

use super::setup::{Chain, RadioSetup};
use crate::{Error, Result};

/// A larger error in the rate would slide a long burst out of its prefix.
const RATE_TOLERANCE: f64 = 5e-6;
/// Synthesizers miss by a few hertz. More means that the radio cannot go there.
const FREQUENCY_TOLERANCE_HZ: f64 = 1e3;
const LOCK_TIME: Duration = Duration::from_secs(2);

/// One thing that was set or looked at, and what was found.
pub struct Check {
    pub subject: String,
    pub outcome: Result<String>,
}

pub struct Unit {
    pub device: Device,
    pub setup: RadioSetup,
}

/// The radios that SoapySDR finds, as arguments that open them.
pub fn list() -> Result<Vec<String>> {
    let found = soapysdr::enumerate("").map_err(|cause| Error::failure(format!("could not list radios: {cause}")))?;
    Ok(found.iter().map(ToString::to_string).collect())
}

impl Unit {
    pub fn open(setup: &RadioSetup) -> Result<Self> {
        let device = Device::new(setup.args.as_str()).map_err(|cause| {
            Error::failure(format!("radio \"{}\" did not open ({cause}): check its cable and SoapySDR module; `aircomp probe` lists radios", setup.args))
        })?;
        Ok(Self { device, setup: setup.clone() })
    }

    pub fn error(&self, cause: impl Display) -> Error {
        Error::failure(format!("radio \"{}\": {cause}", self.setup.args))
    }

    /// Applies the set-up, without starting any stream, and reports on each part of it.
    pub fn configure(&self, frequency_hz: Option<f64>, rate_hz: f64) -> Vec<Check> {
        let mut checks = Vec::new();
        let mut note = |subject: String, outcome: Outcome| {
            let outcome = outcome.map_err(|cause| self.error(format!("{subject}: {cause}")));
            let passed = outcome.is_ok();
            checks.push(Check { subject, outcome });
            passed
        };
        note("hardware time".into(), self.check_hardware_time());
        note("reference".into(), self.set_reference());
        for (name, direction, chain) in [("rx", Direction::Rx, &self.setup.rx), ("tx", Direction::Tx, &self.setup.tx)] {
            for (chain, channel) in
                chain.iter().flat_map(|chain| chain.channels().into_iter().map(move |channel| (chain, channel)))
            {
                let port = Port { device: &self.device, direction, channel, chain };
                if note(format!("{name} {channel}"), port.select()) {
                    note(format!("{name} {channel} rate"), port.set_rate(rate_hz));
                    if let Some(frequency_hz) = frequency_hz {
                        note(format!("{name} {channel} frequency"), port.tune(frequency_hz));
                    }
                    note(format!("{name} {channel} gain"), port.set_gain());
                }
            }
        }
        checks
    }

    fn check_hardware_time(&self) -> Outcome {
        if self.device.has_hardware_time(None)? {
            return Ok("yes".into());
        }
        Err("the radio has none, so it cannot do timed transmit or timestamp what it receives, and devices must arrive within a \
             few samples of each other. HackRF and stock Pluto are such radios; use a USRP, LimeSDR or bladeRF"
            .into())
    }

    fn set_reference(&self) -> Outcome {
        let device = &self.device;
        if let Some(source) = &self.setup.clock_source {
            device.set_clock_source(offered(source, device.list_clock_sources()?)?)?;
        }
        if let Some(source) = &self.setup.time_source {
            device.set_time_source(offered(source, device.list_time_sources()?)?)?;
        }
        let Some(source) = self.setup.clock_source.as_ref().filter(|source| *source != "internal") else {
            return Ok("internal".into());
        };
        if !device.list_sensors()?.iter().any(|sensor| sensor == "ref_locked") {
            return Ok(format!("{source}; the driver does not tell whether it is locked"));
        }
        let started = Instant::now();
        while device.read_sensor("ref_locked")? != "true" {
            if started.elapsed() > LOCK_TIME {
                return Err(format!("not locked to {source}: check the 10 MHz cable and its level").into());
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(format!("locked to {source}"))
    }

    /// A chain's first channel, which stands for all of them.
    fn first_channel(&self, direction: Direction) -> usize {
        let chain = if direction == Direction::Rx { &self.setup.rx } else { &self.setup.tx };
        chain.as_ref().map_or(0, |chain| chain.channels()[0])
    }

    pub fn rate_hz(&self, direction: Direction) -> Result<f64> {
        self.device.sample_rate(direction, self.first_channel(direction)).map_err(|cause| self.error(cause))
    }

    pub fn frequency_hz(&self, direction: Direction) -> Result<f64> {
        self.device.frequency(direction, self.first_channel(direction)).map_err(|cause| self.error(cause))
    }

    pub fn time_ns(&self, what: Option<&str>) -> Result<i64> {
        self.device.get_hardware_time(what).map_err(|cause| self.error(cause))
    }
}

type Outcome<T = String> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Many drivers ignore a name that they do not know.
fn offered(name: &str, offers: Vec<String>) -> Outcome<&str> {
    if offers.iter().any(|offer| offer == name) {
        Ok(name)
    } else {
        Err(format!("there is no \"{name}\"; the radio offers {offers:?}").into())
    }
}

struct Port<'a> {
    device: &'a Device,
    direction: Direction,
    channel: usize,
    chain: &'a Chain,
}

impl Port<'_> {
    fn select(&self) -> Outcome {
        let Self { device, direction, channel, chain } = *self;
        let count = device.num_channels(direction)?;
        if channel >= count {
            return Err(format!("there is no such channel: the radio has {count}, counted from 0").into());
        }
        if let Some(antenna) = &chain.antenna {
            device.set_antenna(direction, channel, offered(antenna, device.antennas(direction, channel)?)?)?;
        }
        Ok(format!("antenna {}", device.antenna(direction, channel)?))
    }

    fn set_rate(&self, rate_hz: f64) -> Outcome {
        let Self { device, direction, channel, chain } = *self;
        device.set_sample_rate(direction, channel, rate_hz)?;
        if let Some(bandwidth_hz) = chain.bandwidth_hz {
            device.set_bandwidth(direction, channel, bandwidth_hz)?;
        }
        let actual_hz = device.sample_rate(direction, channel)?;
        if (actual_hz / rate_hz - 1.0).abs() <= RATE_TOLERANCE {
            return Ok(format!("{actual_hz} Hz"));
        }
        Err(format!("asked for {rate_hz} Hz, and the radio set {actual_hz}: choose a --sample-rate that every radio can make exactly").into())
    }

    fn tune(&self, frequency_hz: f64) -> Outcome {
        let Self { device, direction, channel, chain } = *self;
        device.set_frequency(direction, channel, frequency_hz, chain.tune_args.as_str())?;
        let actual_hz = device.frequency(direction, channel)?;
        if (actual_hz - frequency_hz).abs() <= FREQUENCY_TOLERANCE_HZ {
            return Ok(format!("{actual_hz} Hz"));
        }
        Err(format!("asked for {frequency_hz} Hz, and the radio set {actual_hz}: choose a frequency within its range")
            .into())
    }

    fn set_gain(&self) -> Outcome {
        let Self { device, direction, channel, chain } = *self;
        // A gain that changes within a burst would look like a changing channel.
        if direction == Direction::Rx && device.has_gain_mode(direction, channel)? {
            device.set_gain_mode(direction, channel, false)?;
        }
        let range = device.gain_range(direction, channel)?;
        let limits = format!("{} to {} dB", range.minimum, range.maximum);
        let Some(gain_db) = chain.gain else { return Ok(format!("not set; its range is {limits}")) };
        if !(range.minimum..=range.maximum).contains(&gain_db) {
            return Err(format!("{gain_db} dB is outside the radio's {limits}").into());
        }
        device.set_gain(direction, channel, gain_db)?;
        Ok(format!("{} dB, of {limits}", device.gain(direction, channel)?))
    }
}
