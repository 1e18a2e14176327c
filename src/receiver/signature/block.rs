//! One block as the tracker works on it, and whether its channels went on as predicted.

use num_complex::Complex32;

use super::assignment::Assignment;
use super::continuity::{energy_of_silence, has_jumped};
use super::detection::Detection;
use super::estimation::Prior;
use super::model::{Signature, Trajectory};
use super::refit::{Residual, min_snr};
use crate::dsp::kernels::energy;
use crate::dsp::{Grid, Lanes, Row, median};
use crate::receiver::demodulation::symbols::BlockContext;
use crate::receiver::noise::interference::Interference;
use crate::receiver::noise::levels::TX_DISTORTION;
use crate::receiver::noise::steady::Steady;
use crate::receiver::trust::verdict::Misfit;

/// One block in progress.
pub struct Block<'a> {
    pub context: &'a BlockContext,
    pub raw: &'a Grid,
    /// What scales each antenna to unit noise.
    pub gains: &'a [f32],
    pub steady: &'a Steady,
    pub noise: &'a mut Interference,
    /// Each channel as it was predicted. Empty until the first refit.
    pub priors: Vec<Prior>,
    /// Whether a device seemed silent before any refit.
    pub may_have_stopped: bool,
}

/// How the channels in a block break with those before it.
pub enum Discontinuity {
    /// These devices fell silent, and the others went on.
    Dropout(Vec<usize>),
    /// The channels of so many devices can no longer be followed.
    LossOfLock { devices: usize, cause: Misfit },
}

impl Block<'_> {
    /// What the pilots and the decided codewords leave of it.
    pub fn residual(&self, signatures: &[Signature], assignment: &Assignment) -> Residual {
        let mut residual = Residual::of(self.raw.scaled(self.gains));
        for (signature, data) in signatures.iter().zip(assignment.sent.lines()) {
            let pilot = Row::splat(Complex32::cis(signature.phases[0]));
            residual.cancel(signature, [&[pilot], data].concat());
        }
        residual
    }

    /// To be called before the channels are refitted.
    pub fn note_predictions(&mut self, signatures: &[Signature]) {
        if self.priors.is_empty() {
            self.priors = signatures.iter().map(Prior::predicted).collect();
        }
    }

    /// 1 in each slot whose own noise, outside the beams, may be what a wrong codeword of the weakest device leaves.
    ///
    /// Where devices can stand in for each other, wrong codewords can fit a part of a tone. What they leave
    /// is then taken for that slot's noise in a refit, and under that noise they look right.
    pub fn slots_that_may_hide_an_error(&self, signatures: &[Signature]) -> Lanes {
        if self.noise.is_white() || self.priors.is_empty() {
            return Lanes::ZERO;
        }
        let weights = &self.noise.weights[0];
        let powers = Lanes::total(weights.iter().copied()).recip() * weights.len() as f32;
        // The more devices share a real dimension, the less a wrong codeword leaves. This fits 10 on 2 and on 4 antennas.
        let share = (2 * self.raw.antennas() - 1) as f32 / signatures.len() as f32;
        let most = median(&powers.0) + share * min_snr(signatures);
        powers.map(|power| f32::from(power > most))
    }

    /// By how much a channel's paths turn against each other over the block.
    fn doppler_radians(&self, channel: &Trajectory) -> f32 {
        channel.doppler_spread() * self.raw.symbol_count() as f32
    }

    /// Whether most channels change over the block by more than a transmitter's distortion.
    pub fn is_moving(&self, signatures: &[Signature]) -> bool {
        if signatures.iter().all(|own| own.channel.is_at_rest()) {
            return false;
        }
        let radians = signatures
            .iter()
            .map(|own| self.doppler_radians(&own.channel));
        median(&Vec::from_iter(radians)).powi(2) > TX_DISTORTION
    }

    pub fn discontinuity(
        &self,
        signatures: &[Signature],
        detection: &Detection,
        is_moving: bool,
    ) -> Option<Discontinuity> {
        let all = signatures.len();
        let lost = |devices: usize, cause: Misfit| {
            (devices > 0).then_some(Discontinuity::LossOfLock { devices, cause })
        };
        let stopped = self.stopped_devices(signatures, detection);
        let broken = all.min(stopped.len() + self.jumped_devices(signatures));
        if is_moving && detection.is_hopeless() {
            // Channels that move are followed by the decisions alone, so they are lost when those are.
            lost(all, Misfit::Movement)
        } else if is_moving {
            // A moving device that seems to have stopped may only have been lost.
            lost(broken, Misfit::Movement)
        } else if (1..all.max(2)).contains(&stopped.len()) {
            // Devices do not all stop at once: where several all seem to, it counts as a jump.
            Some(Discontinuity::Dropout(stopped))
        } else {
            lost(broken, Misfit::Jump)
        }
    }

    fn stopped_devices(&self, signatures: &[Signature], detection: &Detection) -> Vec<usize> {
        let noise = detection.level.max(1.0);
        let refitted_away =
            self.silent_before_the_refit(signatures, &detection.slots.answer.assignment);
        let has_stopped = |device: &usize| {
            detection.fit().gains[*device].has_stopped(noise) || refitted_away.contains(device)
        };
        Vec::from_iter((0..signatures.len()).filter(has_stopped))
    }

    /// The devices whose silence explains most of what the refit did. A channel that has only turned away from
    /// its prediction leaves twice its energy, so silence explains at most half of that.
    fn silent_before_the_refit(
        &self,
        signatures: &[Signature],
        assignment: &Assignment,
    ) -> Vec<usize> {
        if self.priors.is_empty() || !self.may_have_stopped {
            return Vec::new();
        }
        let mut predicted = signatures.to_vec();
        for (signature, prior) in predicted.iter_mut().zip(&self.priors) {
            signature.channel = prior.channel.clone();
        }
        let residual = self.residual(&predicted, assignment);
        let silence = |device: usize| {
            energy_of_silence(
                &predicted[device],
                &residual.devices[device].sent,
                &residual.grid,
            )
            .map(|energy| (device, energy))
        };
        let (devices, energies): (Vec<usize>, Vec<f32>) =
            (0..signatures.len()).filter_map(silence).unzip();
        let gain_of_refit = || {
            let left = self.residual(signatures, assignment).grid;
            energy(residual.grid.rows()).sum() - energy(left.rows()).sum()
        };
        if devices.is_empty() || energies.iter().sum::<f32>() < gain_of_refit() / 2.0 {
            return Vec::new();
        }
        devices
    }

    /// How many channels are further from their predictions than the fastest one's movement explains.
    fn jumped_devices(&self, signatures: &[Signature]) -> usize {
        let predicted = self.priors.iter().map(|prior| &prior.channel);
        let max_radians = predicted
            .chain(signatures.iter().map(|own| &own.channel))
            .map(|channel| self.doppler_radians(channel))
            .fold(0.0, f32::max);
        let pairs = signatures.iter().zip(&self.priors);
        pairs
            .filter(|(own, prior)| has_jumped(own, prior, self.noise, max_radians))
            .count()
    }
}
