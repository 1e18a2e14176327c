//! The receiver for crowds: each codeword's share of the received energy is its share of the devices.
//!
//! It needs no training and no stable phase, and weights each device by its power. Where codewords
//! are not orthogonal, the energies are those that make the covariance along time likeliest, by the
//! coordinate descent of Fengler et al., arXiv:1910.11266.

use std::sync::Arc;

use num_complex::Complex32;

use super::POWER_SPREAD_DB;
use super::counts::{Counts, Findings, take_marks};
use super::demodulation::symbols::Symbols;
use super::receive::Receive;
use super::settings::ReceiverSettings;
use super::trust::slip::has_slipped;
use super::trust::verdict::{ExpectedLoss, Limit, Membership, Misfit, Verdict};
use crate::dsp::kernels::{add_scaled, correlate, energy};
use crate::dsp::{CARRIERS, Lanes, Row};
use crate::waveform::codebook::{Codebook, CodebookId, Codewords, PerCodebook};
use crate::{Error, Result};

/// The fit has no test of convergence, and its error stops falling here.
const SWEEPS: usize = 8;
/// A sweep takes Q·L² steps. With more than this, a block would take seconds.
const MAX_SWEEP_STEPS: usize = 1 << 20;
/// The fit is told of no less noise than this share of the signal, which keeps it within single precision.
const MIN_NOISE_SHARE: f32 = 0.01;
/// An energy within so many deviations of the noise counts as none. Far levels would otherwise pull at the mean.
const EMPTY_DEVIATIONS: f32 = 3.0;
/// The emptiest level's energy is about two thirds of an even floor's.
const FLOOR_OVER_EMPTIEST: f32 = 1.5;

pub struct Energy {
    max_devices: usize,
    codebook: PerCodebook<Arc<Codebook>>,
}

/// One codeword in each slot, in units of the noise.
#[derive(Clone, Copy)]
struct Level {
    energy: Lanes,
    /// The standard deviation of that on one antenna.
    deviation: Lanes,
}

impl Level {
    /// Leaves it empty where noise and the other codewords could pass for it. The mean of M exponential
    /// variables passes 1 + 5/√M + 8/M less than once in 100,000 times.
    fn drop_if_faint(&mut self, antennas: usize) {
        let antennas = antennas as f32;
        let excess = 5.0 / antennas.sqrt() + 8.0 / antennas;
        self.energy = self.energy.zip(self.deviation, |energy, deviation| {
            energy * f32::from(energy > excess * (deviation - energy))
        });
    }
}

impl Energy {
    pub fn new(settings: &ReceiverSettings) -> Self {
        Self {
            max_devices: settings.devices,
            codebook: PerCodebook::default(),
        }
    }

    pub fn can_decode(id: CodebookId) -> bool {
        id.codewords == Codewords::Dft || id.levels * id.preamble_length.pow(2) <= MAX_SWEEP_STEPS
    }

    /// It cannot count the devices, so it shares out the number that it is given. `None` if a slot holds only noise.
    pub fn decode_for(&mut self, block: &Symbols, devices: usize) -> Option<Counts> {
        let format = block.context.format();
        let opening = block.opening();
        let codebook = self
            .codebook
            .get(format.codebook, || Codebook::whole(format.codebook));
        let over_time = |(antenna, noise): (usize, &f32)| {
            let gain = (noise * (MIN_NOISE_SHARE * opening.snr).max(1.0))
                .sqrt()
                .recip();
            block
                .nulled()
                .symbols()
                .skip(1)
                .map(|symbol| symbol[antenna] * gain)
                .collect()
        };
        let antennas: Vec<Vec<Row>> = opening.noise.iter().enumerate().map(over_time).collect();
        let mut levels = if format.codebook.codewords == Codewords::Dft {
            projected(codebook, &antennas)
        } else {
            fitted(codebook, &antennas)
        };
        for mark in &mut levels[format.codebook.levels..] {
            mark.drop_if_faint(antennas.len());
        }
        let total = Lanes::total(levels.iter().map(|level| level.energy));
        if !total.0[..block.context.slots()]
            .iter()
            .all(|total| total.is_normal())
        {
            return None;
        }
        let scale = total.at_least(f32::MIN_POSITIVE).recip();
        let shares: Vec<Level> = levels
            .iter()
            .map(|level| Level {
                energy: level.energy * scale,
                deviation: level.deviation * scale,
            })
            .collect();
        let is_ordered = format.alphabet.is_ordered();
        // In units of one device on a random level, 1/6K².
        let of_levels = &shares[..format.codebook.levels];
        let variance = squared_error(of_levels, is_ordered, antennas.len(), devices)
            * (6 * devices * devices) as f32;
        let mut counts = Vec::from_iter(shares.iter().map(|share| share.energy * devices as f32));
        let marks = take_marks(&mut counts, of_levels.len(), |_, count| {
            count.map(f32::round)
        });
        Some(Counts {
            receiver: "energy",
            counts,
            marks,
            devices,
            verdict: Verdict {
                loss: ExpectedLoss::beyond_the_floor(variance),
                limit: Limit::Crowd,
                misfit: has_slipped(block).then_some(Misfit::Jump),
                membership: Membership::Assumed,
            },
            findings: Findings::default(),
        })
    }
}

