//! Finds the devices in the training, by successive cancellation.
//!
//! Each pass takes candidates from what is still unexplained, and refits all channels found so far.
//! Strong devices come out in the first pass, and uncover the weak ones and the interference.

use super::candidates::{Candidate, candidates, phases};
use super::disturbance::{self, Null, Whitener, lane_powers, scale_antennas, scale_symbols};
use super::model::{
    Signature, SymbolGains, add_device, add_projection, distortion, tolerable_residual, turned,
};
use crate::dsp::hermitian::{Hermitian, covariance, eigenvalues_above, noise_edge};
use crate::dsp::kernels::{add_scaled, energy};
use crate::dsp::smoother::Smoother;
use crate::dsp::{CARRIERS, Grid, Lanes, Row, median};
use crate::phy::header::symbol_signs;
use crate::phy::symbols::Opening;
use crate::phy::tones::Tone;
use crate::receiver::counts::Cause;
use crate::scheme::training::Sequence;

const MOST_PASSES: usize = 10;
const MOST_SWEEPS: usize = 10;
/// Codewords that are tried in a pass: two for each missing device, and these.
const SPARE_TRIES: usize = 8;
/// A residual below this, in units of the measured noise, is noise.
const NOISE_ALONE: f32 = 1.1;
/// Refitting stops once a sweep lowers the residual, and moves a faint signature, by less than this share.
const LEAST_PROGRESS: f32 = 0.1;
/// A signature below this share of the mean power is faint.
const FAINT: f32 = 0.05;
/// One that is 30 dB below the strongest is taken for that one's distortion.
const LEAST_POWER_SHARE: f32 = 1e-3;
/// An antenna whose residual is below this has had its noise overstated, as when a burst hit the header.
const OVERSTATED_NOISE: f32 = 0.75;
/// The largest eigenvalue of noise strays this far past the Marchenko–Pastur edge.
const EDGE_MARGIN: f64 = 1.3;
/// The search finds a device down to this SNR times 1/(T√M), as measured on simulated rounds.
const DETECTION_LIMIT: f32 = 3.0;
/// With fewer than K found, the limit has to be this far below the typical device, and a fade to it this unlikely.
const LEAST_HEADROOM: f32 = 10.0;
const MOST_FADE_CHANCE: f32 = 0.01;

/// What the training shows. The noise is 1 in it.
pub struct Training {
    /// Strongest first.
    pub signatures: Vec<Signature>,
    pub whitener: Whitener,
    /// Why there may be more devices.
    pub doubt: Option<Cause>,
    /// Each subcarrier's residual.
    pub lane_noise: Lanes,
    pub weights: Vec<f32>,
    pub tones: Vec<Tone>,
}

/// `None` if there is no training, or no device in it.
pub fn search(opening: &Opening, most_devices: usize) -> Option<Training> {
    let training = opening.training.as_ref()?;
    let signs: Vec<f32> = (0..training.symbol_count())
        .map(symbol_signs(&opening.arrival.header))
        .collect();
    let mut search = Search::run(
        training,
        Whitener::new(&opening.noise),
        &signs,
        most_devices,
    );
    // A steady interferer passes for noise, and a long burst leaves too few symbols. Both have a direction.
    if search.found.len() < most_devices
        && let Some(null) = Null::strongest(&search.unweighted_residual())
    {
        let mut whitener = search.whitener.clone();
        whitener.then_null(null);
        let mut second = Search::run(training, whitener, &signs, most_devices);
        // The null may as well have fallen on a device that was not recognised.
        second.holds_stranger |= search.holds_stranger;
        if second.found.len() > search.found.len() {
            search = second;
        }
    }
    search.conclude(most_devices)
}

struct Found {
    sequence: Sequence,
    symbols: Vec<Row>,
    signature: Signature,
}

impl Found {
    fn sent(&self, weights: &[f32]) -> Vec<Row> {
        turned(&self.symbols, &self.signature.drift(weights))
    }
}

struct Search {
    /// The training less every device and tone found, times the weights.
    residual: Grid,
    whitener: Whitener,
    weights: Vec<f32>,
    found: Vec<Found>,
    tones: Vec<Tone>,
    /// Whether the residual holds something that keeps its shape from symbol to symbol, as a device does.
    holds_stranger: bool,
}

