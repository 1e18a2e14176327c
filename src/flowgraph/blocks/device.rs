//! A device's transmitter.

use futuresdr::runtime::dev::prelude::*;

use super::beacon_sync::Heard;
use crate::Settings;
use crate::flowgraph::runtime::panics::contained;
use crate::flowgraph::runtime::queue::Inlet;
use crate::flowgraph::runtime::samples::Spool;
use crate::waveform::device;
use crate::waveform::overload::OverloadWarning;

/// Answers each beacon that a [`BeaconSync`](super::BeaconSync) finds. Sample n on `output` is to be
/// sent when sample n of that block's input is received; between frames they are zero.
#[derive(Block)]
pub struct Device {
    #[input]
    input: Inlet<Heard>,
    #[output]
    output: DefaultCpuWriter<Complex32>,
    device: device::Device,
    values: Box<dyn FnMut(u32) -> Option<Vec<f64>> + Send>,
    warning: OverloadWarning,
    spool: Spool,
    has_heard_all: bool,
}

impl Device {
    /// `values(round)` gives the row to send, or `None` to stay silent. Give each device a
    /// [`Settings::seed`] of its own, or none.
    pub fn new(
        settings: &Settings,
        values: impl FnMut(u32) -> Option<Vec<f64>> + Send + 'static,
    ) -> crate::Result<Self> {
        let mut settings = settings.clone().checked()?;
        let seed = settings.fix_seed();
        let device = settings.device(seed);
        let (input, output, spool) = Default::default();
        Ok(Self {
            input,
            output,
            device,
            values: Box::new(values),
            warning: OverloadWarning::default(),
            spool,
            has_heard_all: false,
        })
    }
}

impl Kernel for Device {
    async fn work(
        &mut self,
        io: &mut WorkIo,
        _messages: &mut MessageOutputs,
        _meta: &mut BlockMeta,
    ) -> Result<()> {
        while self.spool.write(&mut self.output) && !io.finished {
            if let Some(Heard {
                until_sample,
                grant,
            }) = self.input.pop()
            {
                if let Some(grant) = grant.filter(|grant| !grant.header.format.alphabet.is_model())
                    && let Some(row) = contained(|| Ok((self.values)(grant.header.round)))?
                {
                    let (contribution, frame) = self.device.transmit(&grant, row)?;
                    self.warning.add(grant.header.round, &contribution.overload);
                    self.spool.add(frame.start_sample, frame.samples);
                }
                self.spool.known_until = until_sample;
            } else if self.input.has_ended() {
                self.spool.flush();
                io.finished = std::mem::replace(&mut self.has_heard_all, true);
            } else {
                break;
            }
        }
        Ok(())
    }
}
