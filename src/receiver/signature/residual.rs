//! What the devices' codewords leave of a block, on the antennas: e = y − Σₖ hₖ xₖ.
//!
//! Cancelling through the Gram matrix takes K products a symbol for each device. Through e it takes 2M, which is
//! fewer where the devices far outnumber the antennas.

use super::assignment::Problem;
use crate::dsp::Row;
use crate::dsp::kernels::{add_scaled, correlate};
use crate::dsp::simd::vectorized;

pub struct Residual<'a> {
    problem: &'a Problem<'a>,
    rows: Vec<Row>,
}

impl<'a> Residual<'a> {
    /// `None` where the Gram matrix is the quicker way.
    pub fn of(problem: &'a Problem<'a>, sent: &[Vec<Row>]) -> Option<Self> {
        if !problem.is_far_overloaded() {
            return None;
        }
        let mut residual = Self {
            problem,
            rows: problem.data.to_vec(),
        };
        let silence = vec![Row::ZERO; problem.codebook.length()];
        for (device, sent) in sent.iter().enumerate() {
            residual.replace(device, &silence, sent);
        }
        Some(residual)
    }

    /// For a device that has gone from the symbols `before` to those `after`.
    pub fn replace(&mut self, device: usize, before: &[Row], after: &[Row]) {
        let antennas = self.problem.antennas;
        for span in &self.problem.spans {
            for symbol in span.symbols.clone() {
                let change = vectorized! { before[symbol] - after[symbol] };
                let rows = &mut self.rows[symbol * antennas..][..antennas];
                add_scaled(rows, &change, &span.channels[device]);
            }
        }
    }

    /// hₖᴴe, in each symbol.
    pub fn matched(&self, device: usize) -> Vec<Row> {
        let spans = self.problem.spans.iter();
        let channels = spans.flat_map(|span| span.symbols.clone().map(|_| &span.channels[device]));
        let symbols = self.rows.chunks_exact(self.problem.antennas);
        Vec::from_iter(
            symbols
                .zip(channels)
                .map(|(rows, channel)| correlate(rows, channel)),
        )
    }

    /// The same with what the device itself has `sent` left in.
    pub fn sparing(&self, device: usize, sent: &[Row]) -> Vec<Row> {
        let mut signal = self.matched(device);
        let energies = self.problem.overlaps(device, device);
        for (span, energy) in self.problem.spans.iter().zip(energies) {
            add_scaled(
                &mut signal[span.symbols.clone()],
                energy,
                &sent[span.symbols.clone()],
            );
        }
        signal
    }
}
