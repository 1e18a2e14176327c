//! The policy of `auto`: the receivers in turn, best first, until one's answer passes its tests.

use std::sync::Arc;

use super::blind_mmse::BlindMmse;
use super::counts::Counts;
use super::detect::Constrained;
use super::energy::Energy;
use super::paper::PaperReceiver;
use super::receive::Receive;
use super::settings::ReceiverSettings;
use super::signature::SignatureReceiver;
use super::verdict::Membership;
use crate::Result;
use crate::phy::symbols::{Opening, PerFrame, Symbols};
use crate::scheme::format::is_crowd;

/// With fewer antennas for each device, channels are far from hardened and the paper's combiner never passes.
const MIN_ANTENNAS_A_DEVICE: usize = 4;
/// Past this, inverting the covariance costs more than a second opinion is worth.
const MAX_MMSE_ANTENNAS: usize = 256;

pub struct Auto {
    signature: SignatureReceiver,
    paper: PaperReceiver,
    mmse: BlindMmse,
    energy: Energy,
    /// Whether the frame's first block went to the energy receiver. The rest then go there at once.
    is_crowded: PerFrame<bool>,
    max_devices: usize,
}

impl Auto {
    pub fn new(settings: &ReceiverSettings) -> Self {
        Self {
            signature: SignatureReceiver::new(settings),
            paper: PaperReceiver::new("constrained", Constrained::default(), settings),
            mmse: BlindMmse::new(settings),
            energy: Energy::new(settings),
            is_crowded: PerFrame::default(),
            max_devices: settings.devices,
        }
    }

    /// The energy receiver's answer, unless the signature receiver's is expected to be nearer the truth.
    fn by_energy(&mut self, block: &Symbols, separated: Option<&Counts>) -> Option<Counts> {
        let is_first = block.context.index == 0;
        let is_suited = is_crowd(self.max_devices, block.opening().antennas())
            && Energy::can_decode(block.context.format().codebook);
        let devices = separated
            .filter(|counts| !is_first || counts.verdict.membership == Membership::Counted)
            .map_or(self.max_devices, |counts| counts.devices);
        let expected_error = |counts: &Counts| {
            // A device that is left out costs half of one on a random level.
            (counts.verdict.loss.variance.mean()
                + 0.5 * devices.saturating_sub(counts.devices) as f32)
                / counts.devices.pow(2) as f32
        };
        let counts = is_suited
            .then(|| self.energy.decode_for(block, devices))
            .flatten();
        let counts = counts.filter(|counts| {
            separated.is_none_or(|separated| expected_error(counts) < expected_error(separated))
        })?;
        *self.is_crowded.get(block.opening(), || false) = is_first && devices == self.max_devices;
        Some(counts)
    }
}

impl Receive for Auto {
    fn prepare(&mut self, opening: &Arc<Opening>) {
        self.signature.prepare(opening);
    }

    fn decode(&mut self, block: &Symbols) -> Result<Option<Counts>> {
        if *self.is_crowded.get(block.opening(), || false) {
            return self.energy.decode(block);
        }
        let separated = self.signature.decode(block)?;
        if separated
            .as_ref()
            .is_some_and(|counts| counts.is_settled(&block.context))
        {
            return Ok(separated);
        }
        // A combiner can null a device, or follow one that the training lacks, and its counts then fit all the same.
        // So it cannot mend a misfit, and it removes a doubt about the devices only by hearing all of them.
        let verdict = separated.as_ref().map(|counts| counts.verdict);
        let is_settled = |counts: &Option<Counts>| {
            counts.as_ref().is_some_and(|counts| {
                counts.is_settled(&block.context)
                    && verdict.is_none_or(|verdict| {
                        let is_counted = verdict.membership == Membership::Counted;
                        verdict.misfit.is_none()
                            && (is_counted || counts.devices >= self.max_devices)
                    })
            })
        };
        let antennas = block.opening().antennas();
        let count = self.signature.device_count(block.opening());
        let may_harden = separated.is_none() || antennas >= MIN_ANTENNAS_A_DEVICE * count.heard;
        let combined = may_harden
            .then(|| self.paper.decode_counted(block, count))
            .transpose()?;
        if is_settled(&combined) {
            return Ok(combined);
        }
        let can_equalize =
            antennas > count.sure_or(self.max_devices) && antennas <= MAX_MMSE_ANTENNAS;
        let equalized = can_equalize
            .then(|| self.mmse.decode_counted(block, count))
            .flatten();
        if is_settled(&equalized) {
            return Ok(equalized);
        }
        // Where none passes, this is their order of nearness to the truth.
        Ok(self
            .by_energy(block, separated.as_ref())
            .or(separated)
            .or(equalized)
            .or(combined))
    }
}
