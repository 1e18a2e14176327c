//! The beacon: the server's announcement of a round, and the devices' reference for time and frequency.

use num_complex::Complex32;

use super::format::Header;
use super::header::TURNAROUND_STEP;
use super::ofdm::{OfdmModulator, SYMBOL};
use super::preamble::{self, Link, PREAMBLE_SAMPLES};
use crate::Result;
use crate::dsp::Row;
use crate::dsp::stage::Stage;

/// Known symbols after the header. The CFO's error falls as the beacon's length to the power 1.5 (Cramér–Rao).
const REFERENCE_SYMBOLS: usize = 8;
pub const BEACON_SAMPLES: usize = PREAMBLE_SAMPLES + REFERENCE_SYMBOLS * SYMBOL;
/// The first step of the turnaround that clears the beacon.
pub const MIN_TURNAROUND: usize = BEACON_SAMPLES.next_multiple_of(TURNAROUND_STEP);
/// Silence after a frame, before the next beacon or the next frame.
pub const GUARD_SAMPLES: usize = 320;

/// One round on the server's clock.
#[derive(Debug, Clone, Copy)]
pub struct Slot {
    pub header: Header,
    /// Where its beacon starts.
    pub start_sample: i64,
}

impl Slot {
    pub fn end_sample(&self) -> i64 {
        self.start_sample
            + (self.header.turnaround_samples
                + preamble::frame_samples(&self.header.format)
                + GUARD_SAMPLES) as i64
    }
}

#[derive(Debug, Clone)]
pub struct Beacon {
    pub slot: Slot,
    pub samples: Vec<Complex32>,
}

/// When and how to send so as to arrive on the server's time and frequency.
#[derive(Debug, Clone, Copy)]
pub struct Lock {
    /// Where the frame starts, on the device's own clock.
    pub start_sample: f64,
    /// The CFO: where the device hears the server's carrier, in cycles per sample.
    pub cfo_cycles: f64,
    /// The device's samples per sample of the server.
    pub clock_ratio: f64,
}

impl Lock {
    /// For a device that shares the server's clock, as one that writes a file does.
    pub fn exact(start_sample: i64) -> Self {
        Self {
            start_sample: start_sample as f64,
            cfo_cycles: 0.0,
            clock_ratio: 1.0,
        }
    }
}

/// A device's chance to send.
#[derive(Debug, Clone, Copy)]
pub struct Grant {
    pub header: Header,
    pub lock: Lock,
}

pub fn references() -> impl Iterator<Item = Row> {
    (1..=REFERENCE_SYMBOLS).map(|index| Link::Beacon.reference(index))
}

/// The stage that gives each slot its waveform.
#[derive(Default)]
pub struct BeaconModulator(OfdmModulator);

impl BeaconModulator {
    pub fn beacon(&mut self, slot: Slot) -> Beacon {
        Beacon {
            slot,
            samples: Link::Beacon.modulate(&slot.header, references(), &mut self.0),
        }
    }
}

impl Stage for BeaconModulator {
    type Input = Slot;
    type Output = Beacon;

    fn process(&mut self, slot: Slot, output: &mut Vec<Beacon>) -> Result<()> {
        output.push(self.beacon(slot));
        Ok(())
    }
}
