//! Finds the marks in a combined signal, for detectors that know only the Q levels.

use std::cell::OnceCell;
use std::sync::Arc;

use num_complex::Complex32;

use crate::dsp::kernels::energy;
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Row};
use crate::receiver::paper::combine::Shares;
use crate::receiver::paper::detect::Solver;
use crate::waveform::codebook::{Codebook, CodebookId, PerCodebook};

/// A device's codeword has an energy of 1. A detector leaves most of a mark's, since the levels' codewords are unlike it.
const MIN_MARK_CORRELATION: f32 = 0.3;
const DEVIATIONS: f32 = 3.0;
/// Three more codewords fit any signal a little better. Real marks take at least this much off a slot's residual, and half of it.
const MIN_GAIN: f32 = 0.5;

#[derive(Default)]
pub struct MarkSearch(PerCodebook<(Arc<Codebook>, OnceCell<Solver>)>);

pub struct Marked<'a> {
    /// With the marks, as the counts are.
    pub codebook: &'a Codebook,
    pub counts: Vec<Lanes>,
    pub left: Vec<Row>,
}

impl MarkSearch {
    /// Counts with marks, if they explain what a detector's own have `left`.
    pub fn find(
        &mut self,
        id: CodebookId,
        shares: &Shares,
        left: &[Row],
        devices: usize,
    ) -> Option<Marked<'_>> {
        if !id.has_marks {
            return None;
        }
        let (codebook, solver) = self.0.get(id, || (Codebook::whole(id), OnceCell::new()));
        let before = energy(left);
        // The mark's own correlation has to stand out from what else is left, of which each real dimension has a share.
        let deviation = (before.mean() / (2 * left.len()) as f32).sqrt();
        let floor = (DEVIATIONS * deviation).max(MIN_MARK_CORRELATION);
        let is_present = |mark: usize| {
            let correlation = correlation(left, codebook.codeword(mark));
            correlation.0.iter().any(|&own| own > floor)
        };
        if !(id.levels..codebook.levels()).any(is_present) {
            return None;
        }
        let solver = solver.get_or_init(|| Solver::new(codebook));
        let counts = solver.counts(&shares.signal, devices);
        let left = residual(codebook, shares, &counts, devices);
        let marked = Lanes::total(counts[id.levels..].iter().copied());
        let is_better = before.zip(energy(&left), |before, after| {
            f32::from(before - after > MIN_GAIN.max(before / 2.0))
        });
        ((marked * is_better).sum() > 0.0).then_some(Marked {
            codebook,
            counts,
            left,
        })
    }
}

/// Re(cᴴ · signal).
fn correlation(signal: &[Row], codeword: &[Complex32]) -> Lanes {
    vectorized! {
        let mut sum = Lanes::ZERO;
        for (row, entry) in signal.iter().zip(codeword) {
            sum += row.re * entry.re + row.im * entry.im;
        }
        sum
    }
}

/// y − Pz, where y is K times the shares.
pub fn residual(
    codebook: &Codebook,
    shares: &Shares,
    counts: &[Lanes],
    devices: usize,
) -> Vec<Row> {
    let mut left = codebook.synthesize(counts);
    vectorized! {
        for (left, &share) in left.iter_mut().zip(&shares.signal) {
            *left = share * devices as f32 - *left;
        }
    }
    left
}