impl Search {
    fn run(training: &Grid, whitener: Whitener, signs: &[f32], most_devices: usize) -> Self {
        let (residual, weights) = (whitener.apply(training), vec![1.0; signs.len()]);
        let mut search = Self {
            residual,
            whitener,
            weights,
            found: Vec::new(),
            tones: Vec::new(),
            holds_stranger: true,
        };
        search.reweigh();
        let (room, mut is_wide, mut matrix) =
            (most_devices.max(signs.len()), false, search.covariance());
        for _ in 0..MOST_PASSES {
            let (known, missing) = (
                search.found.len(),
                most_devices.saturating_sub(search.found.len()),
            );
            let is_known = |sequence| search.found.iter().any(|found| found.sequence == sequence);
            let fresh = candidates(
                &search.residual,
                matrix,
                &search.weights,
                is_known,
                (2 * missing + SPARE_TRIES, is_wide),
            );
            let has_news = !fresh.is_empty();
            fresh
                .into_iter()
                .take(room - known)
                .for_each(|candidate| search.add(candidate));
            if has_news {
                search.settle(signs);
            }
            matrix = search.covariance();
            search.holds_stranger = search.has_structure(&matrix);
            let (is_clean, added) = (
                !search.holds_stranger && search.is_explained(),
                search.found.len().saturating_sub(known),
            );
            if (is_clean && search.found.len() >= most_devices)
                || (added == 0 && (is_clean || is_wide))
            {
                break;
            }
            is_wide |= !is_clean && 2 * added <= missing;
        }
        search
    }

    fn signatures(&self) -> impl Iterator<Item = &Signature> {
        self.found.iter().map(|found| &found.signature)
    }

    fn covariance(&self) -> Hermitian {
        covariance(&self.residual.symbols().collect::<Vec<_>>())
    }

    /// The residual's power in a symbol that has its full weight, on a subcarrier that has no tone.
    fn level(&self) -> f32 {
        let powers = disturbance::symbol_powers(&self.residual);
        let whole: Vec<f32> = powers
            .iter()
            .zip(&self.weights)
            .filter(|(_, weight)| **weight == 1.0)
            .map(|(power, _)| *power)
            .collect();
        let lanes = lane_powers(&self.residual);
        whole.iter().sum::<f32>() / whole.len().max(1) as f32
            * (median(&lanes.0) / lanes.mean().max(f32::MIN_POSITIVE)).min(1.0)
    }

    fn is_explained(&self) -> bool {
        self.level() <= tolerable_residual(self.signatures())
    }

    /// A device of any sequence, offset or format spans one dimension in time. Noise and bursts do not.
    fn has_structure(&self, covariance: &Hermitian) -> bool {
        let (symbols, observations) = (self.weights.len(), self.residual.antennas() * CARRIERS);
        let noise = EDGE_MARGIN * noise_edge(symbols, observations) * f64::from(self.level());
        eigenvalues_above(
            covariance,
            noise + f64::from(distortion(self.signatures())) * symbols as f64,
        ) > 0
    }

    fn unweighted_residual(&self) -> Grid {
        let mut residual = self.residual.clone();
        scale_symbols(
            &mut residual,
            self.weights.iter().map(|weight| weight.recip()),
        );
        residual
    }

    fn reweigh(&mut self) {
        let powers: Vec<f32> = disturbance::symbol_powers(&self.residual)
            .iter()
            .zip(&self.weights)
            .map(|(power, weight)| power / (weight * weight))
            .collect();
        let weights = disturbance::symbol_weights(
            &powers,
            disturbance::quiet_power(&powers),
            self.residual.antennas(),
        );
        scale_symbols(
            &mut self.residual,
            weights
                .iter()
                .zip(&self.weights)
                .map(|(new, old)| new / old),
        );
        self.weights = weights;
    }

    /// Each antenna's residual power, against that of all.
    fn antenna_shares(&self) -> Vec<f32> {
        let mut powers = vec![0.0; self.residual.antennas()];
        for symbol in self.residual.symbols() {
            powers
                .iter_mut()
                .zip(symbol)
                .for_each(|(power, row)| *power += energy(std::slice::from_ref(row)).sum());
        }
        let mean = powers.iter().sum::<f32>() / powers.len() as f32;
        powers
            .iter()
            .map(|power| (power / mean).max(1e-6))
            .collect()
    }

    /// Declares each antenna's noise to be this.
    fn rescale(&mut self, noise: impl Iterator<Item = f32>) {
        let factors: Vec<f32> = noise
            .map(|noise| {
                if noise.is_normal() {
                    noise.max(1e-4).sqrt().recip()
                } else {
                    1.0
                }
            })
            .collect();
        self.residual
            .symbols_mut()
            .for_each(|symbol| scale_antennas(symbol, &factors));
        self.found
            .iter_mut()
            .for_each(|found| scale_antennas(&mut found.signature.channel, &factors));
        self.whitener.then_scale(&factors);
    }

