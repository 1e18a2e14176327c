//! One radio: opening it, setting it, and reading back what it really did.

use std::fmt::Display;
use std::time::{Duration, Instant};

use soapysdr::{Device, Direction};

use super::driver::{Clock, Driver};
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

impl Check {
    pub fn new(subject: &str, outcome: Result<String>) -> Self {
        Self {
            subject: subject.into(),
            outcome,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Server,
    Device,
}

#[derive(Clone)]
pub struct Unit {
    pub device: Device,
    pub driver: Driver,
    pub setup: RadioSetup,
}

/// The radios that SoapySDR finds, as arguments that open them.
pub fn list() -> Result<Vec<String>> {
    let found = soapysdr::enumerate("")
        .map_err(|cause| Error::failure(format!("could not list radios: {cause}")))?;
    Ok(found.iter().map(ToString::to_string).collect())
}

impl Unit {
    pub fn open(setup: &RadioSetup) -> Result<Self> {
        let device = Device::new(setup.args.as_str()).map_err(|cause| {
            Error::failure(format!("radio \"{}\" did not open ({cause}): check its cable and SoapySDR module; `aircomp probe` lists radios", setup.args))
        })?;
        let driver = Driver::identify(&device)
            .map_err(|cause| Error::failure(format!("radio \"{}\": {cause}", setup.args)))?;
        Ok(Self {
            device,
            driver,
            setup: setup.clone(),
        })
    }

    /// The model, and the serial number if the driver gives one.
    pub fn name(&self) -> String {
        let model = self.device.hardware_key().unwrap_or_default();
        let facts = self.device.hardware_info().unwrap_or_default();
        let serial = facts
            .iter()
            .find(|(key, _)| key.to_lowercase().contains("serial"));
        serial.map_or(model.clone(), |(_, serial)| {
            format!("{model} (serial {serial})")
        })
    }

    /// What a bug report needs to know of the radio.
    pub fn identity(&self) -> [Check; 2] {
        let driver = || -> Outcome {
            Ok(format!(
                "{}, opened with {}; {}",
                self.device.driver_key()?,
                self.setup.args,
                self.device.hardware_info()?
            ))
        };
        [
            Check::new(
                "hardware",
                self.device
                    .hardware_key()
                    .map_err(|cause| self.error(cause)),
            ),
            Check::new("driver", driver().map_err(|cause| self.error(cause))),
        ]
    }

    pub fn error(&self, cause: impl Display) -> Error {
        Error::failure(format!("radio \"{}\": {cause}", self.setup.args))
    }

    /// Applies the set-up, without starting any stream, and reports on each part of it.
    pub fn configure(&self, frequency_hz: Option<f64>, rate_hz: f64, role: Role) -> Vec<Check> {
        let mut checks = Vec::new();
        let mut note = |subject: String, outcome: Outcome| {
            let outcome = outcome.map_err(|cause| self.error(format!("{subject}: {cause}")));
            let passed = outcome.is_ok();
            checks.push(Check { subject, outcome });
            passed
        };
        note("hardware time".into(), self.check_hardware_time(role));
        note("reference".into(), self.set_reference());
        for (name, direction, chain) in [
            ("rx", Direction::Rx, &self.setup.rx),
            ("tx", Direction::Tx, &self.setup.tx),
        ] {
            for (chain, channel) in chain.iter().flat_map(|chain| {
                chain
                    .channels()
                    .into_iter()
                    .map(move |channel| (chain, channel))
            }) {
                let port = Port {
                    device: &self.device,
                    direction,
                    channel,
                    chain,
                };
                if note(format!("{name} {channel}"), port.select()) {
                    note(format!("{name} {channel} rate"), port.set_rate(rate_hz));
                    if let Some(frequency_hz) = frequency_hz {
                        note(
                            format!("{name} {channel} frequency"),
                            port.tune(frequency_hz),
                        );
                    }
                    note(format!("{name} {channel} gain"), port.set_gain());
                }
            }
        }
        if let (Some(chain), Some(channel)) = (&self.setup.tx, self.idle_transmit_channel()) {
            let port = Port {
                device: &self.device,
                direction: Direction::Tx,
                channel,
                chain,
            };
            note(
                format!("tx {channel}"),
                port.silence(
                    self.transmit_channels().contains(&channel),
                    frequency_hz,
                    rate_hz,
                ),
            );
        }
        checks
    }

    /// The other transmit channel of a radio whose two run together.
    fn idle_transmit_channel(&self) -> Option<usize> {
        let is_pair = self.driver.pairs_transmit_channels
            && self
                .device
                .num_channels(Direction::Tx)
                .is_ok_and(|count| count == 2);
        1usize
            .checked_sub(self.first_channel(Direction::Tx))
            .filter(|_| is_pair)
    }

    /// The channel that transmits, and then any that has to be streamed beside it.
    pub fn transmit_channels(&self) -> Vec<usize> {
        let receives_on_two = self
            .setup
            .rx
            .as_ref()
            .is_some_and(|chain| chain.channels().len() == 2);
        let twin = self.idle_transmit_channel().filter(|_| receives_on_two);
        std::iter::once(self.first_channel(Direction::Tx))
            .chain(twin)
            .collect()
    }

    fn check_hardware_time(&self, role: Role) -> Outcome {
        match (self.driver.clock, role) {
            (Clock::Readable, _) => Ok("yes".into()),
            (Clock::StampsOnly, _) => Ok("on its samples only".into()),
            (Clock::Counted, Role::Device) => Ok("none: it counts samples, and can be a device but not a server".into()),
            (Clock::Counted, Role::Server) => Err("a stock Pluto has none, so it cannot be a server: give it the timestamp \
                 firmware, and use the pluto-timestamp set-up"
                .into()),
            (Clock::Absent, _) => Err("the radio has none, so it cannot do timed transmit or timestamp what it receives, and \
                 devices must arrive within a few samples of each other. HackRF is such a radio; use a USRP, LimeSDR, bladeRF or Pluto"
                .into()),
        }
    }

    fn set_reference(&self) -> Outcome {
        let device = &self.device;
        if let Some(source) = &self.setup.clock_source {
            device.set_clock_source(offered(source, device.list_clock_sources()?)?)?;
        }
        if let Some(source) = &self.setup.time_source {
            device.set_time_source(offered(source, device.list_time_sources()?)?)?;
        }
        let Some(source) = self
            .setup
            .clock_source
            .as_ref()
            .filter(|source| *source != "internal")
        else {
            return Ok("internal".into());
        };
        if !device
            .list_sensors()?
            .iter()
            .any(|sensor| sensor == "ref_locked")
        {
            return Ok(format!(
                "{source}; the driver does not tell whether it is locked"
            ));
        }
        let started = Instant::now();
        while device.read_sensor("ref_locked")? != "true" {
            if started.elapsed() > LOCK_TIME {
                return Err(format!(
                    "not locked to {source}: check the 10 MHz cable and its level"
                )
                .into());
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(format!("locked to {source}"))
    }

    /// A chain's first channel, which stands for all of them.
    fn first_channel(&self, direction: Direction) -> usize {
        let chain = if direction == Direction::Rx {
            &self.setup.rx
        } else {
            &self.setup.tx
        };
        chain.as_ref().map_or(0, |chain| chain.channels()[0])
    }

    pub fn rate_hz(&self, direction: Direction) -> Result<f64> {
        self.device
            .sample_rate(direction, self.first_channel(direction))
            .map_err(|cause| self.error(cause))
    }

    pub fn frequency_hz(&self, direction: Direction) -> Result<f64> {
        self.device
            .frequency(direction, self.first_channel(direction))
            .map_err(|cause| self.error(cause))
    }

    pub fn tune_receiver(&self, frequency_hz: f64) -> Result<()> {
        let Some(chain) = &self.setup.rx else {
            return Ok(());
        };
        let port = Port {
            device: &self.device,
            direction: Direction::Rx,
            channel: self.first_channel(Direction::Rx),
            chain,
        };
        port.tune(frequency_hz)
            .map(drop)
            .map_err(|cause| self.error(cause))
    }

    pub fn transmit_gain_db(&self) -> Result<f64> {
        self.device
            .gain(Direction::Tx, self.first_channel(Direction::Tx))
            .map_err(|cause| self.error(cause))
    }

    /// Goes no lower than the radio can.
    pub fn set_transmit_gain(&self, gain_db: f64) -> Result<()> {
        let channel = self.first_channel(Direction::Tx);
        let lowest_db = self
            .device
            .gain_range(Direction::Tx, channel)
            .map_err(|cause| self.error(cause))?
            .minimum;
        self.device
            .set_gain(Direction::Tx, channel, gain_db.max(lowest_db))
            .map_err(|cause| self.error(cause))
    }

    /// Most radios leak their carrier as soon as they have a transmit stream.
    pub fn mute(&self) -> Result<()> {
        let exists = self
            .device
            .num_channels(Direction::Tx)
            .is_ok_and(|count| self.first_channel(Direction::Tx) < count);
        if self.setup.tx.is_some() && exists {
            self.set_transmit_gain(f64::MIN)
        } else {
            Ok(())
        }
    }

    pub fn time_ns(&self, what: Option<&str>) -> Result<i64> {
        self.device
            .get_hardware_time(what)
            .map_err(|cause| self.error(cause))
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
        let Self {
            device,
            direction,
            channel,
            chain,
        } = *self;
        let count = device.num_channels(direction)?;
        if channel >= count {
            return Err(
                format!("there is no such channel: the radio has {count}, counted from 0").into(),
            );
        }
        if let Some(antenna) = &chain.antenna {
            device.set_antenna(
                direction,
                channel,
                offered(antenna, device.antennas(direction, channel)?)?,
            )?;
        }
        Ok(format!("antenna {}", device.antenna(direction, channel)?))
    }

    /// For a transmit channel that the set-up does not use. One that is streamed needs a rate all the same.
    fn silence(&self, is_streamed: bool, frequency_hz: Option<f64>, rate_hz: f64) -> Outcome {
        let Self {
            device,
            direction,
            channel,
            ..
        } = *self;
        if is_streamed {
            self.set_rate(rate_hz)?;
            frequency_hz
                .map(|frequency_hz| self.tune(frequency_hz))
                .transpose()?;
        }
        if device
            .antennas(direction, channel)?
            .iter()
            .any(|name| name == "NONE")
        {
            device.set_antenna(direction, channel, "NONE")?;
        }
        device.set_gain(
            direction,
            channel,
            device.gain_range(direction, channel)?.minimum,
        )?;
        Ok(format!(
            "{}, at its lowest gain",
            if is_streamed {
                "sends zeros, as two rx channels require"
            } else {
                "unused"
            }
        ))
    }

    fn set_rate(&self, rate_hz: f64) -> Outcome {
        let Self {
            device,
            direction,
            channel,
            chain,
        } = *self;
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
        let Self {
            device,
            direction,
            channel,
            chain,
        } = *self;
        device.set_frequency(direction, channel, frequency_hz, chain.tune_args.as_str())?;
        let actual_hz = device.frequency(direction, channel)?;
        if (actual_hz - frequency_hz).abs() <= FREQUENCY_TOLERANCE_HZ {
            return Ok(format!("{actual_hz} Hz"));
        }
        Err(format!("asked for {frequency_hz} Hz, and the radio set {actual_hz}: choose a frequency within its range")
            .into())
    }

    fn set_gain(&self) -> Outcome {
        let Self {
            device,
            direction,
            channel,
            chain,
        } = *self;
        // A gain that changes within a burst would look like a changing channel.
        if direction == Direction::Rx && device.has_gain_mode(direction, channel)? {
            device.set_gain_mode(direction, channel, false)?;
        }
        let range = device.gain_range(direction, channel)?;
        let limits = format!("{} to {} dB", range.minimum, range.maximum);
        let Some(gain_db) = chain.gain else {
            return Ok(format!("not set; its range is {limits}"));
        };
        if !(range.minimum..=range.maximum).contains(&gain_db) {
            return Err(format!("{gain_db} dB is outside the radio's {limits}").into());
        }
        device.set_gain(direction, channel, gain_db)?;
        Ok(format!(
            "{} dB, of {limits}",
            device.gain(direction, channel)?
        ))
    }
}
