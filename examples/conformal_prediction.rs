//! Federated conformal prediction. Ten sites hold calibration data for a shared classifier. The
//! server reads the histogram of their scores off the air, and from it the threshold that makes
//! prediction sets hold the true class 90% of the time. The data and the air are simulated.

use aircomp::{Settings, Simulation, Status};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

const CLASSES: usize = 10;
const EXAMPLES_PER_SITE: usize = 96;
const LEVELS: usize = 32;
const NOMINAL_COVERAGE: f64 = 0.9;
const CALIBRATIONS: u32 = 40;
const TEST_EXAMPLES: usize = 5000;

/// One example's score for each class, 1 less its softmax. Class 0 is the true one.
fn scores(rng: &mut Xoshiro256PlusPlus) -> [f64; CLASSES] {
    let weights: [f64; CLASSES] = std::array::from_fn(|class| {
        (rng.sample::<f64, _>(StandardNormal) + if class == 0 { 2.5 } else { 0.0 }).exp()
    });
    weights.map(|weight| 1.0 - weight / weights.iter().sum::<f64>())
}

fn main() -> aircomp::Result<()> {
    let mut settings = Settings::from_config("small-array")?;
    settings.rounds = Some(CALIBRATIONS);
    settings.dimension = Some(EXAMPLES_PER_SITE);
    settings.histogram = true;
    settings.seed = Some(1);
    let steps = (LEVELS - 1) as f64;
    let calibrations = Simulation::new(settings).values(move |round, site| {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(u64::from(round) << 32 | site as u64);
        // Rounding up to a level, rather than at random, can only widen the sets.
        Some(
            (0..EXAMPLES_PER_SITE)
                .map(|_| (scores(&mut rng)[0] * steps).ceil() / steps)
                .collect(),
        )
    });

    let mut rng = Xoshiro256PlusPlus::seed_from_u64(u64::MAX);
    let mut tests = 0;
    let mut covered = 0;
    let mut set_sizes = 0;
    for round in calibrations.run()? {
        let round = round?;
        let Some(histogram) = round.histogram.filter(|_| round.status == Status::Ok) else {
            continue;
        };
        let rank =
            ((round.devices * EXAMPLES_PER_SITE + 1) as f64 * NOMINAL_COVERAGE).ceil() as usize;
        let at_most = |level: usize| {
            histogram
                .counts()
                .iter()
                .flat_map(|counts| &counts[..=level])
                .map(|&count| usize::from(count))
                .sum::<usize>()
        };
        let threshold = (0..LEVELS)
            .find(|&level| at_most(level) >= rank)
            .map_or(1.0, |level| level as f64 / steps);
        for scores in (0..TEST_EXAMPLES).map(|_| scores(&mut rng)) {
            tests += 1;
            covered += usize::from(scores[0] <= threshold);
            set_sizes += scores.iter().filter(|&&score| score <= threshold).count();
        }
    }

    let coverage = covered as f64 / tests as f64;
    let set_size = set_sizes as f64 / tests as f64;
    println!(
        "coverage {coverage:.3} for a nominal {NOMINAL_COVERAGE}, with sets of {set_size:.2} of {CLASSES} classes"
    );
    assert!(coverage >= NOMINAL_COVERAGE && set_size < 2.0);
    Ok(())
}