    fn add(
        &mut self,
        Candidate {
            sequence,
            radians_per_symbol,
            mut channel,
            ..
        }: Candidate,
    ) {
        let (smoother, count) = (Smoother::least_squares(&channel), self.weights.len());
        smoother.apply(&mut channel);
        let signature = Signature {
            channel,
            smoother,
            phases: phases(count, radians_per_symbol).collect(),
            radians_per_symbol,
        };
        let found = Found {
            sequence,
            symbols: sequence.symbols(count),
            signature,
        };
        add_device(
            &mut self.residual,
            -1.0,
            &found.sent(&self.weights),
            &found.signature.channel,
        );
        self.found.push(found);
    }

    /// Refits each device's phases and channel in turn, given all the others.
    fn refit(&mut self) {
        for found in &mut self.found {
            let (sent, old) = (found.sent(&self.weights), found.signature.channel.clone());
            let mut raw = old.clone();
            add_projection(&mut raw, &self.residual, &sent);
            let gains = SymbolGains::measure(&self.residual, &sent, &old);
            let errors = gains.phase_errors(2);
            // Their mean is in the new channel already.
            let mean = errors
                .iter()
                .zip(&gains.precisions)
                .map(|(error, precision)| error * precision)
                .sum::<f32>()
                / gains.precisions.iter().sum::<f32>();
            found
                .signature
                .phases
                .iter_mut()
                .zip(errors)
                .for_each(|(phase, error)| *phase += error - mean);
            found.signature.channel = found.signature.smoothed(raw);
            for ((symbol, before), after) in self
                .residual
                .symbols_mut()
                .zip(&sent)
                .zip(found.sent(&self.weights))
            {
                add_scaled(symbol, before, &old);
                add_scaled(symbol, &(after * -1.0), &found.signature.channel);
            }
        }
    }

    /// Keeps refitting while more than noise is left and that still helps.
    ///
    /// A wrong sequence can hold a little of the real devices' power, and gives it back only over
    /// several sweeps. So a faint signature has to stop fading before it is believed.
    fn settle(&mut self, signs: &[f32]) {
        let (mut left, mut faintest, mut has_sought_tones) = (f32::INFINITY, f32::INFINITY, false);
        for _ in 0..MOST_SWEEPS {
            self.refit();
            self.reweigh();
            let (level, shares) = (self.level(), self.antenna_shares());
            if shares.iter().any(|share| share * level < OVERSTATED_NOISE) {
                self.rescale(shares.iter().map(|share| (share * level).min(1.0)));
                (left, faintest) = (f32::INFINITY, f32::INFINITY);
                continue;
            }
            self.prune(level);
            let snrs: Vec<f32> = self.signatures().map(Signature::snr).collect();
            let faintest_before = std::mem::replace(
                &mut faintest,
                snrs.iter().copied().fold(f32::INFINITY, f32::min),
            );
            let is_fading = faintest < FAINT * snrs.iter().sum::<f32>() / snrs.len() as f32
                && (faintest / faintest_before - 1.0).abs() > LEAST_PROGRESS;
            let left_before = std::mem::replace(&mut left, level);
            if is_fading || (left >= NOISE_ALONE && left <= (1.0 - LEAST_PROGRESS) * left_before) {
                continue;
            }
            if std::mem::replace(&mut has_sought_tones, true) || !self.remove_tones(signs) {
                break;
            }
        }
    }

    fn remove_tones(&mut self, signs: &[f32]) -> bool {
        let factors: Vec<f32> = signs
            .iter()
            .zip(&self.weights)
            .map(|(sign, weight)| sign * weight)
            .collect();
        let (tones, gain) = (
            disturbance::remove_tones(&mut self.residual, &factors),
            self.whitener.power_gain(),
        );
        self.tones.extend(tones.iter().map(|&tone| Tone {
            power: tone.power / gain,
            ..tone
        }));
        !tones.is_empty()
    }

    /// Drops signatures that the best of a million wrong sequences could have fitted.
    fn prune(&mut self, level: f32) {
        let antennas = self.residual.antennas() as f32;
        let entries = antennas
            * CARRIERS as f32
            * self
                .weights
                .iter()
                .map(|weight| weight * weight)
                .sum::<f32>();
        // What a sum of so many exponential variables exceeds once in 10⁹.
        let tail = |freedoms: f32| freedoms + 7.0 * freedoms.sqrt() + 20.0;
        let least_snr =
            LEAST_POWER_SHARE * self.signatures().map(Signature::snr).fold(0.0, f32::max);
        self.found.retain(|found| {
            let (terms, snr) = (
                found.signature.smoother.terms() as f32,
                found.signature.snr(),
            );
            // Unlike noise, interference and misfit add up coherently over the antennas.
            let chance_energy = NOISE_ALONE * tail(terms * antennas)
                + (level - 1.0).max(0.0) * antennas * tail(terms);
            let is_real = snr * entries > chance_energy && snr > least_snr;
            if !is_real {
                add_device(
                    &mut self.residual,
                    1.0,
                    &found.sent(&self.weights),
                    &found.signature.channel,
                );
            }
            is_real
        });
    }

