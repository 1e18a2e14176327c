//! Federated averaging. Ten devices, each of which sees only two of five classes, train one softmax
//! classifier, and their updates are averaged on the air. The data and the air are simulated.

use aircomp::{Range, Settings, Simulation, Status};
use ndarray::{Array1, Array2, Axis};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

const DEVICES: usize = 10;
const CLASSES: usize = 5;
const FEATURES: usize = 19;
const ROUNDS: u64 = 40;
const LOCAL_STEPS: usize = 5;
const LEARNING_RATE: f64 = 0.05;
/// Updates beyond this are clamped.
const LARGEST_UPDATE: f64 = 0.25;

type Model = Array2<f64>;
type Examples = Vec<(Array1<f64>, usize)>;

/// What `LOCAL_STEPS` of gradient descent on one device's examples add to the model.
fn update(model: &Model, examples: &Examples) -> Vec<f64> {
    let mut local = model.clone();
    for _ in 0..LOCAL_STEPS {
        let mut gradient = Model::zeros(model.dim());
        for (features, class) in examples {
            let mut errors = local.dot(features).exp();
            errors /= errors.sum();
            errors[*class] -= 1.0;
            gradient += &errors
                .insert_axis(Axis(1))
                .dot(&features.view().insert_axis(Axis(0)));
        }
        local.scaled_add(-LEARNING_RATE / examples.len() as f64, &gradient);
    }
    (local - model).into_iter().collect()
}

/// The test accuracy in percent, when `average` joins each round's updates or fails to.
fn train(
    shards: &[Examples],
    test: &Examples,
    average: impl Fn(u64, Vec<Vec<f64>>) -> aircomp::Result<Option<Vec<f64>>>,
) -> aircomp::Result<f64> {
    let mut model = Model::zeros((CLASSES, FEATURES));
    for round in 0..ROUNDS {
        let mean = average(
            round,
            shards.iter().map(|shard| update(&model, shard)).collect(),
        )?;
        model
            .iter_mut()
            .zip(mean.into_iter().flatten())
            .for_each(|(weight, change)| *weight += change);
    }
    let is_right = |(features, class): &&(Array1<f64>, usize)| {
        model
            .dot(features)
            .iter()
            .all(|&logit| logit <= model.row(*class).dot(features) + 1e-9)
    };
    Ok(100.0 * test.iter().filter(is_right).count() as f64 / test.len() as f64)
}

fn over_the_air(round: u64, updates: Vec<Vec<f64>>) -> aircomp::Result<Option<Vec<f64>>> {
    let mut settings = Settings::from_config("small-array")?;
    settings.rounds = Some(1);
    settings.seed = Some(round);
    settings.dimension = Some(CLASSES * FEATURES);
    settings.range = Some(Range::new(-LARGEST_UPDATE, LARGEST_UPDATE)?);
    let result = Simulation::new(settings)
        .values(move |_, device| Some(updates[device].clone()))
        .run()?
        .next()
        .transpose()?;
    Ok(result
        .filter(|round| round.status == Status::Ok)
        .and_then(|round| round.mean))
}

fn main() -> aircomp::Result<()> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut normal =
        || Array1::from_shape_simple_fn(FEATURES, || rng.sample::<f64, _>(StandardNormal));
    let centres: Vec<Array1<f64>> = (0..CLASSES).map(|_| normal() * 0.55).collect();
    let mut example = |class: usize| (normal() + &centres[class % CLASSES], class % CLASSES);
    let shards: Vec<Examples> = (0..DEVICES)
        .map(|device| (0..100).map(|index| example(device + index % 2)).collect())
        .collect();
    let test: Examples = (0..10_000).map(example).collect();

    let exact_mean = |_, updates: Vec<Vec<f64>>| {
        Ok(Some(
            (0..CLASSES * FEATURES)
                .map(|index| {
                    updates.iter().map(|update| update[index]).sum::<f64>() / DEVICES as f64
                })
                .collect(),
        ))
    };
    let perfect = train(&shards, &test, exact_mean)?;
    let aired = train(&shards, &test, over_the_air)?;
    println!("accuracy {aired:.2}% over the air, {perfect:.2}% over a perfect link");
    assert!(perfect > 70.0 && (aired - perfect).abs() < 1.0);
    Ok(())
}
