//! Gives each signature one codeword per slot, so as to minimise ‖Y − Σ codeword · channelᵀ‖².
//!
//! The array enters only through each device's matched filter and the channels' overlaps, so the
//! cost of the search does not grow with the number of antennas.

use num_complex::Complex32;

use super::model::{Signature, turned};
use crate::dsp::kernels::{add_combination, correlate, correlate_each, energy, highest};
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Grid, Lanes, Row, as_lanes_mut};
use crate::scheme::codebook::Codebook;

const MOST_SWEEPS: usize = 6;

/// One block, reduced to what the search needs.
pub struct Problem<'a> {
    pub codebook: &'a Codebook,
    /// The pilot and the L data symbols, times their weights.
    pub grid: &'a Grid,
    pub signatures: &'a [Signature],
    /// Per device, the data symbols combined with its own channel.
    pub matched: Vec<Vec<Row>>,
    /// `overlap[k · K + j]` is how much of device j appears in device k's matched filter.
    pub overlap: Vec<Row>,
    /// Per device, its amplitude √L, its carrier's phase and the weight, in each data symbol.
    pub drift: Vec<Vec<Complex32>>,
    /// Each codeword's energy under the weights.
    pub energies: Vec<f32>,
    /// In each data symbol.
    pub received_energies: Vec<Lanes>,
}

/// A codeword for each device on each subcarrier.
#[derive(Clone)]
pub struct Assignment {
    /// Whole numbers, held as floats so that lanes can select them.
    pub levels: Vec<Lanes>,
    /// Per device, the symbols that those codewords amount to.
    pub sent: Vec<Vec<Row>>,
}

/// For each device and codeword, by how much that codeword would lower the cost against silence, the others staying as they are.
pub type Scores = Vec<Vec<Lanes>>;

pub struct Fit {
    /// The energy left in each slot, in units of the noise.
    pub cost: Lanes,
    /// Per device, the power left in the direction of its channel. Interference, unlike noise, can
    /// be far stronger there than on average.
    pub disturbances: Vec<Lanes>,
    /// The part of the cost that lies along the chosen codewords. A wrong one leaves much there, and interference little.
    pub misfit: Lanes,
}

/// As sent, with each symbol times its weight.
pub fn codeword_energies(codebook: &Codebook, weights: &[f32]) -> Vec<f32> {
    let energy = |level: usize| {
        let entries = codebook.codeword(level).iter().zip(weights);
        entries
            .map(|(entry, weight)| (entry * weight).norm_sqr())
            .sum::<f32>()
    };
    (0..codebook.levels())
        .map(|level| codebook.length() as f32 * energy(level))
        .collect()
}

impl<'a> Problem<'a> {
    pub fn new(
        codebook: &'a Codebook,
        grid: &'a Grid,
        signatures: &'a [Signature],
        weights: &[f32],
    ) -> Self {
        let (count, length) = (signatures.len(), codebook.length() as f32);
        let mut overlap = vec![Row::ZERO; count * count];
        for (k, own) in signatures.iter().enumerate() {
            for (j, other) in signatures[..=k].iter().enumerate() {
                overlap[k * count + j] = correlate(&other.channel, &own.channel);
                overlap[j * count + k] = overlap[k * count + j].conj();
            }
        }
        let channels: Vec<&[Row]> = signatures
            .iter()
            .map(|signature| &signature.channel[..])
            .collect();
        let drift = |signature: &Signature| {
            signature.drift(weights)[1..]
                .iter()
                .map(|phasor| phasor * length.sqrt())
                .collect()
        };
        Self {
            codebook,
            grid,
            signatures,
            matched: correlate_each(grid.after_first(), &channels),
            overlap,
            drift: signatures.iter().map(drift).collect(),
            energies: codeword_energies(codebook, &weights[1..]),
            received_energies: grid.symbols().skip(1).map(energy).collect(),
        }
    }

    pub fn devices(&self) -> usize {
        self.matched.len()
    }

    /// Complex samples in a slot: L · M.
    pub fn entries(&self) -> usize {
        self.grid.after_first().len()
    }

    pub fn overlap(&self, own: usize, other: usize) -> &Row {
        &self.overlap[own * self.devices() + other]
    }

    pub fn channel_energy(&self, device: usize) -> Lanes {
        self.overlap(device, device).re
    }

    /// A device's matched filter, less what every device but those `spared` contributes to it.
    pub fn cancelled(&self, device: usize, sent: &[Vec<Row>], spared: &[usize]) -> Vec<Row> {
        let mut signal = self.matched[device].clone();
        let mut scales = self.overlap[device * self.devices()..][..self.devices()].to_vec();
        vectorized! {
            for (other, scale) in scales.iter_mut().enumerate() {
                *scale = *scale * if spared.contains(&other) { 0.0 } else { -1.0 };
            }
        }
        add_combination(&mut signal, &scales, sent);
        signal
    }

    /// `2 Re(xᴴ · signal) − gain · ‖x‖²` for each codeword x, as `device` would send it.
    pub fn scores(&self, device: usize, signal: &[Row], gain: Lanes) -> Vec<Lanes> {
        self.scores_with(&self.drift[device], &self.energies, signal, gain)
    }