impl Receive for Energy {
    fn decode(&mut self, block: &Symbols) -> Result<Option<Counts>> {
        let id = block.context.format().codebook;
        if !Self::can_decode(id) {
            return Err(Error::setting(format!(
                "the energy receiver would take too long for {id}: use DFT codewords, or lower L or Q"
            )));
        }
        Ok(self.decode_for(block, self.max_devices))
    }
}

fn rows_of(codeword: &[Complex32]) -> Vec<Row> {
    codeword.iter().map(|&entry| Row::splat(entry)).collect()
}

/// The mean over the antennas of what `filter` passes.
fn passed_energy(filter: &[Row], antennas: &[Vec<Row>]) -> Lanes {
    energy(
        &antennas
            .iter()
            .map(|antenna| correlate(antenna, filter))
            .collect::<Vec<_>>(),
    ) * (antennas.len() as f32).recip()
}

/// For orthogonal codewords: each matched filter's energy, less the noise.
fn projected(codebook: &Codebook, antennas: &[Vec<Row>]) -> Vec<Level> {
    let threshold = 1.0 + EMPTY_DEVIATIONS / (antennas.len() as f32).sqrt();
    let level = |level: usize| {
        let deviation = passed_energy(&rows_of(codebook.codeword(level)), antennas)
            .map(|energy| if energy > threshold { energy } else { 0.0 });
        Level {
            energy: (deviation - Lanes::splat(1.0)).at_least(0.0),
            deviation,
        }
    };
    (0..codebook.levels()).map(level).collect()
}

/// Maximum likelihood for C = I + Σ γ·aaᴴ and the sample covariance S. Each step moves one codeword's energy γ by
/// (aᴴC⁻¹SC⁻¹a − aᴴC⁻¹a)/(aᴴC⁻¹a)², as far as γ ≥ 0 allows, and updates C⁻¹ by Sherman–Morrison.
fn fitted(codebook: &Codebook, antennas: &[Vec<Row>]) -> Vec<Level> {
    let length = codebook.length();
    // Row l holds the conjugate of the inverse's row l.
    let mut inverse: Vec<Row> = (0..length * length)
        .map(|index| Row::splat(f32::from(index % (length + 1) == 0).into()))
        .collect();
    let mut levels = vec![
        Level {
            energy: Lanes::ZERO,
            deviation: Lanes::ZERO
        };
        codebook.levels()
    ];
    for index in (0..codebook.levels())
        .cycle()
        .take(SWEEPS * codebook.levels())
    {
        let codeword = rows_of(codebook.codeword(index));
        let level = &mut levels[index];
        let filter: Vec<Row> = inverse
            .chunks_exact(length)
            .map(|row| correlate(&codeword, row))
            .collect();
        let expected = correlate(&codeword, &filter).re.at_least(1e-12);
        let change = ((passed_energy(&filter, antennas) - expected) / (expected * expected))
            .max(level.energy * -1.0);
        let shrink = (Lanes::splat(1.0) + change * expected)
            .at_least(1e-6)
            .recip();
        for (row, entry) in inverse.chunks_exact_mut(length).zip(&filter) {
            add_scaled(row, &(entry.conj() * (change * shrink * -1.0)), &filter);
        }
        level.energy += change;
        level.deviation = (expected * shrink)
            .recip()
            .zip(
                level.energy,
                |deviation, energy| if energy > 0.0 { deviation } else { 0.0 },
            );
    }
    levels
}

