//! Finds the devices in the training, by successive cancellation.
//!
//! Each pass takes candidates from the whitened residual, and refits all channels found so far. Strong
//! devices come out first, and uncover the weak ones. When few more are found, the residual gives the noise anew.
//! That may take a weak device for an interferer, but whitening leaves it as strong as the noise, so it is still found.

use num_complex::Complex32;

use super::candidates::{Candidate, Reach, candidates};
use super::estimation::{Estimator, Prior};
use super::membership::{below_the_limit, steady_source};
use super::model::{MAX_TERMS, Signature, distortion, max_residual, time, turned};
use super::tracker::MAX_JUMP_SHARE;
use crate::dsp::hermitian::{Hermitian, covariance, eigenvalues_above, noise_ceiling};
use crate::dsp::kernels::{add_scaled, energy};
use crate::dsp::{CARRIERS, Grid, Lanes, Row, median};
use crate::phy::header::HEADER_SYMBOLS;
use crate::phy::interference::Interference;
use crate::phy::noise::NOISE_MARGIN;
use crate::phy::prefix::PrefixNoise;
use crate::phy::preamble::SYNC_WINDOWS;
use crate::phy::symbols::Opening;
use crate::receiver::verdict::{Membership, Misfit};
use crate::scheme::training::Sequence;

/// Of the search, and of the refits within one pass. A hundred devices on 16 antennas take six.
const MAX_PASSES: usize = 10;
/// Refitting stops once a sweep changes the residual, and the weakest device's energy, by less than this share.
const MIN_PROGRESS: f32 = 0.1;

/// What the training shows.
pub struct Training {
    /// Strongest first.
    pub signatures: Vec<Signature>,
    /// What gives each antenna unit noise.
    pub gains: Vec<f32>,
    pub noise: Interference,
    pub misfit: Option<Misfit>,
    pub membership: Membership,
}

/// `None` if there is no training, or no device in it.
pub fn search(opening: &Opening, max_devices: usize) -> Option<Training> {
    let training = &opening.training.as_ref()?.raw;
    let gains = opening.noise.iter().map(|noise| noise.sqrt().recip()).collect();
    let prefix = &opening.symptoms.prefix;
    let mut training = Search::run(training, gains, prefix, max_devices).conclude(prefix, max_devices)?;
    if !has_the_headers_channel(&opening.known.raw.scaled(&training.gains), &training.signatures) {
        training.misfit = Some(Misfit::Jump);
    }
    Some(training)
}

/// Every device sends the header, so it comes through the sum of their channels, unless samples are missing after it.
fn has_the_headers_channel(known: &Grid, signatures: &[Signature]) -> bool {
    let header = Grid::new(known.antennas(), known.rows()[SYNC_WINDOWS * known.antennas()..].to_vec());
    let mut misfit = header.mean_of_first(HEADER_SYMBOLS);
    let scatter = energy(header.rows()) - energy(&misfit) * HEADER_SYMBOLS as f32;
    let mut allowed = scatter * (HEADER_SYMBOLS as f32).recip();
    for signature in signatures {
        let symbols = signature.phases.len();
        let before = (HEADER_SYMBOLS + 1) as f32 / 2.0;
        let phase = signature.phases[0] - before * (signature.phases[1] - signature.phases[0]);
        let channel = signature.channel.at(time(0, symbols) - before);
        add_scaled(&mut misfit, &Row::splat(-Complex32::cis(phase)), &channel);
        allowed += energy(&channel) * MAX_JUMP_SHARE + Lanes::splat(2.0 * signature.error_energy / CARRIERS as f32);
    }
    median(&(energy(&misfit) - allowed).0) <= 0.0
}

struct Found {
    sequence: Sequence,
    signature: Signature,
    /// Its sequence, turned by its phases.
    sent: Vec<Row>,
    /// Over the training, after whitening.
    energy: f32,
}

struct Search {
    /// The training less every device found.
    residual: Grid,
    gains: Vec<f32>,
    noise: Interference,
    found: Vec<Found>,
    /// Whether the residual holds something that keeps its shape from symbol to symbol, as a device does.
    has_structure: bool,
}

