//! The server's beacons.

use futuresdr::runtime::dev::prelude::*;

use crate::Settings;
use crate::error::check_range;
use crate::flowgraph::runtime::samples::Spool;
use crate::waveform::beacon::{BeaconModulator, GUARD_SAMPLES, MIN_TURNAROUND, Slot};
use crate::waveform::format::Header;
use crate::waveform::header::MAX_TURNAROUND;

/// Gives the server's transmit samples on `output`: a beacon, then silence while the devices answer, round after round.
#[derive(Block)]
pub struct Beacon {
    #[output]
    output: DefaultCpuWriter<Complex32>,
    modulator: BeaconModulator,
    spool: Spool,
    next: Slot,
    rounds: u32,
}

impl Beacon {
    /// For the format of `settings`, and [`Settings::rounds`] rounds or without end. The devices
    /// answer `turnaround_samples` after each beacon starts, rounded up to a multiple of 1,024.
    pub fn new(settings: &Settings, turnaround_samples: usize) -> crate::Result<Self> {
        check_range(
            "the turnaround, in samples,",
            turnaround_samples,
            MIN_TURNAROUND..=MAX_TURNAROUND,
        )?;
        let format = settings.clone().checked()?.fixed_format()?;
        let next = Slot {
            header: Header::new(0, format, turnaround_samples),
            start_sample: GUARD_SAMPLES as i64,
        };
        let (output, modulator, spool) = Default::default();
        Ok(Self {
            output,
            modulator,
            spool,
            next,
            rounds: settings.rounds.unwrap_or(u32::MAX),
        })
    }
}

impl Kernel for Beacon {
    async fn work(
        &mut self,
        io: &mut WorkIo,
        _messages: &mut MessageOutputs,
        _meta: &mut BlockMeta,
    ) -> Result<()> {
        while self.spool.write(&mut self.output) {
            if self.next.header.round == self.rounds {
                io.finished = true;
                break;
            }
            self.spool.add(
                self.next.start_sample,
                self.modulator.beacon(self.next).samples,
            );
            self.spool.known_until = self.next.end_sample();
            self.next.start_sample = self.next.end_sample();
            self.next.header.round += 1;
        }
        Ok(())
    }
}
