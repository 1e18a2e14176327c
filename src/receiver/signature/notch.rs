//! The part of the devices' signal that goes when a tone is cancelled in the samples.

use num_complex::Complex32;

use super::assignment::{Assignment, Problem};
use crate::dsp::kernels::{add_scaled, correlate, energy};
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Row, carrier_number};
use crate::phy::ofdm::{FFT_SIZE, SYMBOL, phasor};
use crate::phy::tones::Tone;

/// How many subcarriers to either side a tone's cancelling is felt.
const TONE_REACH: f64 = 2.5;

/// One waveform along time, on the subcarriers near the tone.
pub struct Notch {
    /// 1 on those, and else 0.
    pub lanes: Lanes,
    /// For each data symbol.
    waveform: Vec<Complex32>,
}

impl Notch {
    /// `signs` are those of the data symbols.
    pub fn new(tone: &Tone, signs: &[f32]) -> Self {
        let distance =
            |lane: usize| f64::from(carrier_number(lane)) - tone.cycles * FFT_SIZE as f64;
        let at =
            |(symbol, &sign): (usize, &f32)| phasor(tone.cycles * (symbol * SYMBOL) as f64) * sign;
        Self {
            lanes: Lanes::from_fn(|lane| f32::from(distance(lane).abs() < TONE_REACH)),
            waveform: signs.iter().enumerate().map(at).collect(),
        }
    }

    /// With unit energy, in the symbols that are `kept`.
    fn unit(&self, kept: &[bool]) -> impl Iterator<Item = Complex32> {
        let count = kept.iter().filter(|&&is_kept| is_kept).count();
        let scale = (count.max(1) as f32).sqrt().recip();
        let values = self.waveform.iter().zip(kept);
        values.map(move |(value, &is_kept)| value * (scale * f32::from(is_kept)))
    }

    /// The same on its subcarriers, and zero on the others.
    pub fn rows(&self, kept: &[bool]) -> Vec<Row> {
        let mut rows = Vec::with_capacity(kept.len());
        vectorized! {
            for value in self.unit(kept) {
                rows.push(Row::splat(value) * self.lanes);
            }
        }
        rows
    }

    /// The same as each device's codewords meet it, before their carrier turns them.
    pub fn for_codewords(&self, problem: &Problem, kept: &[bool]) -> Vec<Vec<Complex32>> {
        let amplitude = (kept.len() as f32).sqrt();
        let unturned = |drift: &Vec<Complex32>| {
            self.unit(kept)
                .zip(drift)
                .map(|(value, turn)| value * turn.conj() / amplitude)
                .collect()
        };
        problem.drift.iter().map(unturned).collect()
    }

    /// The energy that `assignment` leaves along it, on all antennas.
    pub fn cost(&self, problem: &Problem, assignment: &Assignment, kept: &[bool]) -> Lanes {
        let (rows, mut left) = (self.rows(kept), vec![Row::ZERO; problem.grid.antennas()]);
        for (symbol, row) in problem.grid.symbols().skip(1).zip(&rows) {
            add_scaled(&mut left, &row.conj(), symbol);
        }
        for (signature, sent) in problem.signatures.iter().zip(&assignment.sent) {
            add_scaled(
                &mut left,
                &(correlate(sent, &rows) * -1.0),
                &signature.channel,
            );
        }
        energy(&left)
    }
}
