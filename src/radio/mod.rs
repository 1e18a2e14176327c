//! Radios, through SoapySDR. Everything here rests on hardware timestamps.

mod continuity;
mod receiver;
pub mod setup;
mod timebase;
mod transmitter;
pub mod unit;

pub use receiver::{ArrayReceiver, Timeline};
pub use timebase::align_on_pps;
pub use transmitter::{Fate, Transmitter};

use self::setup::Setup;
use self::unit::Unit;
use crate::{Error, Result};

/// The radios of a set-up, configured and on one time, but not yet streaming.
pub struct Rig {
    pub units: Vec<Unit>,
    pub setup: Setup,
}

impl Rig {
    pub fn open(setup: Setup, rate_hz: f64) -> Result<Self> {
        let frequency_hz = setup.frequency_for_transmission()?;
        let open = |radio| {
            let unit = Unit::open(radio)?;
            unit.configure(Some(frequency_hz), rate_hz).into_iter().try_for_each(|check| check.outcome.map(drop))?;
            Ok(unit)
        };
        let units = setup.radios.iter().map(open).collect::<Result<Vec<_>>>()?;
        if units.len() > 1 {
            align_on_pps(&units)?;
        }
        Ok(Self { units, setup })
    }

    /// Starts reception on every receiving channel. The transmitter sends nothing until told to.
    pub fn start(&self) -> Result<(ArrayReceiver, Transmitter)> {
        let receiver = ArrayReceiver::start(&self.units, self.setup.patience())?;
        let sender = self
            .units
            .iter()
            .find(|unit| unit.setup.tx.is_some())
            .ok_or_else(|| Error::setting("no radio has a tx table"))?;
        let transmitter = Transmitter::start(sender, receiver.timeline(), self.setup.patience())?;
        Ok((receiver, transmitter))
    }
}
