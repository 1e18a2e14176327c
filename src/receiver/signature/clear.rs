//! Accepts a block at once where the air is clear.
//!
//! A wrong codeword, or a wrong pair, adds to its slot's residual at least an energy that follows from the channels
//! and the codebook. Where that is far more than any slot holds beyond noise, no search could find a better answer.

use num_complex::Complex32;

use super::assignment::{Assignment, Problem};
use super::disturbance::noise_ceiling;
use super::model::{QUIET_POWER, SymbolGains};
use crate::dsp::kernels::correlate;
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Row, median};

/// A wrong answer passes if its noise is this many deviations below the mean: once in 30,000.
const DEVIATIONS: f32 = 4.0;
/// Three devices on so few antennas hide each other's errors better than any pair does.
const FEWEST_ANTENNAS: usize = 4;

/// Each device's gain in each symbol, if `assignment` is beyond doubt.
pub fn gains_if_clear(problem: &Problem, assignment: &Assignment) -> Option<Vec<SymbolGains>> {
    if problem.grid.antennas() < FEWEST_ANTENNAS {
        return None;
    }
    let (entries, distance) = (problem.entries() as f32, least_distance(problem));
    let least_wrong_cost = distance
        .map(|distance| entries + distance - DEVIATIONS * (entries + 2.0 * distance).sqrt());
    let is_below = |costs: Lanes, limits: Lanes| {
        costs
            .0
            .iter()
            .zip(limits.0)
            .all(|(&cost, limit)| cost < limit)
    };
    let ceiling = noise_ceiling(problem.entries());
    if !is_below(Lanes::splat(ceiling * entries), least_wrong_cost) {
        return None;
    }
    let (mut cost, mut gains) = (
        problem.received_energy,
        Vec::with_capacity(problem.devices()),
    );
    for (device, sent) in assignment.sent.iter().enumerate() {
        let left = problem.cancelled(device, &assignment.sent, &[]);
        cost -= correlate(&problem.matched[device], sent).re + correlate(&left, sent).re;
        gains.push(data_gains(&left, sent, problem.channel_energy(device)));
    }
    // More in one slot or in all is a tone, a burst or a change of channel, which a review has to learn of.
    let is_quiet = cost.mean() < QUIET_POWER * entries
        && is_below(cost, Lanes::splat(ceiling * median(&cost.0)));
    (is_quiet && is_below(cost, least_wrong_cost)).then_some(gains)
}

/// The least energy by which the array's signal changes if one device or two take other codewords.
fn least_distance(problem: &Problem) -> Lanes {
    let mut least = Lanes::splat(f32::MAX);
    vectorized! {
        for a in 0..problem.devices() {
            let own = problem.channel_energy(a);
            least = least.min(own);
            for b in 0..a {
                let other = problem.channel_energy(b);
                let likeness = (problem.overlap(a, b).power() / (own * other)).map(f32::sqrt);
                least = least.min((Lanes::splat(1.0) - likeness) * (own + other));
            }
        }
    }
    least * (problem.codebook.length() as f32 * problem.codebook.least_squared_distance())
}

/// The pilot comes first, and counts for nothing.
fn data_gains(left: &[Row], sent: &[Row], channel_energy: Lanes) -> SymbolGains {
    let mut gains = SymbolGains {
        gains: vec![Complex32::ONE],
        precisions: vec![0.0],
    };
    left.iter()
        .zip(sent)
        .for_each(|(matched, sent)| gains.add(matched, sent, &channel_energy));
    gains
}
