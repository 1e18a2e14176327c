//! Accepts a block at once where the air is clear.
//!
//! A wrong codeword, or a wrong pair, adds to its slot's residual at least an energy that follows from the channels
//! and the codebook. Where that is far more than any slot holds beyond noise, no search could find a better answer.

use num_complex::Complex32;

use super::assignment::{Assignment, Problem};
use super::disturbance::noise_ceiling;
use super::model::{QUIET_POWER, SymbolGains};
use crate::dsp::kernels::{add_combination, add_scaled, correlate};
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Row, median};

/// A wrong answer passes if its noise is this many deviations below the mean: once in 30,000.
const DEVIATIONS: f32 = 4.0;
/// Three devices on so few antennas hide each other's errors better than any pair does.
const FEWEST_ANTENNAS: usize = 4;

/// What a slot with a wrong answer costs at least.
pub struct Margin(Lanes);

impl Margin {
    /// `None` where noise alone could cost as much.
    pub fn of(problem: &Problem) -> Option<Self> {
        let (entries, distance) = (problem.entries() as f32, least_distance(problem));
        let least_wrong_cost = distance
            .map(|distance| entries + distance - DEVIATIONS * (entries + 2.0 * distance).sqrt());
        let is_wide = is_below(
            Lanes::splat(noise_ceiling(problem.entries()) * entries),
            least_wrong_cost,
        );
        (is_wide && problem.grid.antennas() >= FEWEST_ANTENNAS).then_some(Self(least_wrong_cost))
    }
}

fn is_below(costs: Lanes, limits: Lanes) -> bool {
    costs
        .0
        .iter()
        .zip(limits.0)
        .all(|(&cost, limit)| cost < limit)
}

/// MMSE with decision feedback: each device, strongest first, has the earlier ones cancelled and the later ones suppressed.
/// That costs less than the linear separation, and in clear air it is right far more often.
pub fn successive_start(problem: &Problem) -> Assignment {
    let (count, mut matrix) = (problem.devices(), problem.overlap.clone());
    for device in 0..count {
        // The second term keeps the pivots positive in single precision.
        matrix[device * (count + 1)].re +=
            Lanes::splat(1.0) + problem.channel_energy(device) * 1e-4;
    }
    // Eliminating from the last device up leaves the feedback left of the diagonal, and the forward filter right of it.
    for pivot in (1..count).rev() {
        let (above, pivot_row) = matrix.split_at_mut(pivot * count);
        let scale = pivot_row[pivot].re.recip() * -1.0;
        for row in above.chunks_exact_mut(count) {
            let (left, factor) = row.split_at_mut(pivot);
            vectorized! { factor[0] = factor[0] * scale };
            add_scaled(left, &factor[0], &pivot_row[..pivot]);
        }
    }
    let mut signals = problem.matched.clone();
    for device in (0..count).rev() {
        let (own, later) = signals.split_at_mut(device + 1);
        add_combination(
            &mut own[device],
            &matrix[device * count..][device + 1..count],
            later,
        );
    }
    let mut assignment = problem.empty_assignment();
    for ((device, signal), row) in signals
        .iter_mut()
        .enumerate()
        .zip(matrix.chunks_exact_mut(count))
    {
        vectorized! { row[..device].iter_mut().for_each(#[inline(always)] |entry| *entry = *entry * -1.0) };
        add_combination(signal, &row[..device], &assignment.sent[..device]);
        let scores = problem.scores(device, signal, row[device].re - Lanes::splat(1.0));
        problem.place(&mut assignment, device, &scores);
    }
    assignment
}

/// Each device's gain in each symbol, if `assignment` is beyond doubt.
pub fn gains_if_clear(
    problem: &Problem,
    assignment: &Assignment,
    Margin(least_wrong_cost): Margin,
) -> Option<Vec<SymbolGains>> {
    let (entries, ceiling) = (problem.entries() as f32, noise_ceiling(problem.entries()));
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

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::dsp::random::{complex_normal, seeded};
    use crate::dsp::smoother::Smoother;
    use crate::dsp::{CARRIERS, Grid};
    use crate::receiver::signature::model::{Signature, add_device};
    use crate::scheme::codebook::{Codebook, Codewords};

    #[test]
    fn six_devices_on_six_antennas_are_decoded_and_any_one_wrong_codeword_is_refused() {
        let (mut rng, codebook) = (
            seeded(&[46]),
            Codebook::new(Codewords::Gaussian, 25, 32).unwrap(),
        );
        let mut signature = |amplitude: f32| {
            let channel: Vec<Row> = (0..6)
                .map(|_| Row::splat(complex_normal(&mut rng) * amplitude))
                .collect();
            Signature {
                smoother: Smoother::least_squares(&channel),
                channel,
                phases: vec![0.3; 26],
                radians_per_symbol: 0.0,
            }
        };
        let (signatures, faint) = (
            [8.0, 7.0, 6.0, 5.0, 4.0, 3.0].map(&mut signature),
            [8.0, 0.3].map(signature),
        );
        let mut grid = Grid::new(
            6,
            (0..6 * 26)
                .map(|_| Row::from_fn(|_| complex_normal(&mut rng)))
                .collect(),
        );
        let (noise, weights) = (grid.clone(), [1.0; 26]);
        assert!(Margin::of(&Problem::new(&codebook, &noise, &faint, &weights)).is_none());
        let empty = Problem::new(&codebook, &noise, &signatures, &weights);
        let mut truth = empty.empty_assignment();
        for (device, signature) in signatures.iter().enumerate() {
            (0..CARRIERS)
                .for_each(|lane| empty.set(&mut truth, device, lane, rng.random_range(0..32)));
            add_device(
                &mut grid,
                1.0,
                &[&[Row::ZERO], &truth.sent[device][..]].concat(),
                &signature.channel,
            );
        }
        let problem = Problem::new(&codebook, &grid, &signatures, &weights);
        let is_clear = |assignment: &Assignment| {
            gains_if_clear(&problem, assignment, Margin::of(&problem).unwrap()).is_some()
        };
        let start = successive_start(&problem);
        assert!(start.levels == truth.levels && is_clear(&start));
        for step in 1..32 {
            let mut wrong = truth.clone();
            problem.set(&mut wrong, 5, step, (truth.level(5, step) + step) % 32);
            assert!(!is_clear(&wrong));
        }
    }
}
