//! The 64 centroids of a Gaussian vector, for each width. They serve every model, since a rotated one looks Gaussian.
//!
//! Lloyd's algorithm runs on whole numbers from a shared sequence, so every device finds the same centroids.

use std::sync::OnceLock;

use crate::dsp::random::Shared;
use crate::dsp::simd::vectorized;
use crate::waveform::poll::{POLL_LEVELS, WIDTHS};

/// The standard deviation of a sample, which is the sum of eight random bytes: √(8 · (256² − 1)/12).
const DEVIATION: f32 = 209.0;
const SAMPLE_MEAN: i32 = 1020;
const ITERATIONS: usize = 40;
/// Fresh ones in each iteration. A centroid's 400 leave it a quarter of a percent of the noise.
const SAMPLES: usize = 400 * POLL_LEVELS;
/// A rotated value is held to this many deviations, which keeps the scores within 32 bits.
const MAX_DEVIATIONS: f32 = 32.0;

pub struct Centroids {
    /// For each axis, every centroid's coordinate.
    axes: Vec<[i32; POLL_LEVELS]>,
    squared_norms: [i32; POLL_LEVELS],
    /// One centroid after another, for unit variance.
    points: Vec<f32>,
}

impl Centroids {
    pub fn of_width(width: usize) -> &'static Self {
        static ALL: [OnceLock<Centroids>; *WIDTHS.end()] =
            [const { OnceLock::new() }; *WIDTHS.end()];
        ALL[width - 1].get_or_init(|| Self::train(width))
    }

    fn new(axes: Vec<[i32; POLL_LEVELS]>) -> Self {
        let point = |level: usize| axes.iter().map(move |axis| axis[level]);
        Self {
            squared_norms: std::array::from_fn(|level| {
                point(level).map(|value| value * value).sum()
            }),
            points: (0..POLL_LEVELS)
                .flat_map(point)
                .map(|value| value as f32 / DEVIATION)
                .collect(),
            axes,
        }
    }

    fn train(width: usize) -> Self {
        let mut stream = (0..).map(|index| {
            let bytes = Shared::Centroids.word(index).to_le_bytes();
            bytes.into_iter().map(i32::from).sum::<i32>() - SAMPLE_MEAN
        });
        let mut axes = vec![[0; POLL_LEVELS]; width];
        axes.as_flattened_mut()
            .iter_mut()
            .zip(&mut stream)
            .for_each(|(own, value)| *own = value);
        let mut centroids = Self::new(axes);
        for _ in 0..ITERATIONS {
            let samples = Vec::from_iter(stream.by_ref().take(SAMPLES * width));
            let mut sums = vec![[0; POLL_LEVELS]; width];
            let mut counts = [0; POLL_LEVELS];
            for (sample, level) in samples
                .chunks_exact(width)
                .zip(centroids.nearest_whole(&samples))
            {
                counts[usize::from(level)] += 1;
                sums.iter_mut()
                    .zip(sample)
                    .for_each(|(axis, value)| axis[usize::from(level)] += value);
            }
            let means = |(sums, old): (&[i32; POLL_LEVELS], &[i32; POLL_LEVELS])| {
                std::array::from_fn(|level| {
                    sums[level].checked_div(counts[level]).unwrap_or(old[level])
                })
            };
            centroids = Self::new(sums.iter().zip(&centroids.axes).map(means).collect());
        }
        centroids
    }

    /// The lowest level that has the highest 2·xᵀc − ‖c‖², for each vector x.
    fn nearest_whole(&self, vectors: &[i32]) -> Vec<u8> {
        let mut levels = Vec::with_capacity(vectors.len() / self.axes.len());
        vectorized! {
            for vector in vectors.chunks_exact(self.axes.len()) {
                let mut scores = self.squared_norms;
                for (value, axis) in vector.iter().zip(&self.axes) {
                    for (score, coordinate) in scores.iter_mut().zip(axis) {
                        *score = score.wrapping_sub(coordinate.wrapping_mul(2 * value));
                    }
                }
                let least = scores.iter().fold(i32::MAX, |least, &score| least.min(score));
                levels.push(scores.iter().position(|&score| score == least).unwrap_or(0) as u8);
            }
        }
        levels
    }

    /// The level of each vector in `values`, which have unit variance.
    pub fn nearest(&self, values: &[f32]) -> Vec<u8> {
        let whole = |value: &f32| (value.clamp(-MAX_DEVIATIONS, MAX_DEVIATIONS) * DEVIATION) as i32;
        let pieces = values.chunks(1024 * self.axes.len());
        pieces
            .flat_map(|piece| self.nearest_whole(&Vec::from_iter(piece.iter().map(whole))))
            .collect()
    }

    pub fn point(&self, level: u8) -> &[f32] {
        let width = self.axes.len();
        &self.points[usize::from(level) * width..][..width]
    }
}
