//! The paper's "improved" detectors.

use ndarray::Array2;

use super::detector::{Detector, Observation};
use crate::Result;
use crate::dsp::Lanes;
use crate::dsp::simd::vectorized;

/// ẑ = round(max(z, 0)), for the counts z of another detector.
#[derive(Debug, Clone, Copy, Default)]
pub struct Rounded<D>(pub D);

impl<D: Detector> Detector for Rounded<D> {
    fn detect(&mut self, observation: &Observation) -> Result<Array2<f32>> {
        let mut counts = self.0.detect(observation)?;
        match counts.as_slice_memory_order_mut() {
            Some(counts) => round(counts),
            None => counts
                .iter_mut()
                .for_each(|count| round(std::slice::from_mut(count))),
        }
        Ok(counts)
    }
}

/// The nearest counts that are whole and not negative.
pub fn whole(counts: &[Lanes]) -> Vec<Lanes> {
    let mut whole = counts.to_vec();
    round(bytemuck::cast_slice_mut(&mut whole));
    whole
}

fn round(counts: &mut [f32]) {
    vectorized! {
        for count in counts {
            *count = if *count > 0.0 { count.round_ties_even() } else { 0.0 };
        }
    }
}
