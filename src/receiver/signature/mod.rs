//! The signature receiver: it tells anonymous devices apart by their channels.
//!
//! The model is y(t, f) = Σₖ hₖ(t, f) · xₖ(t, f) + w(t, f), with the channels of `model` and the noise of
//! [`crate::receiver::noise::interference`]. The training gives both, and the frame keeps them.
//!
//! | Step | In the training | In a block |
//! |---|---|---|
//! | Lead | `search` | `tracker` |
//! | Detect | `candidates` | `problem`, then `successive`, and where that is in doubt `tree` and `propagation` |
//! | Estimate | `refit`, with `carrier` and `estimation` | the same, only where the detection is not sure |
//! | Judge | `continuity` and `membership` | `judge`, with the same, and `slots` and `agreement` for the loss |

mod agreement;
mod answer;
mod assignment;
mod block;
mod candidates;
mod carrier;
mod continuity;
mod detection;
mod estimation;
mod judge;
mod membership;
mod model;
mod popularity;
mod problem;
mod propagation;
mod refit;
mod search;
mod slots;
mod spans;
mod successive;
mod tracker;
mod tree;

use std::sync::Arc;

use self::tracker::Tracker;
use super::counts::Counts;
use super::demodulation::symbols::{Opening, PerFrame, Symbols};
use super::receive::Receive;
use super::settings::ReceiverSettings;
use crate::Result;
use crate::waveform::codebook::{Codebook, PerCodebook};

pub struct SignatureReceiver {
    max_devices: usize,
    codebook: PerCodebook<Arc<Codebook>>,
    /// `None` for a frame in which no device was found.
    tracker: PerFrame<Option<Tracker>>,
}

impl SignatureReceiver {
    pub fn new(settings: &ReceiverSettings) -> Self {
        Self {
            max_devices: settings.devices,
            codebook: PerCodebook::default(),
            tracker: PerFrame::default(),
        }
    }

    fn tracker(&mut self, opening: &Arc<Opening>) -> &mut Option<Tracker> {
        self.tracker.renew(opening, |last| {
            let id = opening.format().codebook;
            let codebook = self.codebook.get(id, || Codebook::whole(id));
            Tracker::new(opening, self.max_devices, codebook, last.flatten())
        })
    }
}

impl Receive for SignatureReceiver {
    fn prepare(&mut self, opening: &Arc<Opening>) {
        self.tracker(opening);
    }

    fn decode(&mut self, block: &Symbols) -> Result<Option<Counts>> {
        Ok(self
            .tracker(block.opening())
            .as_mut()
            .map(|tracker| tracker.decode(block)))
    }
}
