//! Runs the paper's estimator and combiner beside any receiver, for a user who wants to see their results.

use std::sync::Arc;

use super::combine::Shares;
use super::estimate::{Channel, Estimator};
use crate::Result;
use crate::receiver::counts::{BlockStages, Counts};
use crate::receiver::demodulation::symbols::{Opening, Symbols};
use crate::receiver::receive::Receive;

pub struct WithStages {
    receiver: Box<dyn Receive>,
    estimator: Estimator,
}

impl WithStages {
    pub fn new(receiver: Box<dyn Receive>, estimator: Estimator) -> Self {
        Self {
            receiver,
            estimator,
        }
    }
}

impl Receive for WithStages {
    fn prepare(&mut self, opening: &Arc<Opening>) {
        self.receiver.prepare(opening);
    }

    fn decode(&mut self, block: &Symbols) -> Result<Option<Counts>> {
        let Some(mut counts) = self.receiver.decode(block)? else {
            return Ok(None);
        };
        let noise = block.opening().mean_noise();
        let devices = counts.devices as f32;
        let channel = Channel::estimate(self.estimator, block.nulled().symbol(0), noise);
        let shares = Shares::new(
            block.nulled().after_first(),
            &channel.rows,
            channel.energy,
            noise,
        );
        counts.findings.stages = Some(Arc::new(BlockStages {
            channel: channel.rows,
            signal: shares.signal.iter().map(|&row| row * devices).collect(),
            noise: shares.noise * (devices * devices),
        }));
        Ok(Some(counts))
    }
}
