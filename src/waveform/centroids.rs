//! A vector quantizer: Q centroids, found by k-means.

use rand::RngExt;
use rand_distr::Exp1;

use super::codebook::ALLOWED_LEVELS;
use super::format::Alphabet;
use crate::dsp::k_means::recentre;
use crate::dsp::random::{Random, seeded, stable_hash};
use crate::error::check_range;
use crate::{Error, Result};

const MAX_ITERATIONS: usize = 50;
const WIDTHS: std::ops::RangeInclusive<usize> = 1..=4096;

#[derive(Debug, Clone, PartialEq)]
pub struct Centroids {
    points: Vec<Vec<f64>>,
    fingerprint: u64,
    distortion: f64,
    spread: f64,
}

impl Centroids {
    pub fn new(points: Vec<Vec<f64>>) -> Result<Self> {
        check_range("the number of centroids (Q)", points.len(), ALLOWED_LEVELS)?;
        check_range("the centroids' width", points[0].len(), WIDTHS)?;
        if points.iter().any(|point| {
            point.len() != points[0].len() || !point.iter().all(|value| value.is_finite())
        }) {
            return Err(Error::setting(
                "centroids must be finite and all of one width",
            ));
        }
        let fingerprint = stable_hash(points.iter().flatten().map(|value| value.to_bits())) >> 16;
        let mut centroids = Self {
            points,
            fingerprint,
            distortion: 0.0,
            spread: 0.0,
        };
        // Gaussian vectors leave at least the share d = Q^(−2/n) of their variance (Shannon's rate-distortion
        // bound), and the centroids hold the rest. In many dimensions that is far more than their spacing tells.
        let (cell, spread) = centroids.variances();
        let share = (centroids.len() as f64).powf(-2.0 / centroids.width() as f64);
        // No quantizer of finite n reaches the bound. This fits k-means for n from 2 to 48, to within a fifth.
        let excess = 1.2 + 2.0 / centroids.width() as f64;
        centroids.distortion = cell.max(excess * spread * share / (1.0 - share));
        centroids.spread = spread;
        Ok(centroids)
    }

    /// Per coordinate: the variance of the centroids themselves.
    pub fn spread(&self) -> f64 {
        self.spread
    }

    /// Per coordinate: about the squared error of the vectors that they were trained on.
    pub fn distortion(&self) -> f64 {
        self.distortion
    }

    /// Per coordinate: the variance within a centroid's cell, and that of the centroids themselves.
    ///
    /// The vectors that they were trained on are gone, so the first is judged from their spacing. A
    /// cell of spacing d in n dimensions leaves between d²/12 a coordinate and, where cells are few, d²/2n.
    fn variances(&self) -> (f64, f64) {
        let count = self.points.len() as f64;
        let width = self.width() as f64;
        let mut nearest = 0.0;
        let mut all = 0.0;
        for point in self.points.iter().step_by(self.points.len().div_ceil(32)) {
            let distances = || {
                self.points
                    .iter()
                    .map(|other| squared_distance(point, other))
            };
            nearest += distances()
                .filter(|&distance| distance > 0.0)
                .reduce(f64::min)
                .unwrap_or(0.0);
            all += distances().sum::<f64>() / count;
        }
        let sampled = self.points.len().div_ceil(self.points.len().div_ceil(32)) as f64;
        (
            nearest / sampled * (1.0 / 12.0f64).min(0.6 / width),
            all / sampled / (2.0 * width),
        )
    }

    /// Lloyd's algorithm from a k-means++ start.
    pub fn train(samples: &[Vec<f64>], levels: usize, seed: u64) -> Result<Self> {
        check_range("levels (Q)", levels, ALLOWED_LEVELS)?;
        let mut centroids = Self::new(spread_out(samples, levels, &mut seeded(&[seed]))?)?;
        for _ in 0..MAX_ITERATIONS {
            let mut points = centroids.points.clone();
            recentre(
                &mut points,
                samples
                    .iter()
                    .map(|sample| (centroids.nearest(sample), &sample[..])),
            );
            let moved = Self::new(points)?;
            if std::mem::replace(&mut centroids, moved) == centroids {
                break;
            }
        }
        Ok(centroids)
    }

