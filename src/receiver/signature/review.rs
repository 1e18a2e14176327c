//! What a block's decisions leave unexplained: interference, and changes in the devices.

use num_complex::Complex32;

use super::assignment::{Assignment, Problem};
use super::disturbance::{self, Null, scale_symbols};
use super::model::{Signature, SymbolGains, add_device, add_projection, turned};
use crate::dsp::kernels::energy;
use crate::dsp::{Grid, Row};
use crate::phy::tones::Tone;
use crate::scheme::codebook::Codebook;

/// A symbol whose weight falls below this share of what it was shows interference that was not yet known.
const NEW_HIT_WEIGHT: f32 = 0.7;
/// A null costs an antenna, so it has to bring the residual below this share.
const NULLED_SHARE: f32 = 0.5;
/// A channel moves at least this far towards each block's estimate, so that it follows slow fading.
const LEAST_TRACKING_GAIN: f32 = 0.3;
/// That holds for a block of the default length. A shorter one says less.
const FULL_BLOCK_ENERGY: f32 = 26.0;

/// One go at a block.
pub struct Attempt {
    /// From 1.
    pub number: usize,
    /// Times the weights, and less the tones.
    pub grid: Grid,
    pub signatures: Vec<Signature>,
    pub weights: Vec<f32>,
    pub tones: Vec<Tone>,
    pub has_null: bool,
}

impl Attempt {
    pub fn first(grid: Grid, signatures: Vec<Signature>, weights: Vec<f32>) -> Self {
        Self {
            number: 1,
            grid,
            signatures,
            weights,
            tones: Vec::new(),
            has_null: false,
        }
    }

    /// The first is quick, since a review may change what there is to decode.
    pub fn is_thorough(&self) -> bool {
        self.number > 1
    }

    pub fn problem<'a>(&'a self, codebook: &'a Codebook) -> Problem<'a> {
        Problem::new(codebook, &self.grid, &self.signatures, &self.weights)
    }
}

pub struct Review {
    pub weights: Vec<f32>,
    pub tones: Vec<Tone>,
    /// Times the weights and less the tones: the block, and its residual.
    pub cleaned: Grid,
    residual: Grid,
    /// Per device, the pilot and its codewords, times the weights.
    sent: Vec<Vec<Row>>,
}

impl Review {
    /// `assignment` was made with `signatures`, under `old_weights`.
    pub fn new(
        received: &Grid,
        signatures: &[Signature],
        old_weights: &[f32],
        assignment: &Assignment,
        signs: &[f32],
    ) -> Self {
        let undo: Vec<_> = old_weights
            .iter()
            .map(|weight| weight.recip().into())
            .collect();
        let unweighted = |(signature, data): (&Signature, &Vec<Row>)| {
            let pilot = Row::splat(signature.drift(old_weights)[0]);
            turned(&[&[pilot], &data[..]].concat(), &undo)
        };
        let mut sent: Vec<Vec<Row>> = signatures
            .iter()
            .zip(&assignment.sent)
            .map(unweighted)
            .collect();
        let mut residual = received.clone();
        for (signature, sent) in signatures.iter().zip(&sent) {
            add_device(&mut residual, -1.0, sent, &signature.channel);
        }
        let powers = disturbance::symbol_powers(&residual);
        let quiet = disturbance::quiet_power(&powers).max(1.0);
        let weights = disturbance::symbol_weights(&powers, quiet, residual.antennas());
        let mut cleaned = received.clone();
        [&mut residual, &mut cleaned]
            .into_iter()
            .for_each(|grid| scale_symbols(grid, weights.iter().copied()));
        if weights.iter().any(|&weight| weight != 1.0) {
            let factors: Vec<_> = weights.iter().map(|&weight| weight.into()).collect();
            sent.iter_mut()
                .for_each(|sent| *sent = turned(sent, &factors));
        }
        let with_tones = residual.clone();
        let tones = disturbance::remove_tones(
            &mut residual,
            &signs
                .iter()
                .zip(&weights)
                .map(|(sign, weight)| sign * weight)
                .collect::<Vec<_>>(),
        );
        for ((cleaned, before), after) in cleaned
            .symbols_mut()
            .flatten()
            .zip(with_tones.rows())
            .zip(residual.rows())
            .filter(|_| !tones.is_empty())
        {
            *cleaned += *after - *before;
        }
        Self {
            weights,
            tones,
            cleaned,
            residual,
            sent,
        }
    }

    /// Whether it shows interference that `attempt` did not allow for.
    pub fn has_news_for(&self, attempt: &Attempt) -> bool {
        self.tones.len() > attempt.tones.len()
            || self
                .weights
                .iter()
                .zip(&attempt.weights)
                .any(|(new, old)| *new < NEW_HIT_WEIGHT * old)
    }

    pub fn residual_power(&self) -> f32 {
        energy(self.residual.after_first()).mean() / self.residual.after_first().len() as f32
    }

    /// For an interferer that lasts too long to be weighted down in time, if nothing else is amiss.
    pub fn null(&self) -> Option<Null> {
        let mut residual = self.residual.clone();
        scale_symbols(
            &mut residual,
            self.weights.iter().map(|weight| weight.recip()),
        );
        let null = Null::strongest(&residual)?;
        residual.symbols_mut().for_each(|symbol| null.apply(symbol));
        (disturbance::lane_powers(&residual).mean() < NULLED_SHARE * self.residual_power())
            .then_some(null)
    }

    pub fn gone_devices(&self, signatures: &[Signature]) -> Vec<usize> {
        let noise = self.residual_power().max(1.0);
        let is_gone = |&device: &usize| {
            let (sent, channel) = (&self.sent[device], &signatures[device].channel);
            SymbolGains::measure(&self.residual, sent, channel).has_stopped(noise)
        };
        (0..signatures.len()).filter(is_gone).collect()
    }

    /// Moves each signature towards its estimate from this block.
    pub fn refit(&mut self, signatures: &mut [Signature]) {
        let noise = self.residual_power().max(1.0);
        for (signature, sent) in signatures.iter_mut().zip(&mut self.sent) {
            let errors = signature.follow(&SymbolGains::measure(
                &self.residual,
                sent,
                &signature.channel,
            ));
            let before = std::mem::replace(
                sent,
                turned(
                    sent,
                    &errors
                        .iter()
                        .map(|&error| Complex32::cis(error))
                        .collect::<Vec<_>>(),
                ),
            );
            let change: Vec<Row> = before
                .iter()
                .zip(&*sent)
                .map(|(&before, &after)| before - after)
                .collect();
            add_device(&mut self.residual, 1.0, &change, &signature.channel);

            let mut raw = signature.channel.clone();
            let sent_energy = add_projection(&mut raw, &self.residual, sent);
            let mut news = signature.smoothed(raw);
            news.iter_mut()
                .zip(&signature.channel)
                .for_each(|(fresh, &held)| *fresh -= held);
            // Average over blocks while the news is no more than noise; follow at once when it is.
            let chance = noise * (signature.smoother.terms() * news.len()) as f32 / sent_energy;
            let gain = (1.0 - chance / energy(&news).sum())
                .max(LEAST_TRACKING_GAIN * (sent_energy / FULL_BLOCK_ENERGY).min(1.0));
            news.iter_mut().for_each(|row| *row = *row * gain);
            add_device(&mut self.residual, -1.0, sent, &news);
            signature
                .channel
                .iter_mut()
                .zip(news)
                .for_each(|(held, news)| *held += news);
        }
    }
}