impl Search {
    fn run(training: &Grid, gains: Vec<f32>, prefix: &PrefixNoise, max_devices: usize) -> Self {
        let symbols = training.symbol_count();
        let mut search = Self {
            residual: training.scaled(&gains),
            noise: Interference::from_prefix(prefix, &gains, symbols),
            gains,
            found: Vec::new(),
            has_structure: true,
        };
        if super::knob("PREFIXT", 1.0) == 0.0 { search.noise = Interference::default(); }
        let mut reach = Reach::CommonCarrier;
        let mut matrix = search.covariance();
        for _ in 0..MAX_PASSES {
            let known = search.found.len();
            let missing = max_devices.saturating_sub(known);
            let is_known = |sequence| search.found.iter().any(|found| found.sequence == sequence);
            let whitened = search.noise.whiten(&search.residual);
            let fresh = candidates(&whitened, matrix, &search.symbol_amplitudes(), is_known, missing, reach);
            let has_news = !fresh.is_empty();
            for candidate in fresh.into_iter().take(max_devices.max(symbols) - known) {
                search.add(candidate);
            }
            if has_news {
                search.settle(1);
            }
            let added = search.found.len().saturating_sub(known);
            let is_slowing = 2 * added <= missing;
            let has_all = search.found.len() >= max_devices;
            let is_spent = added == 0 && reach == Reach::AnyCarrier;
            if (is_slowing || has_all) && !is_spent {
                search.estimate_noise();
            }
            matrix = search.covariance();
            search.has_structure = search.has_structure(&matrix);
            let has_all = search.found.len() >= max_devices;
            let is_clear = !search.has_structure && search.noise.is_white();
            if std::env::var_os("TRACE2").is_some() {
                eprintln!("pass known {known} added {added} now {} reach {reach:?} level {:.2} beams {} structure {} gain {:.1} {:?}", search.found.len(), search.level(), search.noise.beams.len(), search.has_structure, search.gains[0], search.found.iter().map(|f| (f.energy as i64, f.signature.smoother.terms(), f.signature.channel.0.len())).collect::<Vec<_>>());
            }
            if (has_all && !search.has_structure) || (added == 0 && is_clear) || is_spent {
                break;
            }
            if is_slowing && !is_clear {
                reach = Reach::AnyCarrier;
            }
        }
        search
    }

    fn signatures(&self) -> impl Iterator<Item = &Signature> {
        self.found.iter().map(|found| &found.signature)
    }

    /// Between the whitened symbols.
    fn covariance(&self) -> Hermitian {
        covariance(&self.noise.whiten(&self.residual).symbols().collect::<Vec<_>>())
    }

    /// The power of the whitened residual.
    fn level(&self) -> f32 {
        self.noise.whiten(&self.residual).mean_power()
    }

    /// What whitening leaves of a device in each symbol, on average over directions and subcarriers.
    fn symbol_amplitudes(&self) -> Vec<f32> {
        let antennas = self.gains.len();
        let mut amplitudes = vec![f32::from(self.noise.is_white()); self.residual.symbol_count()];
        let directions = std::iter::once(antennas - self.noise.beams.len()).chain(std::iter::repeat(1));
        for (weights, count) in self.noise.weights().zip(directions) {
            for (amplitude, weight) in amplitudes.iter_mut().zip(weights) {
                *amplitude += weight.map(f32::sqrt).mean() * count as f32 / antennas as f32;
            }
        }
        amplitudes
    }

    /// A device of any sequence, CFO or format spans one dimension in time. Noise does not.
    fn has_structure(&self, covariance: &Hermitian) -> bool {
        let symbols = covariance.nrows();
        let level = (covariance.trace().re as f32 / symbols as f32).max(1.0);
        let noise = NOISE_MARGIN * noise_ceiling(symbols, self.gains.len() * CARRIERS) * level;
        let threshold = noise + distortion(self.signatures()) * symbols as f32;
        eigenvalues_above(covariance, threshold.into()) > 0
    }

    fn add(&mut self, candidate: Candidate) {
        let symbols = self.residual.symbol_count();
        let signature = Signature::new(candidate.channel, candidate.radians_per_symbol, symbols);
        let sent = turned(&candidate.sequence.symbols(symbols), &signature.phasors());
        signature.channel.add_to(&mut self.residual, -1.0, &sent);
        self.found.push(Found {
            sequence: candidate.sequence,
            energy: energy(signature.channel.mean()).sum() * symbols as f32,
            signature,
            sent,
        });
    }

    /// Refits every device, with up to so many `terms` in time, for as long as that helps.
    ///
    /// A wrong sequence can hold a little of the real devices' power, and gives it back only over
    /// several sweeps. So the weakest has to stop fading before it is believed.
    fn settle(&mut self, terms: usize) {
        let weakest = |search: &Self| search.signatures().map(Signature::snr).fold(f32::MAX, f32::min);
        let mut level = self.level();
        for _ in 0..MAX_PASSES {
            let before = [level, weakest(self)];
            let estimator = Estimator::new(&self.noise, level.max(1.0), terms.min(super::knob("TERMS", 3.0) as usize));
            for Found { signature, sent, energy, .. } in &mut self.found {
                let gains = estimator.gains(&self.residual, signature, sent);
                let prior = Prior::of_power(signature);
                *energy = gains.energy() / signature.snr();
                estimator.refit(&mut self.residual, signature, sent, &gains.phase_errors(2), &prior);
                *energy *= signature.snr();
            }
            level = self.level();
            self.prune(level);
            let is_fading = (weakest(self) / before[1] - 1.0).abs() > MIN_PROGRESS;
            let is_improving = level > 1.0 + MIN_PROGRESS && level < (1.0 - MIN_PROGRESS) * before[0];
            if !is_fading && !is_improving {
                break;
            }
        }
    }

