//! The paper's combiner: multiply by h̄* and rely on channel hardening.

use super::estimator::signal_energy;
use super::format::Format;
use super::frame::{Block, Combined, Opening};
use super::math::kernels::{correlate, energy};
use super::math::{Grid, Lanes, Row};
use super::receiver::{Receiver, ReceiverSetup};
use super::stage::BurstStage;
use crate::Result;

pub struct Combiner {
    receiver: Receiver,
}

pub struct Burst {
    format: Format,
    senders: usize,
    /// Per antenna, on average.
    noise: f32,
}

impl Combiner {
    pub fn new(setup: &ReceiverSetup) -> Self {
        Self { receiver: setup.receiver }
    }
}

impl BurstStage for Combiner {
    type Burst = Burst;

    fn open(&mut self, opening: &mut Opening) -> Result<Option<Burst>> {
        if !self.receiver.uses_conjugate_combiner() {
            return Ok(None);
        }
        let noise = opening.noise.iter().sum::<f32>() / opening.noise.len() as f32;
        opening.share_energy = opening.training.as_ref().map(|training| {
            let count = opening.known.symbol_count();
            let channel = opening.known.mean_of_first(count);
            share_energy(training, &channel, signal_energy(&channel, noise / count as f32), noise)
        });
        Ok(Some(Burst { format: opening.format(), senders: opening.census.heard, noise }))
    }

    fn block(&mut self, burst: &mut Burst, block: &mut Block) {
        // Channels do not harden on a small array: there, this is only ever a last resort.
        let hopeless = block.grid.antennas() < 4 * burst.senders;
        if block.decision.is_some() && (hopeless || block.is_settled(&burst.format)) {
            return;
        }
        block.combined = Some(combine(&block.grid, &block.channel, block.channel_energy, burst.noise));
    }
}

/// Applies `weights`* to a block's data symbols. `gain` is their product with h̄; dividing by it
/// rather than by M makes the result independent of the radio's gain.
pub fn combine(grid: &Grid, weights: &[Row], gain: Lanes, antenna_noise: f32) -> Combined {
    let length = (grid.symbol_count() - 1) as f32;
    let scale = (gain.at_least(1e-18) * length.sqrt()).recip();
    let shares = grid.symbols().skip(1).map(|symbol| correlate(symbol, weights) * scale).collect();
    Combined { shares, noise: energy(weights) * scale * scale * antenna_noise }
}

/// The devices' training sequences are uncorrelated, so the power of their combined signal is the
/// sum of the squares of their shares. That shows unequal shares even when the data cannot.
pub fn share_energy(training: &Grid, weights: &[Row], gain: Lanes, antenna_noise: f32) -> f32 {
    let combined: Vec<Row> = training.symbols().map(|symbol| correlate(symbol, weights)).collect();
    let power = energy(&combined) * (combined.len() as f32).recip() - energy(weights) * antenna_noise;
    (power / gain / gain).mean()
}
