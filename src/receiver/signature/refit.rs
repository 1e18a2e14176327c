//! The loop that fits the channels to known or decided symbols, in the training and in a block alike.

use super::estimation::{Estimator, Prior};
use super::model::Signature;
use super::spans::coherent_symbols;
use crate::dsp::{Grid, Row, Table};
use crate::receiver::noise::interference::Interference;

/// A hundred devices on 16 antennas take six.
const MAX_SWEEPS: usize = 10;
/// Refitting stops once a sweep changes the residual by less than this share. The next would gain a tenth of that.
const MIN_PROGRESS: f32 = 0.05;
/// The same where channels move. An error that hardly shows here grows as they are predicted.
const MIN_MOVING_PROGRESS: f32 = 0.01;

/// y − Σₖ hₖ xₖ, on antennas that are scaled to unit noise.
pub struct Residual {
    pub grid: Grid,
    /// For each device that has been taken out.
    pub devices: Vec<Cancelled>,
}

pub struct Cancelled {
    /// Its xₖ, turned by its phases.
    pub sent: Vec<Row>,
    /// Its energy in all symbols after whitening, over its SNR. A sweep measures it.
    pub exposure: f32,
}

impl Residual {
    pub fn of(grid: Grid) -> Self {
        Self {
            grid,
            devices: Vec::new(),
        }
    }

    pub fn cancel(&mut self, signature: &Signature, sent: Vec<Row>) {
        signature.channel.add_to(&mut self.grid, -1.0, &sent);
        self.devices.push(Cancelled {
            sent,
            exposure: 0.0,
        });
    }

    /// Undoes [`Self::cancel`].
    pub fn restore(&mut self, device: usize, signature: &Signature) {
        signature
            .channel
            .add_to(&mut self.grid, 1.0, &self.devices.remove(device).sent);
    }

    /// Its power, once whitened.
    pub fn level(&self, noise: &Interference) -> f32 {
        let mut along = Table::default();
        noise.project(self.grid.rows(), self.grid.antennas(), &mut along);
        noise.level(&self.grid, &along)
    }

    /// One Gauss–Seidel sweep over the devices' phases and channels, which may have so many `terms` in time.
    /// There are no `priors` in the training. It gives the level before the sweep, or 1 if that was lower.
    pub fn sweep(
        &mut self,
        signatures: &mut [Signature],
        priors: &[Prior],
        noise: &Interference,
        terms: usize,
    ) -> f32 {
        let mut estimator = Estimator::new(&self.grid, noise, terms);
        let unknown = Prior::default();
        let mut errors = Vec::new();
        for (index, (signature, device)) in signatures.iter_mut().zip(&mut self.devices).enumerate()
        {
            let prior = priors.get(index);
            let mut gains = estimator.gains(&self.grid, signature, &device.sent);
            device.exposure = gains.energy() / signature.snr();
            // A fit would take the silence of a known device for a fade.
            if prior.is_some() && gains.has_stopped(estimator.level) {
                continue;
            }
            // A new device's CFO is not known yet.
            errors.clear();
            gains.take_phase_errors(if prior.is_some() { 1 } else { 2 }, &mut errors);
            estimator.refit(
                &mut self.grid,
                signature,
                &mut device.sent,
                &errors,
                prior.unwrap_or(&unknown),
            );
        }
        estimator.level
    }

    /// Sweeps for as long as that helps. After each sweep, `review` is told the level, and may estimate the noise anew
    /// or drop devices.
    ///
    /// A wrong sequence can hold a little of the real devices' power, and gives it back only over
    /// several sweeps. So the weakest has to stop fading too.
    pub fn settle(
        &mut self,
        signatures: &mut Vec<Signature>,
        priors: &[Prior],
        noise: &mut Interference,
        terms: usize,
        mut review: impl FnMut(&mut Self, &mut Vec<Signature>, &mut Interference, f32),
    ) {
        for _ in 0..MAX_SWEEPS {
            let last_weakest = min_snr(signatures);
            let last_level = self.sweep(signatures, priors, noise, terms);
            let level = self.level(noise);
            review(self, signatures, noise, level);
            let is_fading = (min_snr(signatures) / last_weakest - 1.0).abs() > MIN_PROGRESS;
            let is_improving = if coherent_symbols(signatures) >= self.grid.symbol_count() {
                level > 1.0 + MIN_PROGRESS && level < (1.0 - MIN_PROGRESS) * last_level
            } else {
                level < (1.0 - MIN_MOVING_PROGRESS) * last_level
            };
            if !is_fading && !is_improving {
                break;
            }
        }
    }
}

pub fn min_snr(signatures: &[Signature]) -> f32 {
    signatures
        .iter()
        .map(Signature::snr)
        .fold(f32::MAX, f32::min)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::CARRIERS;
    use crate::dsp::kernels::energy;
    use crate::dsp::random::seeded;
    use crate::receiver::signature::estimation::difference;
    use crate::receiver::signature::model::tests::{flat, unit_noise};
    use crate::waveform::training::Sequence;

    #[test]
    fn six_channels_settle_at_the_error_that_they_state() {
        let mut rng = seeded(&[95]);
        let mut residual = Residual::of(unit_noise(16, 24, &mut rng));
        let truths =
            Vec::from_iter((0..6).map(|_| Signature::new(flat(16, 3.0, &mut rng), 0.0, 24)));
        let mut signatures = Vec::new();
        for truth in &truths {
            let sent = Sequence::draw(&mut rng).symbols(24);
            truth.channel.add_to(&mut residual.grid, 1.0, &sent);
            let mut guess = truth.clone();
            guess.channel.0[0]
                .iter_mut()
                .for_each(|row| *row = *row * 0.5);
            residual.cancel(&guess, sent);
            signatures.push(guess);
        }
        residual.settle(
            &mut signatures,
            &[],
            &mut Interference::default(),
            1,
            |_, _, _, _| {},
        );
        assert!((residual.grid.mean_power() - 1.0).abs() < 0.03);
        for (found, truth) in signatures.iter().zip(&truths) {
            // Least squares leaves 1/T for each term and antenna. The phase is shared with the oscillator's.
            let bound = found.freedoms() as f32 / 24.0;
            let mut turned = truth.channel.clone();
            crate::dsp::kernels::turn(
                &mut turned.0[0],
                std::iter::repeat(num_complex::Complex32::cis(-found.phases[12])),
            );
            let error = energy(difference(&found.channel, &turned).mean()).sum();
            assert!(
                (found.error_energy / bound - 1.0).abs() < 0.2 && error < 3.0 * bound,
                "{error} {bound}"
            );
            assert!(
                (found.snr() / 9.0 - 1.0).abs() < 0.02 && found.smoother.terms() < CARRIERS / 8
            );
        }
    }
}
