//! Finds the devices in the training, by successive cancellation.
//!
//! Each pass takes candidates from the whitened residual, and refits all channels found so far. Strong
//! devices come out first, and uncover the weak ones. When few more are found, the residual gives the noise anew.
//! That may take a weak device for an interferer, but whitening leaves it as strong as the noise, so it is still found.

use super::candidates::{Candidate, CfoRange, candidates};
use super::continuity::has_the_headers_channel;
use super::membership::holds_a_device;
use super::model::{MAX_TERMS, Signature, distortion, max_residual};
use super::refit::Residual;
use super::successive::sort_for_cancelling;
use crate::dsp::hermitian::{Hermitian, covariance, eigenvalues_above, noise_ceiling};
use crate::dsp::kernels::{energy, scale_antennas, turn};
use crate::dsp::{CARRIERS, Grid, Lanes};
use crate::receiver::MAX_SWEEPS;
use crate::receiver::demodulation::symbols::Opening;
use crate::receiver::noise::decomposition::estimate;
use crate::receiver::noise::interference::Interference;
use crate::receiver::noise::levels::{MAX_SNR, NOISE_MARGIN};
use crate::receiver::noise::prefix::PrefixNoise;
use crate::receiver::noise::steady::Steady;
use crate::receiver::trust::verdict::{Membership, Misfit};

/// Of the search. A hundred devices on 16 antennas take six.
const MAX_PASSES: usize = 10;

/// What the training shows.
pub struct Training {
    /// In the order in which they are cancelled.
    pub signatures: Vec<Signature>,

    /// The factor 1/σ that scales each antenna to unit noise.
    pub gains: Vec<f32>,
    pub noise: Interference,
    /// The part of that which goes on through the frame.
    pub steady: Steady,
    pub misfit: Option<Misfit>,
    pub membership: Membership,
}

/// `None` if there is no training, or no device in it.
pub fn search(opening: &Opening, max_devices: usize) -> Option<Training> {
    let training = &opening.training.as_ref()?.raw;
    let gains = opening
        .noise
        .iter()
        .map(|noise| noise.sqrt().recip())
        .collect();
    let prefix = &opening.symptoms.prefix;
    let mut training =
        Search::run(training, gains, prefix, max_devices).conclude(prefix, max_devices)?;
    if opening.has_header
        && !has_the_headers_channel(&opening.known.raw, &training.gains, &training.signatures)
    {
        training.misfit = Some(Misfit::Jump);
    }
    Some(training)
}

struct Search {
    /// The training less every device found.
    residual: Residual,
    gains: Vec<f32>,
    noise: Interference,
    found: Vec<Signature>,
    /// `None` until `noise` has been estimated from a residual without the latest devices.
    leftover: Option<Leftover>,
}

/// What the residual holds, once its noise has been estimated.
#[derive(Clone, Copy, PartialEq)]
enum Leftover {
    /// Something of low rank in time, as a device is.
    Structure,
    /// Noise that is not white.
    Interference,
    WhiteNoise,
}

impl Search {
    fn run(training: &Grid, gains: Vec<f32>, prefix: &PrefixNoise, max_devices: usize) -> Self {
        let symbols = training.symbol_count();
        let mut search = Self {
            residual: Residual::of(training.scaled(&gains)),
            noise: Interference::from_prefix(prefix, &gains, symbols),
            gains,
            found: Vec::new(),
            leftover: None,
        };
        let mut cfo_range = CfoRange::Common;
        let mut matrix = search.covariance();
        for _ in 0..MAX_PASSES {
            let missing = max_devices.saturating_sub(search.found.len());
            let added = search.add_candidates(matrix, missing, max_devices.max(symbols), cfo_range);
            if added > 0 {
                search.leftover = None;
            }
            if added < missing {
                matrix = search.covariance();
                // While a pass finds most of those missing, the residual is mostly devices and not noise.
                if 2 * added > missing {
                    continue;
                }
                // What is left may be a device at another CFO, which is looked for before it is taken for noise.
                if cfo_range == CfoRange::Common && search.has_structure(&matrix) {
                    cfo_range = CfoRange::Full;
                    continue;
                }
            }
            // A fresh estimate of the noise has uncovered no device, so another would not.
            if search.leftover.is_some() {
                break;
            }
            search.estimate_noise();
            matrix = search.covariance();
            let leftover = search.classify(&matrix);
            search.leftover = Some(leftover);
            match leftover {
                Leftover::Structure => cfo_range = CfoRange::Full,
                _ if search.found.len() >= max_devices => break,
                Leftover::Interference => cfo_range = CfoRange::Full,
                Leftover::WhiteNoise if added == 0 => break,
                Leftover::WhiteNoise => {}
            }
        }
        if search.leftover.is_none() {
            search.estimate_noise();
            search.leftover = Some(search.classify(&search.covariance()));
        }
        search
    }

