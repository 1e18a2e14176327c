//! A device's sync.

use crate::dsp::stage::Stage;
use crate::dsp::stream::Chunk;
use crate::error::check_range;
use crate::flowgraph::runtime::samples::FromSamples;
use crate::receiver::sync::beacon;
use crate::receiver::sync::networks::Follow;
use crate::waveform::beacon::{BEACON_SAMPLES, Grant};
use crate::{Result, Settings};

/// Finds the beacons in one antenna's samples on `input`, and tells a [`Device`](super::Device) when and how to answer.
pub type BeaconSync = FromSamples<Listener>;

impl BeaconSync {
    /// One oscillator drives a radio's carrier and its sample clock, so `carrier_hz` turns the offset of one into that of the other.
    pub fn new(settings: &Settings, carrier_hz: f64) -> Result<Self> {
        let rate_hz = settings.clone().checked()?.sample_rate;
        check_range("the carrier, in Hz,", carrier_hz, rate_hz..=f64::MAX)?;
        // No chunk of this length can end two beacons.
        Ok(Self::of(
            Listener(beacon::BeaconSync::following(
                Follow::named(settings.network),
                carrier_hz / rate_hz,
            )),
            1,
            BEACON_SAMPLES,
        ))
    }
}

pub struct Listener(beacon::BeaconSync);

pub struct Heard {
    pub until_sample: i64,
    pub grant: Option<Grant>,
}

impl Stage for Listener {
    type Input = Chunk;
    type Output = Heard;

    fn process(&mut self, chunk: Chunk, output: &mut Vec<Heard>) -> Result<()> {
        output.push(Heard {
            until_sample: chunk.start + chunk.samples.len() as i64,
            grant: self.0.listen(chunk),
        });
        Ok(())
    }
}
