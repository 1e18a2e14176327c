//! Events from the front of the receive chain, which travel in order with the frames.

use super::array::fault::Faults;
use crate::waveform::format::Header;
use crate::waveform::header::Unreadable;
use crate::waveform::packet::PacketHeader;

/// How a frame was found.
#[derive(Debug, Clone, Copy)]
pub struct Arrival {
    pub header: Header,
    pub start_sample: i64,
    /// Against the time that its beacon appointed; 0 where the beacon was not heard.
    pub lateness_samples: i64,
    /// The carrier frequency offset (CFO) common to all devices, in cycles per sample.
    pub cfo_cycles: f64,
}

/// The same for a downlink frame.
#[derive(Debug, Clone, Copy)]
pub struct PacketArrival {
    pub header: PacketHeader,
    pub start_sample: i64,
    pub cfo_cycles: f64,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Event {
    /// The frame in progress is given up, for this reason.
    Cut {
        round: u32,
        reason: String,
    },
    /// The frame in progress was a stray device's, and the one that takes its place follows.
    Superseded,
    Unreadable(Unreadable),
    /// The faults that are `corrected` from here on, and those of them that enough frames have shown.
    Antennas {
        corrected: Faults,
        confirmed: Faults,
    },
    /// Samples are missing, for this reason.
    Gap(String),
    /// The time for this round, and all before it, has passed.
    Closed(u32),
}
