//! What the simulated devices really sent, kept beside the receiver and never shown to it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use crate::Result;
use crate::phy::device::Contribution;
use crate::report::round::Truth;
use crate::scheme::centroids::Centroids;
use crate::scheme::format::{Alphabet, Format, Header};
use crate::scheme::quantizer::Quantizer;

/// Truths wait here for their rounds to come out of the receiver.
#[derive(Clone, Default)]
pub struct Ledger {
    centroids: Option<Arc<Centroids>>,
    truths: Arc<Mutex<BTreeMap<u32, Truth>>>,
    clamped: Arc<AtomicUsize>,
}

impl Ledger {
    pub fn new(centroids: Option<Arc<Centroids>>) -> Self {
        Self {
            centroids,
            ..Self::default()
        }
    }

    pub fn enter(&self, header: &Header, contributions: &[Contribution]) -> Result<()> {
        self.clamped.fetch_add(
            contributions
                .iter()
                .map(|contribution| contribution.clamped)
                .sum(),
            Ordering::Relaxed,
        );
        if let Some(truth) = truth(
            &header.format,
            &Quantizer::new(&header.format, self.centroids.as_ref())?,
            contributions,
        ) {
            self.truths
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .insert(header.round, truth);
        }
        Ok(())
    }

    pub fn take(&self, round: u32) -> Option<Truth> {
        self.truths
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .remove(&round)
    }

    /// Values so far that lay outside the range.
    pub fn clamped(&self) -> usize {
        self.clamped.load(Ordering::Relaxed)
    }
}

fn truth(format: &Format, quantizer: &Quantizer, contributions: &[Contribution]) -> Option<Truth> {
    let (devices, width) = (contributions.len(), quantizer.width());
    let (mut sums, mut total_weight) = (vec![0.0; format.dimension], 0.0);
    let mut averages = vec![0.0; format.slots() * width];
    for Contribution { row, levels, .. } in contributions {
        let (weight, values) = row.split_at(row.len() - format.dimension);
        let weight = weight.first().copied().unwrap_or(1.0);
        sums.iter_mut()
            .zip(values)
            .for_each(|(sum, value)| *sum += weight * value);
        total_weight += weight;
        for (&level, slot) in levels.iter().zip(averages.chunks_mut(width)) {
            quantizer.accumulate(level, [1.0], slot);
        }
    }
    averages.iter_mut().for_each(|sum| *sum /= devices as f64);
    let floor_mse = match format.alphabet {
        Alphabet::Scalar(range) => Some(range.floor_mse(format.codebook.levels, devices.max(1))),
        _ => None,
    };
    let quantized_mean = quantizer.means(averages).filter(|_| total_weight > 0.0)?;
    Some(Truth {
        devices,
        mean: sums.iter().map(|sum| sum / total_weight).collect(),
        quantized_mean,
        floor_mse,
    })
}
