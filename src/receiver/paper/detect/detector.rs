//! What a detector is given, and what it gives.

use ndarray::{Array2, ArrayView1, ArrayView2, Axis, s};
use num_complex::Complex32;

use crate::dsp::arrays::{lanes_from, real_array, rows_from};
use crate::dsp::{CARRIERS, Lanes, Row};
use crate::waveform::codebook::Codebook;
use crate::{Error, Result};

/// Recovers the counts z from y = Pz + n. The receiver tests whatever it returns, so a detector
/// need not judge itself.
pub trait Detector: Send + 'static {
    /// Q × slots: how many devices sent each codeword. They may be fractions.
    fn detect(&mut self, observation: &Observation) -> Result<Array2<f32>>;
}

/// The combined signal of any number of slots.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Observation<'a> {
    /// P.
    pub codebook: &'a Codebook,
    /// y, L × slots.
    pub signal: ArrayView2<'a, Complex32>,
    /// For each slot, the power of the receiver's noise in one entry of y. It leaves out what
    /// imperfect hardening adds.
    pub noise: ArrayView1<'a, f32>,
    /// What each slot's counts add up to.
    pub devices: usize,
}

impl<'a> Observation<'a> {
    /// Checks that the shapes agree.
    pub fn new(
        codebook: &'a Codebook,
        signal: ArrayView2<'a, Complex32>,
        noise: ArrayView1<'a, f32>,
        devices: usize,
    ) -> Result<Self> {
        if signal.dim() != (codebook.length(), noise.len()) || devices == 0 {
            let given = signal.dim();
            let needed = (codebook.length(), noise.len());
            return Err(Error::setting(format!(
                "an observation needs at least one device and a signal of L × slots, {needed:?}, but has {devices} and {given:?}"
            )));
        }
        Ok(Self {
            codebook,
            signal,
            noise,
            devices,
        })
    }

    /// Runs `solve` on the signal and the noise of 48 slots at a time.
    pub(super) fn solve_in_lanes(
        &self,
        mut solve: impl FnMut(&[Row], Lanes) -> Vec<Lanes>,
    ) -> Array2<f32> {
        let mut counts = Array2::zeros((self.codebook.levels(), self.noise.len()));
        let inputs = self
            .signal
            .axis_chunks_iter(Axis(1), CARRIERS)
            .zip(self.noise.axis_chunks_iter(Axis(0), CARRIERS));
        for (mut counts, (signal, noise)) in
            counts.axis_chunks_iter_mut(Axis(1), CARRIERS).zip(inputs)
        {
            counts.assign(
                &real_array(&solve(&rows_from(signal), lanes_from(noise)))
                    .slice(s![.., ..noise.len()]),
            );
        }
        counts
    }
}

#[cfg(test)]
pub mod tests {
    use ndarray::Array1;
    use rand::RngExt;

    use super::*;
    use crate::dsp::random::seeded;
    use crate::waveform::codebook::Codewords;

    /// Four devices on 32 levels, in 60 slots without noise.
    pub fn assert_recovers(
        mut detector: impl Detector,
        codewords: Codewords,
        preamble_length: usize,
    ) {
        let codebook = Codebook::new(codewords, preamble_length, 32).unwrap();
        let mut rng = seeded(&[22]);
        let mut counts = Array2::<f32>::zeros((32, 60));
        let noise = Array1::zeros(60);
        (0..4 * 60).for_each(|index| counts[(rng.random_range(0..32), index / 4)] += 1.0);
        let signal = codebook.matrix().dot(&counts.mapv(Complex32::from));
        assert_eq!(
            detector
                .detect(&Observation::new(&codebook, signal.view(), noise.view(), 4).unwrap())
                .unwrap(),
            counts
        );
    }
}
