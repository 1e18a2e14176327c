//! The 64 centroids of a Gaussian vector, for each width. They serve every model, since a rotated one looks Gaussian.
//!
//! Lloyd's algorithm runs on whole numbers from a shared sequence, so every device finds the same centroids.

use std::sync::OnceLock;

use crate::dsp::k_means::recentre;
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

    fn new(points: &[Vec<i32>]) -> Self {
        let axis = |axis: usize| std::array::from_fn(|level| points[level][axis]);
        Self {
            axes: (0..points[0].len()).map(axis).collect(),
            squared_norms: std::array::from_fn(|level| {
                points[level].iter().map(|value| value * value).sum()
            }),
            points: Vec::from_iter(
                points
                    .iter()
                    .flatten()
                    .map(|&value| value as f32 / DEVIATION),
            ),
        }
    }

    fn train(width: usize) -> Self {
        let mut stream = (0..).map(|index| {
            let bytes = Shared::Centroids.word(index).to_le_bytes();
            bytes.into_iter().map(i32::from).sum::<i32>() - SAMPLE_MEAN
        });
        let mut points = vec![Vec::new(); POLL_LEVELS];
        for (level, value) in (0..POLL_LEVELS)
            .cycle()
            .take(width * POLL_LEVELS)
            .zip(&mut stream)
        {
            points[level].push(value);
        }
        for _ in 0..ITERATIONS {
            let samples = Vec::from_iter(stream.by_ref().take(SAMPLES * width));
            let levels = Self::new(&points).nearest_whole(&samples);
            recentre(
                &mut points,
                levels
                    .into_iter()
                    .map(usize::from)
                    .zip(samples.chunks_exact(width)),
            );
        }
        Self::new(&points)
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