    fn classify(&self, covariance: &Hermitian) -> Leftover {
        if self.has_structure(covariance) {
            Leftover::Structure
        } else if self.noise.is_white() {
            Leftover::WhiteNoise
        } else {
            Leftover::Interference
        }
    }

    /// Gives the number of devices added. `room` bounds the total.
    fn add_candidates(
        &mut self,
        covariance: Hermitian,
        missing: usize,
        room: usize,
        cfo_range: CfoRange,
    ) -> usize {
        let known = self.found.len();
        let is_known = |sequence| self.found.iter().any(|found| found.sequence == sequence);
        let whitened = self.noise.whiten(&self.residual.grid);
        let fresh = candidates(
            &whitened,
            covariance,
            &self.symbol_amplitudes(),
            is_known,
            missing,
            cfo_range,
        );
        if !fresh.is_empty() {
            fresh
                .into_iter()
                .take(room - known)
                .for_each(|candidate| self.add(candidate));
            self.settle(1);
        }
        self.found.len().saturating_sub(known)
    }

    /// The T × T sample covariance of the whitened residual along time.
    fn covariance(&self) -> Hermitian {
        covariance(
            &self
                .noise
                .whiten(&self.residual.grid)
                .symbols()
                .collect::<Vec<_>>(),
        )
    }

    /// What whitening leaves of a device in each symbol, on average over directions and subcarriers.
    fn symbol_amplitudes(&self) -> Vec<f32> {
        let antennas = self.gains.len();
        let mut amplitudes =
            vec![f32::from(self.noise.is_white()); self.residual.grid.symbol_count()];
        for (weights, count) in self
            .noise
            .weights
            .lines()
            .zip(self.noise.dimensions(antennas))
        {
            for (amplitude, weight) in amplitudes.iter_mut().zip(weights) {
                *amplitude += weight.map(f32::sqrt).mean() * count as f32 / antennas as f32;
            }
        }
        amplitudes
    }

    /// Whether an eigenvalue stands above those of noise. A device of any sequence, CFO or format has rank one in time.
    fn has_structure(&self, covariance: &Hermitian) -> bool {
        let symbols = covariance.nrows();
        let level = (covariance.trace().re as f32 / symbols as f32).max(1.0);
        let noise = NOISE_MARGIN * noise_ceiling(symbols, self.gains.len() * CARRIERS) * level;
        let threshold = noise + distortion(&self.found) * symbols as f32;
        eigenvalues_above(covariance, threshold.into()) > 0
    }

    fn add(&mut self, candidate: Candidate) {
        let symbols = self.residual.grid.symbol_count();
        let signature = Signature {
            sequence: candidate.sequence,
            ..Signature::new(candidate.channel, candidate.radians_per_symbol, symbols)
        };
        let mut sent = candidate.sequence.symbols(symbols);
        turn(&mut sent, signature.phasors());
        self.residual.cancel(&signature, sent);
        self.found.push(signature);
    }

    /// Refits every device, with up to so many `terms` in time.
    fn settle(&mut self, terms: usize) {
        let review =
            |residual: &mut _, found: &mut _, _: &mut _, level| prune(residual, found, level);
        self.residual
            .settle(&mut self.found, &[], &mut self.noise, terms, review);
    }

