//! Codewords that repel each other on the sphere, for an L too short for random ones to lie far apart.
//!
//! This is part of the air interface. It uses only arithmetic that IEEE 754 defines to the last bit.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use crate::dsp::random::Shared;

/// The work grows with L·Q², and past this L·Q Gaussian codewords are nearly as good.
pub const MAX_ENTRIES: usize = 4096;
const STEPS: usize = 200;
/// Twice this oscillates.
const STEP_SIZE: f64 = 0.2;

/// Each codeword's real and imaginary parts in turn.
type Points = Vec<Vec<f64>>;

pub fn codewords(length: usize, levels: usize) -> Arc<Points> {
    // They take long to find, and a plan or a model asks for the same ones again and again.
    static KNOWN: Mutex<BTreeMap<(usize, usize), Arc<Points>>> = Mutex::new(BTreeMap::new());
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    known
        .entry((length, levels))
        .or_insert_with(|| Arc::new(repelled(length, levels)))
        .clone()
}

fn repelled(length: usize, levels: usize) -> Points {
    let start = |level: usize, part: usize| {
        (Shared::SpreadCodebook.word((level << 16 | part) as u64) >> 11) as f64
            / (1u64 << 53) as f64
            - 0.5
    };
    let points: Points = (0..levels)
        .map(|level| unit((0..2 * length).map(|part| start(level, part)).collect()))
        .collect();
    (0..STEPS).fold(points, |points, _| {
        (0..levels).map(|level| pushed(&points, level)).collect()
    })
}

/// Moved away from the mean of the others, weighted by the inverse eighth power of their distance.
fn pushed(points: &Points, level: usize) -> Vec<f64> {
    let own = &points[level];
    let mut sum = vec![0.0; points[level].len()];
    let mut total = 0.0;
    for other in points[..level].iter().chain(&points[level + 1..]) {
        let squared = own
            .iter()
            .zip(other)
            .map(|(own, other)| (own - other) * (own - other))
            .sum::<f64>()
            .max(1e-30);
        let weight = 1.0 / ((squared * squared) * (squared * squared));
        sum.iter_mut()
            .zip(other)
            .for_each(|(sum, part)| *sum += weight * part);
        total += weight;
    }
    unit(
        own.iter()
            .zip(sum)
            .map(|(own, sum)| own - STEP_SIZE * sum / total)
            .collect(),
    )
}

fn unit(point: Vec<f64>) -> Vec<f64> {
    let norm = point.iter().map(|part| part * part).sum::<f64>().sqrt();
    point.into_iter().map(|part| part / norm).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::waveform::centroids::squared_distance;

    #[test]
    fn they_lie_far_apart() {
        // Gaussian codewords come within 0.2 of each other at L = 3.
        for (length, levels, least) in [(1, 2, 3.99), (1, 4, 1.99), (3, 32, 1.05), (12, 32, 1.8)] {
            let points = codewords(length, levels);
            let pairs = (0..levels).flat_map(|a| (0..a).map(move |b| (a, b)));
            let closest = pairs
                .map(|(a, b)| squared_distance(&points[a], &points[b]))
                .fold(4.0, f64::min);
            assert!(closest > least, "L = {length}, Q = {levels}: {closest}");
        }
    }
}