    /// For another `drift`, and the codewords' `energies` under it.
    pub fn scores_with(
        &self,
        drift: &[Complex32],
        energies: &[f32],
        signal: &[Row],
        gain: Lanes,
    ) -> Vec<Lanes> {
        let undo: Vec<Complex32> = drift.iter().map(|phasor| 2.0 * phasor.conj()).collect();
        let mut scores = self.codebook.matched_filter(&turned(signal, &undo));
        vectorized! {
            for (score, &energy) in scores.iter_mut().zip(energies) {
                *score -= gain * energy;
            }
        }
        scores
    }

    /// No device placed yet.
    pub fn empty_assignment(&self) -> Assignment {
        Assignment {
            levels: vec![Lanes::splat(-1.0); self.devices()],
            sent: vec![vec![Row::ZERO; self.codebook.length()]; self.devices()],
        }
    }

    /// The codewords of `other`, which was made for other weights.
    pub fn adopt(&self, mut other: Assignment) -> Assignment {
        for (device, (&levels, sent)) in other.levels.iter().zip(&mut other.sent).enumerate() {
            self.send(levels, device, sent);
        }
        other
    }

    /// Puts `device` on its best-scoring codewords, and tells whether it moved.
    pub fn place(&self, assignment: &mut Assignment, device: usize, scores: &[Lanes]) -> bool {
        let (levels, previous) = (highest(scores), assignment.levels[device]);
        if previous[0] < 0.0 {
            assignment.levels[device] = levels;
            self.send(levels, device, &mut assignment.sent[device]);
            return true;
        }
        for lane in (0..CARRIERS).filter(|&lane| levels[lane] != previous[lane]) {
            self.set(assignment, device, lane, levels[lane] as usize);
        }
        levels != previous
    }

    /// As [`Self::set`] on every lane, with the products in vectors.
    fn send(&self, levels: Lanes, device: usize, sent: &mut [Row]) {
        let levels = levels.0.map(|level| level as usize);
        for (lanes, entries) in as_lanes_mut(sent).iter_mut().zip(self.codebook.real_rows()) {
            lanes
                .0
                .iter_mut()
                .zip(&levels)
                .for_each(|(lane, &level)| *lane = entries[level]);
        }
        vectorized! {
            for (row, &drift) in sent.iter_mut().zip(&self.drift[device]) {
                *row = *row * drift;
            }
        }
    }

    pub fn set(&self, assignment: &mut Assignment, device: usize, lane: usize, level: usize) {
        assignment.levels[device][lane] = level as f32;
        let entries = self
            .codebook
            .codeword(level)
            .iter()
            .zip(&self.drift[device]);
        for (row, (entry, drift)) in assignment.sent[device].iter_mut().zip(entries) {
            row.set(lane, entry * drift);
        }
    }

    /// Moves one device at a time until no move lowers the cost.
    pub fn descend(&self, assignment: &mut Assignment) -> Scores {
        let (mut content, mut scores) = (0, vec![Vec::new(); self.devices()]);
        for device in (0..self.devices())
            .cycle()
            .take(MOST_SWEEPS * self.devices())
        {
            scores[device] = self.scores(
                device,
                &self.cancelled(device, &assignment.sent, &[device]),
                self.channel_energy(device),
            );
            content = if self.place(assignment, device, &scores[device]) {
                1
            } else {
                content + 1
            };
            if content == self.devices() {
                break;
            }
        }
        scores
    }

    /// What `assignment` leaves unexplained.
    pub fn fit(&self, assignment: &Assignment) -> Fit {
        let mut fit = Fit {
            cost: Lanes::total(self.received_energies.iter().copied()),
            disturbances: Vec::with_capacity(self.devices()),
            misfit: Lanes::ZERO,
        };
        for (device, sent) in assignment.sent.iter().enumerate() {
            let (left, channel_energy) = (
                self.cancelled(device, &assignment.sent, &[]),
                self.channel_energy(device).at_least(f32::MIN_POSITIVE),
            );
            let along = correlate(&left, sent);
            fit.cost -= correlate(&self.matched[device], sent).re + along.re;
            fit.misfit +=
                along.power() / (channel_energy * energy(sent)).at_least(f32::MIN_POSITIVE);
            fit.disturbances
                .push(energy(&left) / (channel_energy * left.len() as f32));
        }
        fit
    }
}

impl Assignment {
    pub fn level(&self, device: usize, lane: usize) -> usize {
        self.levels[device][lane] as usize
    }

    pub fn copy_slot(&mut self, from: &Self, lane: usize) {
        for device in 0..self.levels.len() {
            self.levels[device][lane] = from.levels[device][lane];
            for (row, from) in self.sent[device].iter_mut().zip(&from.sent[device]) {
                row.set(lane, from.get(lane));
            }
        }
    }

    pub fn counts(&self, levels: usize) -> Vec<Lanes> {
        let mut counts = vec![Lanes::ZERO; levels];
        for chosen in &self.levels {
            for lane in 0..CARRIERS {
                counts[chosen[lane] as usize][lane] += 1.0;
            }
        }
        counts
    }
}
