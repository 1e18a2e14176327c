//! Gives each signature one codeword per slot, so as to minimise ‖Y − Σ codeword · channelᵀ‖².
//!
//! The array enters only through each device's matched filter and the channels' overlaps, so the
//! cost of the search does not grow with the number of antennas.

use num_complex::Complex32;
use rand::seq::SliceRandom;

use super::model::{Signature, turned};
use crate::dsp::kernels::{add_combination, correlate, energy};
use crate::dsp::random::Random;
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Grid, Lanes, Row};
use crate::scheme::codebook::Codebook;

const MOST_SWEEPS: usize = 6;
/// Taken off the margin of a pair, whose error is four times a single one and has many rivals as good.
const PAIR_DISCOUNT: f32 = 5.0;

/// One block, reduced to what the search needs.
pub struct Problem<'a> {
    pub codebook: &'a Codebook,
    /// Per device, the L data symbols combined with its own channel.
    pub matched: Vec<Vec<Row>>,
    /// `overlap[k · K + j]` is how much of device j appears in device k's matched filter.
    pub overlap: Vec<Row>,
    /// Per device, its amplitude √L and carrier drift over the L symbols.
    pub drift: Vec<Vec<Complex32>>,
    received_energy: Lanes,
    entries: usize,
}

/// A codeword for each device on each subcarrier.
#[derive(Clone)]
pub struct Assignment {
    /// Whole numbers, held as floats so that lanes can select them.
    pub levels: Vec<Lanes>,
    /// Per device, the symbols that those codewords amount to.
    pub sent: Vec<Vec<Row>>,
    /// Per device, by how much its second-best codeword would raise the cost.
    pub margins: Vec<Lanes>,
}

impl<'a> Problem<'a> {
    /// `grid` starts with the pilot, which is symbol number `first_symbol` of the burst.
    pub fn new(codebook: &'a Codebook, grid: &Grid, signatures: &[Signature], first_symbol: usize) -> Self {
        let (count, amplitude) = (signatures.len(), (codebook.length() as f32).sqrt());
        let mut overlap = vec![Row::ZERO; count * count];
        for (k, own) in signatures.iter().enumerate() {
            for (j, other) in signatures[..=k].iter().enumerate() {
                overlap[k * count + j] = correlate(&other.channel, &own.channel);
                overlap[j * count + k] = overlap[k * count + j].conj();
            }
        }
        let data = &grid.rows()[grid.antennas()..];
        let matched = |signature: &Signature| {
            grid.symbols().skip(1).map(|symbol| correlate(symbol, &signature.channel)).collect()
        };
        let drift = |signature: &Signature| {
            signature.drift(first_symbol + 1, codebook.length()).iter().map(|phasor| phasor * amplitude).collect()
        };
        Self {
            codebook,
            matched: signatures.iter().map(matched).collect(),
            overlap,
            drift: signatures.iter().map(drift).collect(),
            received_energy: energy(data),
            entries: data.len(),
        }
    }

    pub fn devices(&self) -> usize {
        self.matched.len()
    }

    /// Complex samples in a slot: L · M.
    pub fn entries(&self) -> usize {
        self.entries
    }

    pub fn channel_energy(&self, device: usize) -> Lanes {
        self.overlap[device * self.devices() + device].re
    }

    /// Pairs of devices whose channels are so alike that one can hide the other's error.
    pub fn alike_pairs(&self) -> Vec<[usize; 2]> {
        let pairs = (0..self.devices()).flat_map(|k| (0..k).map(move |j| [k, j]));
        let likeness = |&[k, j]: &[usize; 2]| {
            (self.overlap[k * self.devices() + j].power() / (self.channel_energy(k) * self.channel_energy(j))).mean()
        };
        pairs.filter(|pair| likeness(pair) > 0.8).collect()
    }

    /// A device's matched filter, less what every device but `spared` contributes to it.
    pub fn cancelled(&self, device: usize, sent: &[Vec<Row>], spared: Option<usize>) -> Vec<Row> {
        let mut signal = self.matched[device].clone();
        let mut scales = self.overlap[device * self.devices()..][..self.devices()].to_vec();
        vectorized! {
            for (other, scale) in scales.iter_mut().enumerate() {
                *scale = *scale * if Some(other) == spared { 0.0 } else { -1.0 };
            }
        }
        add_combination(&mut signal, &scales, sent);
        signal
    }

    /// `Re(xᴴ · signal)` for each codeword x, as `device` would send it.
    pub fn scores(&self, device: usize, signal: &[Row]) -> Vec<Lanes> {
        let undo: Vec<Complex32> = self.drift[device].iter().map(Complex32::conj).collect();
        self.codebook.matched_filter(&turned(signal, &undo))
    }

    /// No device placed yet.
    pub fn empty_assignment(&self) -> Assignment {
        let count = self.devices();
        let sent = vec![vec![Row::ZERO; self.codebook.length()]; count];
        Assignment { levels: vec![Lanes::splat(-1.0); count], sent, margins: vec![Lanes::ZERO; count] }
    }

