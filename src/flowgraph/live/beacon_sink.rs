//! The stage that puts the beacons and the downlink on the air.

use std::collections::VecDeque;

use crate::Result;
use crate::dsp::stage::Stage;
use crate::dsp::stream::Chunk;
use crate::radio::{Fate, Sender};
use crate::waveform::beacon::{BeaconModulator, Slot};
use crate::waveform::downlink;
use crate::waveform::ofdm::OfdmModulator;
use crate::waveform::packet::Packet;
use crate::waveform::preamble::SYNC_SAMPLES;

pub enum Burst {
    Beacon(Slot),
    /// From this sample on.
    Downlink(i64, Packet),
}

/// Received samples, and what the pacer did after them.
pub struct Cue {
    pub chunk: Chunk,
    /// How far it moved the first antenna's gain.
    pub gain_change_db: f64,
    /// What it wants sent.
    pub burst: Option<Burst>,
}

/// Sends each burst, and passes the received samples on.
pub struct BeaconSink {
    sender: Sender,
    antennas: usize,
    modulator: BeaconModulator,
    downlink_modulator: OfdmModulator,
    /// What to say of each burst in the air, should it be late.
    warnings: VecDeque<&'static str>,
    last_round: Option<u32>,
}

impl BeaconSink {
    pub fn new(sender: Sender, antennas: usize) -> Self {
        Self {
            sender,
            antennas,
            modulator: BeaconModulator::default(),
            downlink_modulator: OfdmModulator::default(),
            warnings: VecDeque::new(),
            last_round: None,
        }
    }

    fn serve(&mut self, cue: &Cue) -> Result<()> {
        for verdict in self.sender.hear(&cue.chunk, self.antennas)? {
            let warning = self.warnings.pop_front();
            if let Some(warning) = warning.filter(|_| verdict.fate != Fate::Sent) {
                tracing::warn!("{warning}: raise turnaround_ms if this goes on");
            }
        }
        self.sender.follow_receive_gain(cue.gain_change_db);
        let (start_sample, samples, warning) = match &cue.burst {
            None => return Ok(()),
            Some(Burst::Beacon(slot)) => {
                self.last_round = Some(slot.header.round);
                let samples = self.modulator.beacon(*slot).samples;
                (
                    slot.start_sample,
                    samples,
                    "a beacon was late, so its round is lost",
                )
            }
            Some(Burst::Downlink(start_sample, packet)) => {
                let samples = downlink::modulate(packet, &mut self.downlink_modulator);
                (
                    *start_sample,
                    samples,
                    "a result was late, so the devices may miss it",
                )
            }
        };
        self.warnings.push_back(warning);
        self.sender.send(start_sample, &samples, SYNC_SAMPLES, true)
    }
}

impl Stage for BeaconSink {
    type Input = Cue;
    type Output = Chunk;

    fn process(&mut self, cue: Cue, output: &mut Vec<Chunk>) -> Result<()> {
        let outcome = self.serve(&cue);
        output.push(cue.chunk);
        outcome.or_else(|error| self.finish(output).and(Err(error)))
    }

    /// Rounds that were announced but never ended still get their line.
    fn finish(&mut self, output: &mut Vec<Chunk>) -> Result<()> {
        let gap_reason =
            Some("the radio stopped delivering samples; check its link and its power".into());
        output.extend(self.last_round.map(|round| Chunk {
            gap_reason,
            ..Chunk::closing(round)
        }));
        Ok(())
    }
}
