//! One channel of a radio in one direction: setting it, and reading back what it took.

use soapysdr::{Device, Direction};

use super::setup::{Chain, Gain};
use crate::wording::SAMPLE_RATE;

/// A larger error in the rate would slide a long burst out of its prefix.
const RATE_TOLERANCE: f64 = 5e-6;
/// Synthesizers miss by a few hertz. More means that the radio cannot go there.
const FREQUENCY_TOLERANCE_HZ: f64 = 1e3;
/// Gains move in steps of up to this.
pub const GAIN_TOLERANCE_DB: f64 = 1.0;
/// A fixed gain that is off by more would not give the link that was set up.
const MAX_GAIN_ERROR_DB: f64 = 3.0;
/// An AD9361's highest band has 11 dB less than its lowest.
const MAX_GAIN_SHORTFALL_DB: u8 = 12;

pub type Outcome<T = String> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Many drivers ignore a name that they do not know.
pub fn offered(name: &str, offers: Vec<String>) -> Outcome<&str> {
    if offers.iter().any(|offer| offer == name) {
        Ok(name)
    } else {
        Err(format!("there is no \"{name}\"; the radio offers {offers:?}").into())
    }
}

/// Sets the highest gain up to `wanted_db` that the radio takes, and gives what it reads back.
///
/// A driver's range is that of its best band, and it may ignore a gain above the present one's without a word.
pub fn settle_gain(
    device: &Device,
    direction: Direction,
    channel: usize,
    wanted_db: f64,
) -> std::result::Result<f64, soapysdr::Error> {
    let lowest_db = device.gain_range(direction, channel)?.minimum;
    let lower = (1..=MAX_GAIN_SHORTFALL_DB).map(|less_db| wanted_db - f64::from(less_db));
    let mut actual_db = wanted_db;
    for gain_db in [wanted_db]
        .into_iter()
        .chain(lower.filter(|&own| own >= lowest_db))
        .chain([wanted_db])
    {
        device.set_gain(direction, channel, gain_db)?;
        actual_db = device.gain(direction, channel)?;
        if (actual_db - gain_db).abs() < GAIN_TOLERANCE_DB {
            break;
        }
    }
    Ok(actual_db)
}

pub struct Port<'a> {
    pub device: &'a Device,
    pub direction: Direction,
    pub channel: usize,
    pub chain: &'a Chain,
}

impl Port<'_> {
    pub fn select(&self) -> Outcome {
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
    pub fn silence(&self, is_streamed: bool, frequency_hz: Option<f64>, rate_hz: f64) -> Outcome {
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
                "sends zeros, as the rx channels require"
            } else {
                "unused"
            }
        ))
    }

    pub fn set_rate(&self, rate_hz: f64) -> Outcome {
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
        Err(format!("asked for {rate_hz} Hz, and the radio set {actual_hz}: choose a {SAMPLE_RATE} that every radio can make exactly").into())
    }

    pub fn tune(&self, frequency_hz: f64) -> Outcome {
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

    pub fn set_gain(&self) -> Outcome {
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
        let gain_db = match chain.gain {
            None => return Ok(format!("not set; its range is {limits}")),
            Some(Gain::Db(gain_db)) => gain_db,
            Some(Gain::Auto) => {
                let middle_db = range.minimum.midpoint(range.maximum).round();
                let start_db = chain.start_gain.unwrap_or(middle_db);
                start_db.max(range.minimum).min(range.maximum)
            }
        };
        if !(range.minimum..=range.maximum).contains(&gain_db) {
            return Err(format!("{gain_db} dB is outside the radio's {limits}").into());
        }
        let actual_db = settle_gain(device, direction, channel, gain_db)?;
        if chain.gain == Some(Gain::Auto) {
            return Ok(format!("automatic from {actual_db} dB, of {limits}"));
        }
        let difference =
            format!("asked for {gain_db} dB, and at this frequency the radio takes {actual_db}");
        match (actual_db - gain_db).abs() {
            ..GAIN_TOLERANCE_DB => {}
            GAIN_TOLERANCE_DB..=MAX_GAIN_ERROR_DB => tracing::warn!("{difference}"),
            _ => return Err(format!("{difference}: set that gain").into()),
        }
        Ok(format!("{actual_db} dB, of {limits}"))
    }
}
