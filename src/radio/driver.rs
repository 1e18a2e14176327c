//! What differs between SoapySDR's drivers. docs/radios.md names the source of each rule.

use soapysdr::Device;

/// How a radio tells the time of its samples.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Clock {
    /// Samples carry times, and the clock can be read and set.
    Readable,
    /// Samples carry times, and that is all.
    StampsOnly,
    /// Neither, but both streams run without a break, so samples can be counted.
    Counted,
    Absent,
}

#[derive(Debug, Clone, Copy)]
pub struct Driver {
    pub clock: Clock,
    /// Two receive channels need two transmit channels. A B210 refuses three chains, and a LimeSDR
    /// sends an uninitialised buffer on the channel that has no stream.
    pub pairs_transmit_channels: bool,
    /// The rest of a burst goes out at once, or never, unless every write has its own time.
    pub stamps_every_write: bool,
    pub calls_silence_an_underflow: bool,
    /// A LimeSDR joins packets across a gap, so only a read of one packet is sure of its time.
    pub max_read_samples: usize,
    /// The radio discards a block that comes more than this many ahead of its time.
    pub max_blocks_ahead: Option<usize>,
}

impl Driver {
    /// SoapyRemote passes on the far driver's keys, so a remote radio is known too.
    pub fn identify(device: &Device) -> Result<Self, soapysdr::Error> {
        let keys = format!("{} {}", device.driver_key()?, device.hardware_key()?).to_lowercase();
        let is = |names: &[&str]| names.iter().any(|name| keys.contains(name));
        let is_lime = is(&["lime"]);
        let is_pluto = is(&["pluto"]);
        let is_b2xx = is(&["b200", "b210"]);
        // SoapyUHD's driver key is the USRP's family.
        let is_usrp = is_b2xx || is(&["uhd", "usrp", "x300", "x4xx", "n3xx", "e3xx"]);
        let clock = match (device.has_hardware_time(None)?, is_pluto) {
            (true, false) => Clock::Readable,
            (true, true) => Clock::StampsOnly,
            (false, true) => Clock::Counted,
            (false, false) => Clock::Absent,
        };
        Ok(Self {
            clock,
            pairs_transmit_channels: is_b2xx || is_lime,
            stamps_every_write: is_usrp || is_lime || is_pluto,
            calls_silence_an_underflow: is_lime,
            max_read_samples: if is_lime { 510 } else { usize::MAX },
            max_blocks_ahead: is_pluto.then_some(8),
        })
    }
}
