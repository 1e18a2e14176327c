//! The policy of `auto`: the receivers in turn, best first, until one's answer passes its tests.

use std::sync::Arc;

use super::blind_mmse::BlindMmse;
use super::counts::{Cause, Counts};
use super::detect::Constrained;
use super::paper::PaperReceiver;
use super::receive::Receive;
use super::settings::ReceiverSettings;
use super::signature::SignatureReceiver;
use crate::Result;
use crate::phy::symbols::{Opening, Symbols};

/// With fewer antennas for each device, channels are far from hardened and the paper's combiner never passes.
const LEAST_ANTENNAS_A_DEVICE: usize = 4;
/// Past this, inverting the covariance costs more than a second opinion is worth.
const MOST_MMSE_ANTENNAS: usize = 256;

pub struct Auto {
    signature: SignatureReceiver,
    paper: PaperReceiver,
    mmse: BlindMmse,
    most_devices: usize,
}

impl Auto {
    pub fn new(settings: &ReceiverSettings) -> Self {
        Self {
            signature: SignatureReceiver::new(settings),
            paper: PaperReceiver::new("constrained", Constrained::default(), settings),
            mmse: BlindMmse::new(settings),
            most_devices: settings.devices,
        }
    }
}

impl Receive for Auto {
    fn prepare(&mut self, opening: &Arc<Opening>) {
        self.signature.prepare(opening);
    }

    fn decode(&mut self, block: &Symbols) -> Result<Option<Counts>> {
        let separated = self.signature.decode(block)?;
        // A combiner can null a device that the training showed, and its counts then fit without it.
        let stranger = separated.as_ref().filter(|counts| counts.failure == Some(Cause::UnknownDevice));
        let fewest_devices = stranger.map_or(0, |counts| counts.devices + 1);
        let is_settled = |counts: &Option<Counts>| {
            counts.as_ref().is_some_and(|counts| counts.is_settled(&block.place) && counts.devices >= fewest_devices)
        };
        if is_settled(&separated) {
            return Ok(separated);
        }
        let (antennas, count) = (block.opening().antennas(), self.signature.device_count(block.opening()));
        let may_harden = separated.is_none() || antennas >= LEAST_ANTENNAS_A_DEVICE * count.heard;
        let combined = may_harden.then(|| self.paper.decode_counted(block, count)).transpose()?;
        if is_settled(&combined) {
            return Ok(combined);
        }
        let can_equalize = antennas > count.sure_or(self.most_devices) && antennas <= MOST_MMSE_ANTENNAS;
        let equalized = can_equalize.then(|| self.mmse.decode_counted(block, count)).flatten();
        // Where none passes, this is their order of nearness to the truth.
        Ok(if is_settled(&equalized) { equalized } else { separated.or(equalized).or(combined) })
    }
}
