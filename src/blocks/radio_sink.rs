//! The stages that put beacons and devices' bursts on the air.

use serde::Serialize;

use crate::Result;
use crate::phy::beacon::{BeaconModulator, Slot};
use crate::phy::device::{Transmission, Turn};
use crate::phy::stream::Chunk;
use crate::radio::{Fate, Transmitter};
use crate::scheme::stage::Stage;

/// Sends each slot's beacon, and passes the received samples on.
pub struct BeaconSink {
    transmitter: Transmitter,
    modulator: BeaconModulator,
    last_round: Option<u32>,
}

impl BeaconSink {
    pub fn new(transmitter: Transmitter) -> Self {
        Self { transmitter, modulator: BeaconModulator::default(), last_round: None }
    }
}

impl Stage for BeaconSink {
    type Input = (Chunk, Option<Slot>);
    type Output = Chunk;

    fn process(&mut self, (chunk, slot): Self::Input, output: &mut Vec<Chunk>) -> Result<()> {
        output.push(chunk);
        let Some(slot) = slot else { return Ok(()) };
        self.last_round = Some(slot.header.round);
        let earlier = self.transmitter.fate();
        match self.transmitter.send(slot.start_sample, self.modulator.beacon(slot).samples) {
            Ok(Fate::Sent) if earlier == Fate::Sent => {}
            Ok(_) => tracing::warn!("a beacon was late, so its round is lost: raise turnaround_ms if this goes on"),
            Err(error) => return self.finish(output).and(Err(error)),
        }
        Ok(())
    }

    /// Rounds that were announced but never ended still get their line.
    fn finish(&mut self, output: &mut Vec<Chunk>) -> Result<()> {
        let gap_reason = Some("the radio stopped delivering samples".into());
        output.extend(self.last_round.map(|round| Chunk { gap_reason, ..Chunk::closing(round) }));
        Ok(())
    }
}

/// What became of one row of values.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Delivery {
    pub round: u32,
    pub status: Fate,
    pub levels: usize,
    /// The server's carrier, as this device hears it.
    pub offset_hz: f32,
    pub clamped: usize,
}

/// Sends a device's bursts, and reports on each once its time has passed.
pub struct UplinkSink {
    transmitter: Transmitter,
    rate_hz: f64,
    /// The burst that the radio holds, and where it ends.
    pending: Option<(Delivery, i64)>,
}

impl UplinkSink {
    pub fn new(transmitter: Transmitter, rate_hz: f64) -> Self {
        Self { transmitter, rate_hz, pending: None }
    }

    fn settle(&mut self, output: &mut Vec<Delivery>) {
        if let Some((delivery, _)) = self.pending.take() {
            let is_late = self.transmitter.fate() == Fate::Late;
            output.push(Delivery { status: if is_late { Fate::Late } else { delivery.status }, ..delivery });
        }
    }
}

impl Stage for UplinkSink {
    type Input = Turn<Transmission>;
    type Output = Delivery;

    fn process(&mut self, turn: Self::Input, output: &mut Vec<Delivery>) -> Result<()> {
        if turn.is_some() || self.pending.is_some_and(|(_, end)| end < self.transmitter.timeline().received()) {
            self.settle(output);
        }
        let Some(uplink) = turn else { return Ok(()) };
        let Transmission { start_sample, samples } = uplink.payload;
        let end = start_sample + samples.len() as i64;
        let delivery = Delivery {
            round: uplink.header.round,
            status: self.transmitter.send(start_sample, samples)?,
            levels: uplink.header.format.codebook.levels,
            offset_hz: (uplink.lock.offset_cycles * self.rate_hz) as f32,
            clamped: uplink.contribution.clamped,
        };
        self.pending = Some((delivery, end));
        Ok(())
    }

    fn finish(&mut self, output: &mut Vec<Delivery>) -> Result<()> {
        self.settle(output);
        Ok(())
    }
}
