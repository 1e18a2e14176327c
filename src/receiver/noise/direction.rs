//! Where a source lies, as the array sees it: the principal eigenvector of Σ y·yᴴ, by power iteration.
//!
//! This is the only estimator of a direction. It serves the cells of a residual, the differences of the prefixes,
//! a tone's envelope and the samples before a frame alike, since [`Grid::of_samples`] lays time along the lanes.

use num_complex::Complex32;

use crate::dsp::kernels::{
    add_combination, add_outer, add_scaled, correlate, correlate_each, energy, scale,
};
use crate::dsp::simd::{one_by_one, vectorized};
use crate::dsp::{CARRIERS, Grid, Lanes, Row};

/// Two interferers, each with an echo. What is left beyond them is weighted alike in all directions.
pub const MAX_BEAMS: usize = 4;
/// Each step multiplies the error by λ₂/λ₁, which is small for any direction that matters.
const POWER_ITERATIONS: usize = 2;

/// Which lanes have one direction.
#[derive(Clone, Copy, PartialEq)]
pub enum Sharing {
    AllLanes,
    EachLane,
}

#[derive(Clone)]
pub struct Direction {
    /// a, of unit length: a row for each antenna.
    pub steering: Vec<Row>,
    /// aᴴy: a row for each symbol.
    pub series: Vec<Row>,
}

impl Direction {
    /// What `grid` holds along the part of `steering` that is orthogonal to the `earlier` ones.
    pub fn along(grid: &Grid, mut steering: Vec<Row>, earlier: &[Row]) -> Self {
        orthonormalize(&mut steering, earlier);
        let mut series = vec![Row::ZERO; grid.symbol_count()];
        correlate_each(grid.rows(), &steering, grid.antennas(), &mut series, 0);
        Self { steering, series }
    }

    /// The one for all lanes, from the loudest cell of the loudest lane. `powers` are those of the `grid`'s cells.
    pub fn strongest(grid: &Grid, powers: &[Lanes], earlier: &[Row]) -> Self {
        let loudest = |count: usize, power: &dyn Fn(usize) -> f32| {
            (0..count)
                .max_by(|&a, &b| power(a).total_cmp(&power(b)))
                .unwrap_or(0)
        };
        let totals = Lanes::total(powers.iter().copied());
        let lane = loudest(CARRIERS, &|lane| totals[lane]);
        let symbol = grid.symbol(loudest(powers.len(), &|symbol| powers[symbol][lane]));
        let start = symbol.iter().map(|row| Row::splat(row.get(lane))).collect();
        Self::along(grid, start, earlier).refined(grid, earlier, Sharing::AllLanes, |_| {})
    }

    /// a ← Σ y·s*, for the series s = aᴴy. `shape` may put what is known of the source into s.
    pub fn refined(
        mut self,
        grid: &Grid,
        earlier: &[Row],
        sharing: Sharing,
        shape: impl Fn(&mut [Row]),
    ) -> Self {
        for _ in 0..POWER_ITERATIONS {
            shape(&mut self.series);
            vectorized! { one_by_one(&mut self.series).for_each(#[inline(always)] |value| *value = value.conj()) };
            self.steering.fill(Row::ZERO);
            add_combination(
                &mut self.steering,
                &self.series,
                grid.rows(),
                grid.antennas(),
            );
            if sharing == Sharing::AllLanes {
                vectorized! { one_by_one(&mut self.steering).for_each(#[inline(always)] |row| *row = Row::splat(row.sum())) };
            }
            orthonormalize(&mut self.steering, earlier);
            correlate_each(
                grid.rows(),
                &self.steering,
                grid.antennas(),
                &mut self.series,
                0,
            );
        }
        self
    }

    /// y ← y − a·aᴴy.
    pub fn remove_from(&self, grid: &mut Grid) {
        let negated = vectorized! { Vec::from_iter(self.series.iter().map(#[inline(always)] |&value| value * -1.0)) };
        add_outer(grid.rows_mut(), &negated, &self.steering);
    }

    /// |aᴴy|² in each cell.
    pub fn powers(&self) -> Vec<Lanes> {
        Vec::from_iter(self.series.chunks(1).map(energy))
    }

    /// The steering of one that all lanes share.
    pub fn gains(&self) -> Vec<Complex32> {
        self.steering.iter().map(|row| row.get(0)).collect()
    }
}

/// ‖y‖² in each cell.
pub fn cell_powers(grid: &Grid) -> Vec<Lanes> {
    grid.symbols().map(energy).collect()
}

/// Gram–Schmidt, on every subcarrier. Twice, so that what rounding leaves along a beam is not scaled up.
/// It gives the energy that lay outside the `earlier` steerings.
pub fn orthonormalize(steering: &mut [Row], earlier: &[Row]) -> Lanes {
    let mut pass = || {
        for other in earlier.chunks_exact(steering.len()) {
            let overlap = correlate(steering, other);
            add_scaled(steering, &vectorized! { overlap * -1.0 }, other);
        }
        let energy = energy(steering);
        scale(
            steering,
            &vectorized! { energy.at_least(f32::MIN_POSITIVE).map(f32::sqrt).recip() },
        );
        energy
    };
    let outside = pass();
    if !earlier.is_empty() {
        pass();
    }
    outside
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};
    use crate::waveform::ofdm::phasor;

    #[test]
    fn the_error_of_a_direction_is_that_of_a_sample_eigenvector() {
        const ANTENNAS: usize = 8;
        const INSTANTS: usize = 480;
        const INR: f32 = 20.0;
        let mut rng = seeded(&[92]);
        let truth = Vec::from_iter(
            (0..ANTENNAS).map(|antenna| phasor(0.3 * antenna as f64) / (ANTENNAS as f32).sqrt()),
        );
        let error = |_| {
            let mut samples = Vec::new();
            for _ in 0..INSTANTS {
                let source = complex_normal(&mut rng) * INR.sqrt();
                samples.extend(
                    truth
                        .iter()
                        .map(|gain| gain * source + complex_normal(&mut rng)),
                );
            }
            let mut grid = Grid::of_samples(ANTENNAS, &samples);
            let found = Direction::strongest(&grid, &cell_powers(&grid), &[]);
            found.remove_from(&mut grid);
            assert!((grid.mean_power() - 7.0 / 8.0).abs() < 0.06);
            let overlap: Complex32 = found
                .gains()
                .iter()
                .zip(&truth)
                .map(|(a, b)| a * b.conj())
                .sum();
            1.0 - overlap.norm_sqr()
        };
        let mean_error = (0..50).map(error).sum::<f32>() / 50.0;
        // sin²θ = (M − 1)(1 + INR)/(N · INR²), by first-order perturbation.
        let expected = (ANTENNAS - 1) as f32 * (1.0 + INR) / (INSTANTS as f32 * INR * INR);
        assert!(
            (mean_error / expected - 1.0).abs() < 0.15,
            "{mean_error} {expected}"
        );
    }
}