    /// Puts `device` on its best-scoring codewords, and tells whether it moved.
    pub fn place(&self, assignment: &mut Assignment, device: usize, scores: &[Lanes]) -> bool {
        let (mut best, mut second, mut levels) = (Lanes::splat(f32::MIN), Lanes::splat(f32::MIN), Lanes::ZERO);
        vectorized! {
            for (level, &score) in scores.iter().enumerate() {
                levels = Lanes::from_fn(#[inline(always)] |lane| if score[lane] > best[lane] { level as f32 } else { levels[lane] });
                second = second.max(score.min(best));
                best = best.max(score);
            }
        }
        assignment.margins[device] = (best - second) * 2.0;
        let previous = assignment.levels[device];
        for lane in (0..CARRIERS).filter(|&lane| levels[lane] != previous[lane]) {
            self.set(assignment, device, lane, levels[lane] as usize);
        }
        levels != previous
    }

    fn set(&self, assignment: &mut Assignment, device: usize, lane: usize, level: usize) {
        assignment.levels[device][lane] = level as f32;
        let entries = self.codebook.codeword(level).iter().zip(&self.drift[device]);
        for (row, (entry, drift)) in assignment.sent[device].iter_mut().zip(entries) {
            row.set(lane, entry * drift);
        }
    }

    fn scores_given_others(&self, assignment: &Assignment, device: usize) -> Vec<Lanes> {
        self.scores(device, &self.cancelled(device, &assignment.sent, Some(device)))
    }

    /// Moves one device at a time, and then pairs, until no move lowers the cost.
    pub fn descend(&self, assignment: &mut Assignment) {
        let (mut content, mut scores) = (0, vec![Vec::new(); self.devices()]);
        for device in (0..self.devices()).cycle().take(MOST_SWEEPS * self.devices()) {
            scores[device] = self.scores_given_others(assignment, device);
            content = if self.place(assignment, device, &scores[device]) { 1 } else { content + 1 };
            if content == self.devices() {
                if !self.move_pairs(assignment, &scores) {
                    break;
                }
                content = 0;
            }
        }
    }

    /// Two devices whose channels partly cancel look weak on any codeword that they share, and
    /// neither can leave a wrong one alone. This tries them together, and tells whether any moved.
    fn move_pairs(&self, assignment: &mut Assignment, scores: &[Vec<Lanes>]) -> bool {
        let mut moved = [false; CARRIERS];
        for (a, b) in (0..self.devices()).flat_map(|a| (0..a).map(move |b| (a, b))) {
            let overlap = &self.overlap[a * self.devices() + b];
            for lane in 0..CARRIERS {
                let from = assignment.levels[a][lane] as usize;
                if assignment.levels[a][lane] != assignment.levels[b][lane] || overlap.re[lane] >= 0.0 || moved[lane] {
                    continue;
                }
                let score = |level: usize| scores[a][level][lane] + scores[b][level][lane];
                let others = (0..self.codebook.levels()).filter(|&level| level != from);
                let Some(to) = others.max_by(|&p, &q| score(p).total_cmp(&score(q))) else { continue };
                let changes = self
                    .codebook
                    .codeword(to)
                    .iter()
                    .zip(self.codebook.codeword(from))
                    .map(|(to, from)| (to - from).norm_sqr());
                let shared: Complex32 = changes
                    .zip(self.drift[a].iter().zip(&self.drift[b]))
                    .map(|(change, (a, b))| a.conj() * b * change)
                    .sum();
                let gain = 2.0 * (score(to) - score(from) - (overlap.get(lane) * shared).re);
                assignment.margins[a][lane] = assignment.margins[a][lane].min(gain.abs() - PAIR_DISCOUNT);
                if gain > 0.0 {
                    [a, b].into_iter().for_each(|device| self.set(assignment, device, lane, to));
                    moved[lane] = true;
                }
            }
        }
        moved.contains(&true)
    }

    /// Lifts `group` out and puts it back in random order, to escape a local minimum.
    pub fn shaken(&self, assignment: &Assignment, group: &mut [usize], rng: &mut Random) -> Assignment {
        let mut shaken = assignment.clone();
        for &device in group.iter() {
            shaken.sent[device].fill(Row::ZERO);
            shaken.levels[device] = Lanes::splat(-1.0);
        }
        group.shuffle(rng);
        for &device in group.iter().chain(group.iter()) {
            let scores = self.scores_given_others(&shaken, device);
            self.place(&mut shaken, device, &scores);
        }
        self.descend(&mut shaken);
        shaken
    }

    /// What `assignment` leaves unexplained.
    pub fn fit(&self, assignment: &Assignment) -> Fit {
        let (mut cost, mut disturbances) = (self.received_energy, Vec::with_capacity(self.devices()));
        for (device, sent) in assignment.sent.iter().enumerate() {
            let left = self.cancelled(device, &assignment.sent, None);
            cost -= correlate(&self.matched[device], sent).re + correlate(&left, sent).re;
            disturbances.push(energy(&left).sum() / (self.channel_energy(device).sum() * left.len() as f32));
        }
        Fit { cost, disturbances }
    }
}

pub struct Fit {
    /// The energy left in each slot, in units of the noise.
    pub cost: Lanes,
    /// Per device, the power left in the direction of its channel. Interference, unlike noise, can
    /// be far stronger there than on average.
    pub disturbances: Vec<f32>,
}

impl Assignment {
    pub fn copy_slot(&mut self, from: &Self, lane: usize) {
        for device in 0..self.levels.len() {
            self.levels[device][lane] = from.levels[device][lane];
            self.margins[device][lane] = from.margins[device][lane];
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