    /// Alternates between the noise covariance, from the residual, and the channels under that noise.
    fn estimate_noise(&mut self) {
        for _ in 0..MAX_SWEEPS {
            self.noise = self.residual_noise();
            let before = self.residual.grid.mean_power();
            if !self.noise.is_white() || before > NOISE_MARGIN.sqrt() {
                self.found
                    .iter_mut()
                    .for_each(|found| found.max_frequency_terms = CARRIERS);
                self.settle(MAX_TERMS);
                self.noise = self.residual_noise();
            }
            let has_settled = self.residual.grid.mean_power() > before / NOISE_MARGIN;
            let powers = self.antenna_powers();
            self.rescale(&powers);
            let is_level = powers
                .iter()
                .all(|power| power.max(power.recip()) < NOISE_MARGIN);
            if is_level && (has_settled || self.noise.is_white()) {
                return;
            }
        }
        if !self.noise.is_white() {
            self.noise = self.residual_noise();
        }
    }

    /// More than `MAX_SNR` below the signal, the residual is rounding error, and is taken as white.
    fn residual_noise(&self) -> Interference {
        let signal: f32 = self.found.iter().map(Signature::snr).sum();
        if self.residual.grid.mean_power() < signal / MAX_SNR {
            return Interference::default();
        }
        estimate(&self.residual.grid)
    }

    /// Each antenna's noise, against the unit that was assumed. The likelihood is highest where
    /// diag(R⁻¹ r rᴴ R⁻¹) = diag(R⁻¹), and this is their ratio.
    fn antenna_powers(&self) -> Vec<f32> {
        let weighted = self.noise.weigh(&self.residual.grid);
        let symbols = weighted.symbol_count();
        let total = |weights: &[Lanes]| Lanes::total(weights.iter().copied());
        let rest = self
            .noise
            .weights
            .lines()
            .next()
            .map_or(Lanes::splat(symbols as f32), total);
        // A least-squares fit absorbs this share of the noise: parameters over samples. At most half is made up for.
        let fitted = |own: &Signature| own.smoother.terms() * own.channel.0.len();
        let fitted =
            self.found.iter().map(fitted).sum::<usize>() as f32 / (symbols * CARRIERS) as f32;
        let power = |antenna: usize| {
            let seen: f32 = weighted
                .symbols()
                .map(|symbol| energy(&symbol[antenna..=antenna]).sum())
                .sum();
            let beams = self
                .noise
                .beams()
                .map(|(steering, weights)| steering[antenna].power() * (total(weights) - rest));
            let power = seen / (rest + Lanes::total(beams)).sum() / (1.0 - fitted).max(0.5);
            let channels = self.found.iter().map(|own| own.channel.mean()[antenna]);
            let signal: f32 = channels.map(|channel| channel.power().mean()).sum();
            let power = power.max(signal / MAX_SNR);
            if power.is_normal() && power > 0.0 {
                power
            } else {
                1.0
            }
        };
        (0..self.gains.len()).map(power).collect()
    }

    /// Scales the residual, the channels and the gains, so that this `noise` on each antenna becomes 1.
    fn rescale(&mut self, noise: &[f32]) {
        let factors: Vec<f32> = noise.iter().map(|noise| noise.sqrt().recip()).collect();
        scale_antennas(self.residual.grid.rows_mut(), &factors);
        self.noise.rescale(&factors);
        for term in self.found.iter_mut().flat_map(|found| &mut found.channel.0) {
            scale_antennas(term, &factors);
        }
        self.gains
            .iter_mut()
            .zip(factors)
            .for_each(|(gain, factor)| *gain *= factor);
    }

