//! What the simulated devices really sent, kept beside the receiver and never shown to it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::Result;
use crate::receiver::report::overload::{self, Allowance};
use crate::receiver::report::round::{Round, Truth};
use crate::waveform::centroids::Centroids;
use crate::waveform::device::Contribution;
use crate::waveform::format::{Alphabet, Format, Header};
use crate::waveform::overload::Overload;
use crate::waveform::quantizer::Quantizer;

/// What was sent waits here for its round to come out of the receiver.
#[derive(Clone, Default)]
pub struct Ledger {
    centroids: Option<Arc<Centroids>>,
    clamp: bool,
    tolerance: Option<f64>,
    entries: Arc<Mutex<BTreeMap<u32, Entry>>>,
}

struct Entry {
    truth: Truth,
    overload: Overload,
    floor_mse: f64,
    format: Format,
}

impl Ledger {
    pub fn new(centroids: Option<Arc<Centroids>>, clamp: bool, tolerance: Option<f64>) -> Self {
        Self {
            centroids,
            clamp,
            tolerance,
            entries: Arc::default(),
        }
    }

    fn entries(&self) -> MutexGuard<'_, BTreeMap<u32, Entry>> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn enter(&self, header: &Header, contributions: &[Contribution]) -> Result<()> {
        if header.format.alphabet.is_model() {
            return Ok(());
        }
        let quantizer = Quantizer::new(&header.format, self.centroids.as_ref())?;
        if let Some(entry) = entry(&header.format, &quantizer, contributions) {
            self.entries().insert(header.round, entry);
        }
        Ok(())
    }

    /// Gives `round` its truth, and takes the senders' overload into its error bars and status.
    pub fn complete(&self, round: &mut Round) -> Overload {
        let Some(entry) = self.entries().remove(&round.round) else {
            round.clamped = Some(0);
            return Overload::default();
        };
        round.truth = Some(entry.truth);
        overload::take_in(
            round,
            &entry.overload,
            entry.floor_mse,
            self.allowance(&entry.format),
        );
        entry.overload
    }

    fn allowance(&self, format: &Format) -> Allowance {
        if format.alphabet.is_ordered() && !self.clamp {
            // Where there are marks, the receiver judges them as it would on radios.
            return if format.codebook.has_marks {
                Allowance::Unlimited
            } else {
                Allowance::None
            };
        }
        match self.tolerance {
            Some(tolerance) => Allowance::Tolerance(tolerance),
            None if self.clamp => Allowance::Unlimited,
            None => Allowance::Quantization,
        }
    }
}

fn entry(format: &Format, quantizer: &Quantizer, contributions: &[Contribution]) -> Option<Entry> {
    let devices = contributions.len();
    let width = quantizer.width();
    let weight_of = |row: &[f64]| format.weight_in(row).unwrap_or(1.0);
    let total_weight: f64 = contributions.iter().map(|own| weight_of(&own.row)).sum();
    let mut sums = vec![0.0; format.dimension];
    let mut averages = vec![0.0; format.slots() * width];
    let mut overload = Overload::default();
    for own in contributions {
        let weight = weight_of(&own.row);
        let values = &own.row[own.row.len() - format.dimension..];
        sums.iter_mut()
            .zip(values)
            .for_each(|(sum, value)| *sum += weight * value);
        for (&level, slot) in own.levels.iter().zip(averages.chunks_mut(width)) {
            quantizer.accumulate(level, [1.0], slot);
        }
        overload.add(&own.overload, weight / total_weight);
    }
    averages.iter_mut().for_each(|sum| *sum /= devices as f64);
    let quantized_mean = quantizer.means(averages).filter(|_| total_weight > 0.0)?;
    let floor_mse = quantizer.floor_mse(devices);
    let truth = Truth {
        devices,
        mean: sums.iter().map(|sum| sum / total_weight).collect(),
        quantized_mean,
        floor_mse: matches!(format.alphabet, Alphabet::Scalar(_)).then_some(floor_mse),
    };
    Some(Entry {
        truth,
        overload,
        floor_mse,
        format: *format,
    })
}
