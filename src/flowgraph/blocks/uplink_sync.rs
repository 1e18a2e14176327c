//! The server's sync.

use crate::Result;
use crate::dsp::stream::chunk_samples;
use crate::error::check_range;
use crate::flowgraph::runtime::samples::{FromAntennas, FromSamples};
use crate::receiver::sync::networks::Follow;
use crate::receiver::sync::uplink;
use crate::waveform::format::ALLOWED_ANTENNAS;

/// Each port has a buffer of its own, which a large array cannot afford.
const MAX_PORTS: usize = 64;

/// Finds the frames in interleaved samples on `input`, and cuts them up for a [`Demodulator`](super::Demodulator).
pub type UplinkSync = FromSamples<uplink::UplinkSync>;

impl UplinkSync {
    /// For an array of so many antennas.
    pub fn new(antennas: usize) -> Result<Self> {
        Self::following(Follow::First, antennas)
    }

    pub(crate) fn following(follow: Follow, antennas: usize) -> Result<Self> {
        check_range("antennas (M)", antennas, ALLOWED_ANTENNAS)?;
        Ok(Self::of(
            uplink::UplinkSync::following(follow, 0, antennas),
            antennas,
            chunk_samples(antennas),
        ))
    }
}

/// As [`UplinkSync`], with a port for each antenna: `inputs[0]`, `inputs[1]` and so on.
pub type UplinkSyncPerAntenna = FromAntennas<uplink::UplinkSync>;

impl UplinkSyncPerAntenna {
    /// For an array of at most 64 antennas.
    pub fn new(antennas: usize) -> Result<Self> {
        check_range(
            "antennas (M), with a port for each,",
            antennas,
            1..=MAX_PORTS,
        )?;
        Ok(Self::of(
            uplink::UplinkSync::new(antennas),
            antennas,
            chunk_samples(antennas),
        ))
    }
}
