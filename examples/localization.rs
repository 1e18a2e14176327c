//! Multi-sensor localization. Ten sensors around a field each measure only their distance to a
//! target, and send how badly each cell of a grid fits it. The mean of those maps, read off the air,
//! is lowest at the target. The measurements and the air are simulated.

use std::f64::consts::TAU;

use aircomp::{Settings, Simulation, Status};
use num_complex::Complex64 as Point;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

const FIELD_M: f64 = 100.0;
const CELLS_PER_SIDE: usize = 20;
const RANGE_ERROR_M: f64 = 4.0;
const SENSORS: usize = 10;
const TARGETS: u32 = 20;

fn cell_centre(cell: usize) -> Point {
    Point::new(
        (cell % CELLS_PER_SIDE) as f64 + 0.5,
        (cell / CELLS_PER_SIDE) as f64 + 0.5,
    ) * FIELD_M
        / CELLS_PER_SIDE as f64
}

fn target(round: u32) -> Point {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(round.into());
    Point::new(rng.random(), rng.random()) * FIELD_M
}

/// The squared range error of each cell, capped at four deviations and scaled to 0..1.
fn misfit_map(round: u32, sensor: usize) -> Vec<f64> {
    let position = Point::new(0.5, 0.5) * FIELD_M
        + Point::from_polar(0.8 * FIELD_M, TAU * sensor as f64 / SENSORS as f64);
    let error: f64 =
        Xoshiro256PlusPlus::seed_from_u64((1 + sensor as u64) << 32 | u64::from(round))
            .sample(StandardNormal);
    let range_m = (target(round) - position).norm() + RANGE_ERROR_M * error;
    let misfit = |cell: usize| {
        (((cell_centre(cell) - position).norm() - range_m) / (4.0 * RANGE_ERROR_M))
            .powi(2)
            .min(1.0)
    };
    (0..CELLS_PER_SIDE.pow(2)).map(misfit).collect()
}

fn best_cell(map: &[f64]) -> Point {
    cell_centre(
        (0..map.len())
            .min_by(|&a, &b| map[a].total_cmp(&map[b]))
            .unwrap_or(0),
    )
}

fn main() -> aircomp::Result<()> {
    let mut settings = Settings::from_config("small-array")?;
    settings.devices = SENSORS;
    settings.rounds = Some(TARGETS);
    settings.dimension = Some(CELLS_PER_SIDE.pow(2));
    settings.seed = Some(1);
    let mut located = 0;
    let mut over_the_air_m = 0.0;
    let mut perfect_link_m = 0.0;
    for round in Simulation::new(settings)
        .values(|round, sensor| Some(misfit_map(round, sensor)))
        .run()?
    {
        let round = round?;
        if let (Status::Ok, Some(map), Some(truth)) = (round.status, &round.mean, &round.truth) {
            located += 1;
            over_the_air_m += (best_cell(map) - target(round.round)).norm();
            perfect_link_m += (best_cell(&truth.mean) - target(round.round)).norm();
        }
    }
    let [over_the_air_m, perfect_link_m] =
        [over_the_air_m, perfect_link_m].map(|total| total / f64::from(located));
    println!(
        "{located} of {TARGETS} targets located, {over_the_air_m:.1} m off on average; {perfect_link_m:.1} m over a perfect link"
    );
    assert!(
        located >= TARGETS - 1
            && over_the_air_m < perfect_link_m + 0.5
            && over_the_air_m < RANGE_ERROR_M
    );
    Ok(())
}