    /// Drops signatures that the best of a million wrong sequences could have fitted.
    fn prune(&mut self, level: f32) {
        let antennas = self.gains.len() as f32;
        // What a sum of so many exponential variables exceeds once in 10⁹.
        let tail = |freedoms: f32| freedoms + 7.0 * freedoms.sqrt() + 20.0;
        self.found.retain(|found| {
            let terms = found.signature.smoother.terms() as f32;
            // Unlike noise, what has not been whitened may add up coherently over the antennas.
            let chance = tail(terms * antennas) + (level - 1.0).max(0.0) * antennas * tail(terms);
            let is_real = found.energy > chance * super::knob("PRUNE", 1.1);
            if !is_real {
                found.signature.channel.add_to(&mut self.residual, 1.0, &found.sent);
            }
            is_real
        });
    }

    /// Estimates the noise from the residual, and the channels under that noise, until the two agree.
    fn estimate_noise(&mut self) {
        for _ in 0..super::knob("NOISEIT", 3.0) as usize {
            self.noise = Interference::estimate(&self.residual);
            if !self.noise.is_white() || self.level() > NOISE_MARGIN.sqrt() {
                self.settle(MAX_TERMS);
                self.noise = Interference::estimate(&self.residual);
            }
            let powers = self.antenna_powers();
            self.rescale(&powers);
            let is_level = powers.iter().all(|power| power.max(power.recip()) < NOISE_MARGIN);
            if is_level {
                break;
            }
        }
        if !self.noise.is_white() {
            self.noise = Interference::estimate(&self.residual);
        }
    }

    /// Each antenna's noise, against the unit that was assumed. The likelihood is highest where
    /// diag(R⁻¹ r rᴴ R⁻¹) = diag(R⁻¹), and this is their ratio.
    fn antenna_powers(&self) -> Vec<f32> {
        let weighted = self.noise.weigh(&self.residual);
        let symbols = weighted.symbol_count();
        let total = |weights: &[Lanes]| Lanes::total(weights.iter().copied());
        let rest = self.noise.weights().next().map_or(Lanes::splat(symbols as f32), total);
        // The channels' fit took up this share of the noise.
        let fitted = |own: &Signature| own.smoother.terms() * own.channel.0.len();
        let fitted = self.signatures().map(fitted).sum::<usize>() as f32 / (symbols * CARRIERS) as f32;
        let power = |antenna: usize| {
            let seen: f32 = weighted.symbols().map(|symbol| energy(&symbol[antenna..=antenna]).sum()).sum();
            let beams = self.noise.beams.iter();
            let beams = beams.map(|beam| beam.steering[antenna].power() * (total(&beam.weights) - rest));
            let power = seen / (rest + Lanes::total(beams)).sum() / (1.0 - fitted).max(0.5);
            if power.is_normal() && power > 0.0 { power.max(1e-4) } else { 1.0 }
        };
        (0..self.gains.len()).map(power).collect()
    }

    /// Declares each antenna's noise to be this.
    fn rescale(&mut self, noise: &[f32]) {
        let factors: Vec<f32> = noise.iter().map(|noise| noise.sqrt().recip()).collect();
        self.residual = self.residual.scaled(&factors);
        for term in self.found.iter_mut().flat_map(|found| &mut found.signature.channel.0) {
            term.iter_mut().zip(&factors).for_each(|(row, &factor)| *row = *row * factor);
        }
        self.gains.iter_mut().zip(factors).for_each(|(gain, factor)| *gain *= factor);
    }

    fn conclude(self, prefix: &PrefixNoise, max_devices: usize) -> Option<Training> {
        let is_explained = self.level() <= max_residual(self.signatures());
        let mut signatures: Vec<Signature> = self.found.into_iter().map(|found| found.signature).collect();
        signatures.sort_by(|a, b| b.snr().total_cmp(&a.snr()));
        for signature in &mut signatures {
            let last = signature.phases.len() - 1;
            let span = signature.phases.len() / 3;
            signature.radians_per_symbol = (signature.phases[last] - signature.phases[last - span]) / span as f32;
        }
        let membership = match signatures.len() {
            0 => return None,
            heard if heard >= max_devices => Membership::Counted,
            _ if self.has_structure || !is_explained => Membership::UnknownDevice,
            _ => below_the_limit(&signatures, &self.noise).max(steady_source(&self.noise, prefix, &self.gains, &signatures)),
        };
        Some(Training {
            signatures,
            gains: self.gains,
            noise: self.noise,
            misfit: None,
            membership,
        })
    }
}