    /// Enough probability vectors of `width` entries, uniform on the simplex, to train `levels` on.
    pub fn simplex_samples(width: usize, levels: usize, seed: u64) -> Result<Vec<Vec<f64>>> {
        check_range("simplex", width, 2..=*WIDTHS.end())?;
        check_range("levels (Q)", levels, ALLOWED_LEVELS)?;
        let mut rng = seeded(&[seed, 1]);
        Ok((0..(100 * levels).clamp(5000, 20_000))
            .map(|_| simplex_point(width, &mut rng))
            .collect())
    }

    pub fn points(&self) -> &[Vec<f64>] {
        &self.points
    }

    pub fn fingerprint(&self) -> u64 {
        self.fingerprint
    }

    pub fn len(&self) -> usize {
        self.points.len()
    }

    pub fn width(&self) -> usize {
        self.points[0].len()
    }

    pub fn alphabet(&self) -> Alphabet {
        Alphabet::Vector {
            width: self.width(),
            fingerprint: self.fingerprint,
        }
    }

    pub fn nearest(&self, vector: &[f64]) -> usize {
        let distances = self
            .points
            .iter()
            .map(|point| squared_distance(point, vector));
        distances
            .enumerate()
            .min_by(|a, b| a.1.total_cmp(&b.1))
            .map_or(0, |(index, _)| index)
    }
}

pub fn simplex_point(width: usize, rng: &mut Random) -> Vec<f64> {
    let point: Vec<f64> = (0..width).map(|_| rng.sample(Exp1)).collect();
    let total: f64 = point.iter().sum();
    point.iter().map(|value| value / total).collect()
}

pub fn squared_distance(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum()
}

/// k-means++: each start is drawn in proportion to its squared distance from those before it.
fn spread_out(samples: &[Vec<f64>], levels: usize, rng: &mut Random) -> Result<Vec<Vec<f64>>> {
    let mut distances = vec![1.0; samples.len()];
    let mut starts: Vec<Vec<f64>> = Vec::new();
    while starts.len() < levels {
        let Ok(weights) = rand::distr::weighted::WeightedIndex::new(&distances) else {
            return Err(Error::setting(format!(
                "the samples hold {} distinct vectors, too few for {levels} levels: ask for fewer, or add samples",
                starts.len()
            )));
        };
        let start = &samples[rng.sample(weights)];
        for (distance, sample) in distances.iter_mut().zip(samples) {
            let to_start = squared_distance(start, sample).min(1e290);
            *distance = if starts.is_empty() {
                to_start
            } else {
                to_start.min(*distance)
            };
        }
        starts.push(start.clone());
    }
    Ok(starts)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::within;

    #[test]
    fn k_means_finds_separate_clusters() {
        let centres = [[0.0, 0.0], [5.0, 0.0], [0.0, 9.0]];
        let mut rng = seeded(&[8]);
        let samples: Vec<Vec<f64>> = (0..900)
            .map(|index| {
                centres[index % 3]
                    .iter()
                    .map(|axis| axis + within(&mut rng, 0.5))
                    .collect()
            })
            .collect();
        let centroids = Centroids::train(&samples, 3, 1).unwrap();
        for centre in centres {
            assert!(
                squared_distance(&centroids.points()[centroids.nearest(&centre)], &centre) < 0.01
            );
        }
    }

    #[test]
    fn too_few_distinct_samples_are_refused() {
        let message = Centroids::train(&[vec![1.0], vec![1.0], vec![2.0]], 4, 1)
            .unwrap_err()
            .to_string();
        assert!(message.contains("2 distinct vectors"), "{message}");
    }
}
