//! How far a wrong answer lies from the right one: the minimum distance of the superposed codewords.
//!
//! If one device sends another codeword, the signal moves by at least ‖h‖² · d², where d is the codebook's
//! minimum distance. If two do, by (1 − |ρ|) · (‖hₐ‖² + ‖h_b‖²) · d², where ρ is the correlation of their channels.

use super::assignment::Problem;
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, median};

/// A wrong answer passes if its noise is this many deviations below the mean: once in 30,000.
const DEVIATIONS: f32 = 4.0;
/// Three devices on fewer antennas hide each other's errors better than any pair does.
const MIN_ANTENNAS: usize = 4;

/// The least squared distance by which devices `a` and `b` move the signal if both change. Where the
/// channels vary, it takes the codewords to differ evenly over the block.
pub fn pair_distance(problem: &Problem, [a, b]: [usize; 2]) -> Lanes {
    let squared_distance = problem.codebook.least_squared_distance();
    let spans = problem.overlaps(a, a).zip(problem.overlaps(b, b)).zip(problem.overlaps(a, b));
    vectorized! {
        let mut total = Lanes::ZERO;
        for (span, ((own, other), overlap)) in problem.spans.iter().zip(spans) {
            let likeness = (overlap.power() / (own.re * other.re).at_least(f32::MIN_POSITIVE)).map(f32::sqrt);
            total += (Lanes::splat(1.0) - likeness) * (own.re + other.re) * span.symbols.len() as f32;
        }
        total.at_least(0.0) * squared_distance
    }
}

/// The fast path: whether no search could find a better answer than one that leaves `cost`.
pub fn is_beyond_doubt(problem: &Problem, cost: Lanes) -> bool {
    if problem.spans.len() > 1 || problem.antennas < MIN_ANTENNAS {
        return false;
    }
    let squared_distance = problem.codebook.least_squared_distance() * problem.codebook.length() as f32;
    let mut distance = Lanes::splat(f32::MAX);
    for a in 0..problem.devices() {
        distance = distance.min(problem.channel_energies(a)[0] * squared_distance);
        distance = (0..a).fold(distance, |least, b| least.min(pair_distance(problem, [a, b])));
    }
    // In n entries of noise, a wrong answer at distance D costs n + D, with a variance of n + 2D.
    let entries = problem.entries() as f32;
    let ceiling = noise_ceiling(1, problem.entries());
    let usual = ceiling * median(&cost.0);
    cost.0.iter().zip(distance.0).all(|(cost, distance)| {
        let min_wrong_cost = entries + distance - DEVIATIONS * (entries + 2.0 * distance).sqrt();
        // What is not noise may point at a wrong answer, so it has to keep to ‖r‖ < d_min/2.
        let max_right_cost = (entries + distance / 4.0).max(usual);
        min_wrong_cost > ceiling * entries && cost.abs() < min_wrong_cost.min(max_right_cost)
    })
}
