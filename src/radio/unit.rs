//! One radio: opening it, setting it, and reading back what it really did.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use soapysdr::{Device, Direction};

use super::driver::{Clock, Driver, Family, install_advice};
use super::port::{Outcome, Port, offered, settle_gain};
use super::setup::{Gain, RadioSetup};
use crate::{Error, Result};

const LOCK_TIME: Duration = Duration::from_secs(2);
/// Before this version a bladeRF's timestamps are wrong with two receive channels.
const MIN_BLADERF_FPGA: [u32; 3] = [0, 15, 2];
const PLUTO_FORK: &str =
    "the branch sdr_gadget_timestamping_with_iio_support of pgreenland/SoapyPlutoSDR";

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

/// The transmit channels that need a stream.
pub struct TransmitChannels {
    /// The one that transmits, and then any that is sent zeros.
    pub active: Vec<usize>,
    /// One whose stream is made and never started.
    pub idle: Option<usize>,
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
            Error::failure(format!(
                "radio \"{}\" did not open ({cause}): {}; `aircomp probe` lists radios",
                setup.args,
                install_advice(&setup.args)
            ))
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
            let is_streamed = self.streams_both_transmit_channels();
            note(
                format!("tx {channel}"),
                port.silence(is_streamed, frequency_hz, rate_hz),
            );
        }
        if let Some(outcome) = self.check_transmit_port(frequency_hz) {
            note("tx port".into(), outcome);
        }
        checks
    }

    /// The other transmit channel of a radio whose two run together.
    fn idle_transmit_channel(&self) -> Option<usize> {
        let is_pair = matches!(self.driver.family, Family::UsbUsrp | Family::Lime)
            && self
                .device
                .num_channels(Direction::Tx)
                .is_ok_and(|count| count == 2);
        1usize
            .checked_sub(self.first_channel(Direction::Tx))
            .filter(|_| is_pair)
    }

    fn receive_channels(&self) -> Vec<usize> {
        self.setup.rx.iter().flat_map(|rx| rx.channels()).collect()
    }

    /// A B210 refuses three chains. A LimeSDR that receives on a channel sends an uninitialised buffer on it, unless it has a stream.
    fn streams_both_transmit_channels(&self) -> bool {
        let receiving = self.receive_channels();
        self.idle_transmit_channel().is_some_and(|idle| {
            receiving.contains(&idle) && (self.driver.is_lime() || receiving.len() == 2)
        })
    }

    pub fn transmit_channels(&self) -> TransmitChannels {
        let own = self.first_channel(Direction::Tx);
        let twin = self.idle_transmit_channel();
        let twin = twin.filter(|_| self.streams_both_transmit_channels());
        // LimeSuite can pair the packets of two active channels wrongly. But it takes their time from channel 0, so that one cannot idle.
        let idle = twin.filter(|&twin| self.driver.is_lime() && twin == 1);
        let zeros = twin.filter(|_| idle.is_none());
        TransmitChannels {
            active: std::iter::once(own).chain(zeros).collect(),
            idle,
        }
    }

    /// What is amiss with a LimeSDR's transmit channel or port, if anything.
    fn check_transmit_port(&self, frequency_hz: Option<f64>) -> Option<Outcome> {
        let chain = self.setup.tx.as_ref()?;
        let warn = |warning: String| {
            tracing::warn!("radio \"{}\": {warning}", self.setup.args);
            Some(Ok(warning))
        };
        if self.driver.is_lime() && self.transmit_channels().active.len() == 2 {
            return if self.receive_channels().len() == 2 {
                warn("on tx channel 1, a pause of over 100 ms can make every later burst late: use channel 0".into())
            } else {
                Some(Err("a LimeSDR cannot time its bursts on channel 1 while it receives on channel 0: use one channel for both".into()))
            };
        }
        let matched = self.driver.transmit_antenna_for(frequency_hz?)?;
        let chosen = chain.antenna.as_deref()?;
        if chosen.starts_with("BAND") && chosen != matched {
            return warn(format!(
                "{chosen} is weak at this frequency: set antenna = \"{matched}\" under [radio.tx]"
            ));
        }
        None
    }

    /// A bladeRF's FPGA version, if that is too old for its receive channels.
    fn outdated_fpga(&self) -> Option<String> {
        let is_affected =
            self.driver.family == Family::BladeRf && self.receive_channels().len() == 2;
        let facts = self.device.hardware_info().ok().filter(|_| is_affected)?;
        let version = facts.get("fpga_version")?;
        let numbers = version.split(|letter: char| !letter.is_ascii_digit());
        let numbers: Vec<u32> = numbers
            .filter_map(|number| number.parse().ok())
            .take(3)
            .collect();
        (numbers.len() == 3 && numbers[..] < MIN_BLADERF_FPGA[..]).then(|| version.into())
    }

    fn check_hardware_time(&self, role: Role) -> Outcome {
        if let Some(version) = self.outdated_fpga() {
            return Err(format!("FPGA {version} gives wrong timestamps on two channels: load 0.15.2 or later, or receive on one channel").into());
        }
        match (self.driver.clock, role) {
            (Clock::Counted, _) if self.setup.args.contains("timestamp_every") => {
                Err(format!("the installed driver ignores timestamp_every: build {PLUTO_FORK}").into())
            }
            (Clock::Readable, _) => Ok("yes".into()),
            (Clock::StampsOnly, _) => Ok("on its samples only".into()),
            (Clock::Counted, Role::Device) => Ok("none: it counts samples, and can be a device but not a server".into()),
            (Clock::Counted, Role::Server) => Err(format!("a stock Pluto has none, so it cannot be a server: give it the timestamp \
                 firmware and {PLUTO_FORK}, and use the pluto-timestamp set-up")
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

    pub fn receive_gain_db(&self) -> Result<f64> {
        self.device
            .gain(Direction::Rx, self.first_channel(Direction::Rx))
            .map_err(|cause| self.error(cause))
    }

    pub fn receive_gain_range_db(&self) -> Result<RangeInclusive<f64>> {
        self.gain_range_db(Direction::Rx)
    }

    fn gain_range_db(&self, direction: Direction) -> Result<RangeInclusive<f64>> {
        let range = self
            .device
            .gain_range(direction, self.first_channel(direction));
        let range = range.map_err(|cause| self.error(cause))?;
        Ok(range.minimum..=range.maximum.max(range.minimum))
    }

    /// On all channels that receive. It gives the lowest gain that any took.
    pub fn set_receive_gain(&self, gain_db: f64) -> Result<f64> {
        let set = |lowest: f64, channel| {
            settle_gain(&self.device, Direction::Rx, channel, gain_db).map(|own| own.min(lowest))
        };
        self.receive_channels()
            .into_iter()
            .try_fold(f64::INFINITY, set)
            .map_err(|cause| self.error(cause))
    }

    pub fn transmit_gain_range_db(&self) -> Result<RangeInclusive<f64>> {
        self.gain_range_db(Direction::Tx)
    }

    /// How far the set-up's transmit gain could be raised, if it has one.
    pub fn transmit_headroom_db(&self) -> Option<f64> {
        let Gain::Db(gain_db) = self.setup.tx.as_ref()?.gain? else {
            return None;
        };
        Some(self.transmit_gain_range_db().ok()?.end() - gain_db)
    }

    pub fn transmit_gain_db(&self) -> Result<f64> {
        self.device
            .gain(Direction::Tx, self.first_channel(Direction::Tx))
            .map_err(|cause| self.error(cause))
    }

    /// It gives the gain that the radio took.
    pub fn set_transmit_gain(&self, gain_db: f64) -> Result<f64> {
        settle_gain(
            &self.device,
            Direction::Tx,
            self.first_channel(Direction::Tx),
            gain_db,
        )
        .map_err(|cause| self.error(cause))
    }

    /// Most radios leak their carrier as soon as they have a transmit stream.
    pub fn mute(&self) -> Result<()> {
        let exists = self
            .device
            .num_channels(Direction::Tx)
            .is_ok_and(|count| self.first_channel(Direction::Tx) < count);
        if self.setup.tx.is_some() && exists {
            self.set_transmit_gain(*self.transmit_gain_range_db()?.start())
                .map(drop)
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