/// The MSE of each slot's mean, for a range of 1. It has three parts: each level's energy fades, devices
/// differ in power, and interference may lie evenly under all levels.
fn squared_error(shares: &[Level], is_ordered: bool, antennas: usize, devices: usize) -> Lanes {
    let position = |level: usize| level as f32 / (shares.len() - 1) as f32;
    let mean = Lanes::total(
        shares
            .iter()
            .enumerate()
            .map(|(level, share)| share.energy * position(level)),
    );
    // A centroid is taken to lie as far from the mean as a uniform level does, whose variance is 1/12.
    let distance = |position: f32| {
        if is_ordered {
            mean.map(|mean| (position - mean).powi(2))
        } else {
            Lanes::splat(1.0 / 12.0)
        }
    };
    let weighted = |weight: &dyn Fn(&Level) -> Lanes| {
        Lanes::total(
            shares
                .iter()
                .enumerate()
                .map(|(level, share)| weight(share) * distance(position(level))),
        )
    };
    let spread = weighted(&|share| share.energy);
    let fading = weighted(&|share| share.deviation * share.deviation);
    let floor = shares.iter().fold(Lanes::splat(1.0), |emptiest, share| {
        emptiest.min(share.energy)
    }) * (FLOOR_OVER_EMPTIEST * shares.len() as f32);
    let senders = if is_ordered {
        likely_senders(shares, mean, spread).min(devices as f32)
    } else {
        devices as f32
    };
    fading * (antennas as f32).recip()
        + spread * (power_variance() / senders)
        + floor.min(Lanes::splat(1.0)) * floor * distance(0.5)
}

/// The relative variance of powers that lie evenly within ±x nepers: x · coth(x) − 1.
fn power_variance() -> f32 {
    let nepers = POWER_SPREAD_DB * std::f32::consts::LN_10 / 10.0;
    nepers / nepers.tanh() - 1.0
}

/// How many sent, which may be fewer than K, from the empty levels near the mean: with Poisson counts of mean λ,
/// a share e^(−λ) is empty.
fn likely_senders(shares: &[Level], mean: Lanes, spread: Lanes) -> f32 {
    let steps = (shares.len() - 1) as f32;
    let deviation = spread.map(f32::sqrt);
    let mut near = 0.0f32;
    let mut holes = 0.0f32;
    let mut occupied = 0.0;
    for ((level, share), lane) in shares
        .iter()
        .enumerate()
        .flat_map(|share| (0..CARRIERS).map(move |lane| (share, lane)))
    {
        let is_near = (level as f32 / steps - mean[lane]).abs() < deviation[lane];
        near += f32::from(is_near);
        holes += f32::from(is_near && share.energy[lane] == 0.0);
        occupied += f32::from(share.energy[lane] > 0.0) / CARRIERS as f32;
    }
    // Those levels hold about two thirds of the devices.
    if holes == 0.0 {
        f32::INFINITY
    } else {
        (1.5 * (near / holes).ln() * near / CARRIERS as f32).max(occupied)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};

    #[test]
    fn energies_are_recovered_from_orthogonal_codewords_and_from_twice_as_many_as_dimensions() {
        let mut rng = seeded(&[50]);
        let energies = [(3, 400.0f32), (4, 100.0), (30, 25.0)];
        for (codewords, length) in [(Codewords::Dft, 32), (Codewords::Gaussian, 16)] {
            let codebook = Codebook::new(codewords, length, 32).unwrap();
            let mut antenna = || {
                let mut rows: Vec<Row> = (0..length)
                    .map(|_| Row::from_fn(|_| complex_normal(&mut rng)))
                    .collect();
                for (level, energy) in energies {
                    add_scaled(
                        &mut rows,
                        &Row::from_fn(|_| complex_normal(&mut rng) * energy.sqrt()),
                        &rows_of(codebook.codeword(level)),
                    );
                }
                rows
            };
            let antennas: Vec<_> = (0..32).map(|_| antenna()).collect();
            let levels = if length == 32 {
                projected(&codebook, &antennas)
            } else {
                fitted(&codebook, &antennas)
            };
            assert!(
                energies
                    .iter()
                    .all(
                        |&(level, energy)| (levels[level].energy.mean() / energy - 1.0).abs() < 0.1
                    )
            );
            assert!(
                levels[12].energy.mean() < 0.3
                    && (levels[3].deviation.mean() / 400.0 - 1.0).abs() < 0.1
            );
        }
    }
}