    fn conclude(self, prefix: &PrefixNoise, max_devices: usize) -> Option<Training> {
        let is_explained = self.residual.level(&self.noise) <= max_residual(&self.found);
        let mut signatures = self.found;
        for signature in &mut signatures {
            // The delay spread stays as it is during a frame. More terms would only let a channel bend to wrong decisions.
            signature.max_frequency_terms = signature.smoother.terms() + 1;
            // The CFO over the last third, since an oscillator may be pulled at the start of a frame.
            let last = signature.phases.len() - 1;
            let span = signature.phases.len() / 3;
            signature.radians_per_symbol =
                (signature.phases[last] - signature.phases[last - span]) / span as f32;
        }
        let membership = match signatures.len() {
            0 => return None,
            heard if heard >= max_devices => Membership::Counted,
            _ if self.leftover == Some(Leftover::Structure) || !is_explained => {
                Membership::UnknownDevice
            }
            _ if holds_a_device(&self.noise, prefix, &self.gains, &signatures) => {
                Membership::UnknownDevice
            }
            _ => Membership::Counted,
        };
        sort_for_cancelling(&mut signatures);
        Some(Training {
            signatures,
            steady: Steady::learn(&self.noise, prefix, &self.gains),
            gains: self.gains,
            noise: self.noise,
            misfit: None,
            membership,
        })
    }
}

/// Drops signatures that the best of a million wrong sequences could have fitted.
fn prune(residual: &mut Residual, found: &mut Vec<Signature>, level: f32) {
    let antennas = residual.grid.antennas() as f32;
    // What a sum of so many exponential variables exceeds once in 10⁹.
    let tail = |freedoms: f32| freedoms + 7.0 * freedoms.sqrt() + 20.0;
    for device in (0..found.len()).rev() {
        let terms = found[device].smoother.terms() as f32;
        // Unlike noise, what has not been whitened may add up coherently over the antennas.
        let chance = tail(terms * antennas) + (level - 1.0).max(0.0) * antennas * tail(terms);
        let is_real = residual.devices[device].exposure * found[device].snr() > chance;
        if !is_real {
            residual.restore(device, &found.remove(device));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{Random, seeded};
    use crate::receiver::signature::model::tests::{flat, unit_noise};
    use crate::waveform::training::Sequence;

    fn add(
        grid: &mut Grid,
        sequence: Sequence,
        amplitude: f32,
        radians_per_symbol: f32,
        rng: &mut Random,
    ) {
        let device = Signature::new(flat(4, amplitude, rng), radians_per_symbol, 24);
        let mut sent = sequence.symbols(24);
        turn(&mut sent, device.phasors());
        device.channel.add_to(grid, 1.0, &sent);
    }

    /// With the strongest device first.
    fn run(grid: &Grid) -> Training {
        let prefix = PrefixNoise::default();
        let mut training = Search::run(grid, vec![1.0; 4], &prefix, 5)
            .conclude(&prefix, 5)
            .unwrap();
        training
            .signatures
            .sort_by(|a, b| b.snr().total_cmp(&a.snr()));
        training
    }

    #[test]
    fn devices_far_apart_in_power_and_carrier_are_found_and_an_unknown_device_is_noticed() {
        let mut rng = seeded(&[45]);
        let mut grid = unit_noise(4, 24, &mut rng);
        let devices = [(10.0, 0.0), (4.0, 0.25), (1.0, -0.15)];
        for (amplitude, offset) in devices {
            add(
                &mut grid,
                Sequence::draw(&mut rng),
                amplitude,
                offset,
                &mut rng,
            );
        }
        let training = run(&grid);
        assert_eq!(
            (training.signatures.len(), training.membership),
            (3, Membership::Counted)
        );
        for (signature, (amplitude, offset)) in training.signatures.iter().zip(devices) {
            assert!((signature.snr().sqrt() / amplitude - 1.0).abs() < 0.1);
            assert!((signature.radians_per_symbol - offset).abs() < 0.01);
        }
        add(&mut grid, Sequence::draw(&mut rng), 4.0, 1.5, &mut rng);
        assert_eq!(run(&grid).membership, Membership::UnknownDevice);
    }

    #[test]
    fn a_device_40_db_below_another_that_drew_the_same_codeword_is_found() {
        let mut rng = seeded(&[69]);
        for codeword in 0..10 {
            let mut grid = unit_noise(4, 24, &mut rng);
            for (variant, amplitude) in [(3, 100.0), (40, 1.0)] {
                add(
                    &mut grid,
                    Sequence { codeword, variant },
                    amplitude,
                    0.0,
                    &mut rng,
                );
            }
            assert_eq!(run(&grid).signatures.len(), 2, "{codeword}");
        }
    }
}
