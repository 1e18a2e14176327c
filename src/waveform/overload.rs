//! Overload distortion: the error in values that the format cannot hold. Only the sending side knows its size.

use super::format::{Alphabet, Format};
use super::mark::Mark;
use super::quantizer::Quantizer;
use super::range::Range;
use crate::wording::RANGE;

/// A vector is far from every centroid at this many times the RMS error of the vectors that they were trained on.
const FAR_DEVIATIONS: f64 = 4.0;

/// Of one device's row, or of a weighted mean over devices.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Overload {
    /// Values outside the range, or in a vector that is far from every centroid.
    pub clamped: usize,
    /// What is sent less what was meant, for those values, and 0 for the rest. Empty if there are none.
    pub errors: Vec<f64>,
    /// The least and the greatest value. Vectors have none.
    extent: Option<[f64; 2]>,
    /// Whether it is more than the tail that any set of centroids leaves out.
    is_notable: bool,
}

impl Overload {
    /// `levels` is what the quantizer made of `row`.
    pub fn of(quantizer: &Quantizer, row: &[f64], levels: &[usize]) -> Self {
        match quantizer {
            Quantizer::Scalar { range, .. } => Self::of_range(*range, row),
            Quantizer::Weighted { range, .. } => Self::of_range(*range, &row[1..]),
            Quantizer::Vector(centroids) => {
                let width = centroids.width();
                let limit = FAR_DEVIATIONS.powi(2) * centroids.distortion() * width as f64;
                let mut overload = Self::default();
                for (slot, (vector, &level)) in row.chunks(width).zip(levels).enumerate() {
                    let errors = centroids.points()[level].iter().zip(vector);
                    let errors = errors.map(|(sent, meant)| sent - meant);
                    if errors.clone().map(|error| error * error).sum::<f64>() > limit {
                        overload.clamped += width;
                        overload.errors.resize(slot * width, 0.0);
                        overload.errors.extend(errors);
                    }
                }
                if overload.clamped > 0 {
                    overload.errors.resize(row.len(), 0.0);
                }
                overload.is_notable = overload.mse() > centroids.distortion();
                overload
            }
        }
    }

    fn of_range(range: Range, values: &[f64]) -> Self {
        let outside = values.iter().filter(|&&value| !range.contains(value));
        let clamped = outside.count();
        let error = |value: &f64| value.clamp(range.low(), range.high()) - value;
        Self {
            clamped,
            errors: values.iter().filter(|_| clamped > 0).map(error).collect(),
            extent: values.iter().map(|&value| [value; 2]).reduce(union),
            is_notable: clamped > 0,
        }
    }

    /// Puts a mark in place of each of a device's `levels` that stands for a value outside the range. A vector's nearest
    /// centroid is still worth having, so only the farthest of a row is given up for a mark.
    pub fn mark(&self, format: &Format, levels: &mut [usize]) {
        let codeword = |mark: Mark| mark.codeword(format.codebook.levels);
        if let Alphabet::Vector { width, .. } = format.alphabet {
            let distance = |errors: &[f64]| errors.iter().map(|error| error * error).sum::<f64>();
            let slots = self.errors.chunks(width).map(distance).zip(levels);
            let farthest = slots.max_by(|a, b| a.0.total_cmp(&b.0));
            if let Some((_, level)) = farthest.filter(|_| self.is_notable) {
                *level = codeword(Mark::Above);
            }
            return;
        }
        // From the end, since a weight comes first.
        for (level, &error) in levels.iter_mut().rev().zip(self.errors.iter().rev()) {
            if error != 0.0 {
                *level = codeword(if error > 0.0 {
                    Mark::Below
                } else {
                    Mark::Above
                });
            }
        }
    }

    /// Adds a device that has this `share` of the mean.
    pub fn add(&mut self, device: &Self, share: f64) {
        self.count(device);
        self.errors
            .resize(self.errors.len().max(device.errors.len()), 0.0);
        for (sum, error) in self.errors.iter_mut().zip(&device.errors) {
            *sum += share * error;
        }
    }