    /// Whether a device could be sending below the limit of this search.
    fn could_hide_another(&self) -> bool {
        let (antennas, count) = (self.residual.antennas() as f32, self.found.len() as f32);
        let symbols: f32 = self.weights.iter().map(|weight| weight * weight).sum();
        // What was let pass as distortion may as well be a device.
        let limit = (DETECTION_LIMIT * self.level() / (antennas.sqrt() * symbols))
            .max(self.level() - tolerable_residual([]));
        let typical = self.signatures().map(Signature::snr).sum::<f32>() / count;
        // Chernoff's bound on a Rayleigh channel, 3 dB weaker than the others, fading below the limit.
        let depth = limit / (0.5 * typical);
        let fade_chance = (depth * (1.0 - depth).exp()).powf(antennas) * (count + 1.0);
        !(LEAST_HEADROOM * limit < typical && fade_chance < MOST_FADE_CHANCE)
    }

    fn conclude(mut self, most_devices: usize) -> Option<Training> {
        let doubt = match self.found.len() {
            0 => return None,
            heard if heard >= most_devices && (!self.holds_stranger || self.is_explained()) => None,
            _ if self.holds_stranger || !self.is_explained() => Some(Cause::UnknownDevice),
            _ => self.could_hide_another().then_some(Cause::MayHideDevices),
        };
        // The fit took up this share of the noise.
        let fitted = self
            .signatures()
            .map(|signature| signature.smoother.terms())
            .sum::<usize>() as f32
            / (self.weights.len() * CARRIERS) as f32;
        let (level, shares) = (
            self.level() / (1.0 - fitted).max(0.5),
            self.antenna_shares(),
        );
        self.rescale(shares.iter().map(|share| share * level));
        let mut signatures: Vec<Signature> = self
            .found
            .into_iter()
            .map(|found| found.signature)
            .collect();
        for signature in &mut signatures {
            let (last, span) = (signature.phases.len() - 1, signature.phases.len() / 3);
            signature.radians_per_symbol =
                (signature.phases[last] - signature.phases[last - span]) / span as f32;
        }
        signatures.sort_by(|a, b| b.snr().total_cmp(&a.snr()));
        Some(Training {
            signatures,
            whitener: self.whitener,
            doubt,
            lane_noise: lane_powers(&self.residual),
            weights: self.weights,
            tones: self.tones,
        })
    }
}

#[cfg(test)]
mod tests {
    use num_complex::Complex32;

    use super::*;
    use crate::dsp::random::{complex_normal, seeded};

    #[test]
    fn devices_far_apart_in_power_and_carrier_are_found_and_a_stranger_is_noticed() {
        let mut rng = seeded(&[45]);
        let mut grid = Grid::new(
            4,
            (0..4 * 24)
                .map(|_| Row::from_fn(|_| complex_normal(&mut rng)))
                .collect(),
        );
        let mut add = |grid: &mut Grid, amplitude: f32, radians_per_symbol: f32| {
            let channel = [(); 4].map(|()| {
                Row::splat(Complex32::from_polar(
                    amplitude,
                    complex_normal(&mut rng).arg(),
                ))
            });
            let drift: Vec<Complex32> =
                phases(24, radians_per_symbol).map(Complex32::cis).collect();
            add_device(
                grid,
                1.0,
                &turned(&Sequence::draw(&mut rng).symbols(24), &drift),
                &channel,
            );
        };
        let devices = [(10.0, 0.0), (4.0, 0.25), (1.0, -0.15)];
        devices
            .iter()
            .for_each(|&(amplitude, offset)| add(&mut grid, amplitude, offset));
        let run = |grid: &Grid| {
            Search::run(grid, Whitener::new(&[1.0; 4]), &[1.0; 24], 5)
                .conclude(5)
                .unwrap()
        };
        let training = run(&grid);
        assert!(training.signatures.len() == 3 && training.doubt.is_none());
        for (signature, (amplitude, offset)) in training.signatures.iter().zip(devices) {
            assert!(
                (signature.snr().sqrt() / amplitude - 1.0).abs() < 0.1
                    && (signature.radians_per_symbol - offset).abs() < 0.01
            );
        }
        add(&mut grid, 4.0, 1.5);
        assert_eq!(run(&grid).doubt, Some(Cause::UnknownDevice));
    }
}
