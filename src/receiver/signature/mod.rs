//! The signature receiver: it tells anonymous devices apart by their channels.
//!
//! The model is y(t, f) = Σₖ hₖ(t, f) · xₖ(t, f) + w(t, f), with the channels of `model` and the noise of
//! [`crate::receiver::noise::interference`]. The training and every block go through one loop: whiten, detect, and
//! estimate the noise and the channels again from what the decisions leave.
//!
//! | Step | In the training | In a block |
//! |---|---|---|
//! | The loop | `search` | `tracker` and `block` |
//! | Detect | `candidates` | `successive`, and where that is in doubt `tree` and `propagation` |
//! | Estimate | `carrier` and `estimation` | the same |
//! | Judge | `continuity` and `membership` | the same, and `slots` and `agreement` for the loss |

mod agreement;
mod assignment;
mod block;
mod candidates;
mod carrier;
mod continuity;
mod detection;
mod estimation;
mod membership;
mod model;
mod popularity;
mod propagation;
mod residual;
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
use super::device_count::DeviceCount;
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

    pub fn device_count(&mut self, opening: &Arc<Opening>) -> DeviceCount {
        let tracker = self
            .tracker
            .get(opening, || Tracker::new(opening, self.max_devices));
        tracker
            .as_ref()
            .map(Tracker::device_count)
            .unwrap_or_default()
    }
}

impl Receive for SignatureReceiver {
    fn prepare(&mut self, opening: &Arc<Opening>) {
        self.device_count(opening);
    }

    fn decode(&mut self, block: &Symbols) -> Result<Option<Counts>> {
        let id = block.context.format().codebook;
        let opening = block.opening();
        let tracker = self
            .tracker
            .get(opening, || Tracker::new(opening, self.max_devices));
        let codebook = self.codebook.get(id, || Codebook::whole(id));
        Ok(tracker
            .as_mut()
            .map(|tracker| tracker.decode(codebook, block)))
    }
}