    /// Adds all of `other` but its errors.
    pub fn count(&mut self, other: &Self) {
        self.clamped += other.clamped;
        self.extent = self.extent.into_iter().chain(other.extent).reduce(union);
        self.is_notable |= other.is_notable;
    }

    pub fn mse(&self) -> f64 {
        self.errors.iter().map(|error| error * error).sum::<f64>() / self.errors.len().max(1) as f64
    }

    /// The cause, and the fix.
    pub fn advice(&self) -> String {
        let count = self.clamped;
        let Some([low, high]) = self.extent else {
            return format!(
                "{count} values lay far from every centroid: scale the values, or train the centroids on ones like these"
            );
        };
        let fix = Range::around(low, high).map_or_else(
            || "no range can hold them, so scale or shift the values".into(),
            |range| format!("{} would hold them", RANGE.at(range)),
        );
        format!("{count} values lay outside the range and were clamped: {fix}")
    }
}

fn union(a: [f64; 2], b: [f64; 2]) -> [f64; 2] {
    [a[0].min(b[0]), a[1].max(b[1])]
}

/// Warns of the first overload of a run at once, and of the total when it is dropped.
#[derive(Default)]
pub struct OverloadWarning {
    total: Overload,
    /// What it has said.
    told: Option<String>,
}

impl OverloadWarning {
    pub fn add(&mut self, round: u32, overload: &Overload) {
        self.total.count(overload);
        if overload.is_notable && self.told.is_none() {
            let advice = self.told.insert(overload.advice());
            tracing::warn!("in round {round}, {advice}");
        }
    }
}

impl Drop for OverloadWarning {
    fn drop(&mut self) {
        if self
            .told
            .as_ref()
            .is_some_and(|told| *told != self.total.advice())
        {
            tracing::warn!("in all, {}", self.total.advice());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rand::RngExt;
    use rand_distr::StandardNormal;

    use super::*;
    use crate::dsp::random::seeded;
    use crate::waveform::centroids::Centroids;

    #[test]
    fn clamping_is_counted_and_biases_the_mean_by_each_devices_share() {
        let mut mean = Overload::default();
        mean.add(&Overload::of_range(Range::default(), &[0.5, -0.4]), 0.25);
        mean.add(&Overload::of_range(Range::default(), &[0.1, 0.9]), 0.25);
        assert!(
            mean.advice()
                .ends_with("`range = -0.4,0.9` would hold them")
        );
        mean.add(&Overload::of_range(Range::default(), &[3.0, 1.0]), 0.5);
        assert_eq!((mean.clamped, &mean.errors[..]), (2, &[-1.0, 0.1][..]));
        assert!(mean.advice().ends_with("`range = -0.4,3` would hold them"));
    }

    #[test]
    fn centroids_fit_the_vectors_they_were_trained_on_and_not_larger_ones() {
        let mut rng = seeded(&[70]);
        for (width, levels) in [(1, 16), (2, 32), (5, 32), (20, 64)] {
            let mut normal = |count: usize, scale: f64| -> Vec<f64> {
                let draw = |_| scale * rng.sample::<f64, _>(StandardNormal);
                (0..count).map(draw).collect()
            };
            let samples: Vec<Vec<f64>> = (0..3000).map(|_| normal(width, 1.0)).collect();
            let quantizer =
                Quantizer::Vector(Arc::new(Centroids::train(&samples, levels, 1).unwrap()));
            for (scale, fits) in [(1.0, true), (5.0, false)] {
                let row = normal(500 * width, scale);
                let overload =
                    Overload::of(&quantizer, &row, &quantizer.levels(&row, &mut seeded(&[1])));
                assert_eq!(overload.is_notable, !fits, "{width} {scale}");
            }
        }
    }
}
