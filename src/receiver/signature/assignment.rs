//! A codeword for each device in each slot.

use super::problem::Problem;
use crate::dsp::kernels::{highest, turn};
use crate::dsp::{CARRIERS, Lanes, Row, Table, as_lanes_mut};

#[derive(Default)]
pub struct Assignment {
    /// Whole numbers, held as floats so that lanes can select them.
    pub levels: Vec<Lanes>,
    /// For each device, the symbols that those codewords amount to.
    pub sent: Table<Row>,
}

impl Assignment {
    /// Makes room for the problem's devices, each of which has to be [`Self::put`].
    pub fn reshape(&mut self, problem: &Problem) {
        self.levels.resize(problem.devices(), Lanes::ZERO);
        self.sent
            .reshape(problem.devices(), problem.codebook.length());
    }

    /// Takes these `levels`, modulated with the problem's carrier phases.
    pub fn adopt(&mut self, problem: &Problem, levels: impl Iterator<Item = Lanes>) {
        self.reshape(problem);
        levels
            .enumerate()
            .for_each(|(device, levels)| self.put(problem, device, levels));
    }

    pub fn level(&self, device: usize, lane: usize) -> usize {
        self.levels[device][lane] as usize
    }

    /// As [`Self::set`] on every lane, with the products in vectors.
    pub fn put(&mut self, problem: &Problem, device: usize, levels: Lanes) {
        self.levels[device] = levels;
        let last = problem.codebook.levels() - 1;
        let levels = levels.0.map(|level| (level as usize).min(last));
        let sent = &mut self.sent[device];
        for (lanes, entries) in as_lanes_mut(sent)
            .iter_mut()
            .zip(problem.codebook.real_rows())
        {
            let entries = &entries[..=last];
            lanes
                .0
                .iter_mut()
                .zip(&levels)
                .for_each(|(lane, &level)| *lane = entries[level]);
        }
        turn(sent, problem.modulation[device].iter().copied());
    }

    pub fn set(&mut self, problem: &Problem, device: usize, lane: usize, level: usize) {
        self.levels[device][lane] = level as f32;
        let entries = problem
            .codebook
            .codeword(level)
            .iter()
            .zip(&problem.modulation[device]);
        for (row, (entry, modulation)) in self.sent[device].iter_mut().zip(entries) {
            row.set(lane, entry * modulation);
        }
    }

    /// Puts `device` on its best-scoring codewords, and tells whether it moved.
    pub fn place(&mut self, problem: &Problem, device: usize, scores: &[Lanes]) -> bool {
        let levels = highest(scores);
        let previous = self.levels[device];
        for lane in (0..CARRIERS).filter(|&lane| levels[lane] != previous[lane]) {
            self.set(problem, device, lane, levels[lane] as usize);
        }
        levels != previous
    }

    /// How many devices are on each of so many `levels`.
    pub fn count(&self, levels: usize, counts: &mut Vec<Lanes>) {
        counts.clear();
        counts.resize(levels, Lanes::ZERO);
        for chosen in &self.levels {
            for lane in 0..CARRIERS {
                counts[chosen[lane] as usize][lane] += 1.0;
            }
        }
    }
}
