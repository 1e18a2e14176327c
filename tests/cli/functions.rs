//! Histograms, their functions, weights, and vector quantization.

use crate::support::{Scratch, mse, numbers, simulate};

#[test]
fn functions_follow_from_the_histogram() {
    for round in simulate(
        "--distribution votes --devices 7 --levels 2 --histogram --function sum,majority,variance --rounds 3 --seed 1",
    )
    .rounds()
    {
        for (slot, share) in numbers(&round["true_mean"]).into_iter().enumerate() {
            let ayes = (7.0 * share).round();
            assert_eq!(numbers(&round["histogram"][slot]), [7.0 - ayes, ayes]);
            assert_eq!([&round["sum"][slot], &round["majority"][slot]], [ayes, share.round()]);
            assert!((round["variance"][slot].as_f64().unwrap() - share * (1.0 - share)).abs() < 1e-9);
        }
    }
    assert!(
        simulate("--function median --rounds 1 --seed 1").rounds()[0]
            .get("histogram")
            .is_none()
    );
}

#[test]
fn a_weighted_mean_follows_the_weights() {
    let mut settings = aircomp::Settings::from_config("first-bench").unwrap();
    (
        settings.weighted,
        settings.dimension,
        settings.rounds,
        settings.seed,
    ) = (true, Some(1), Some(1), Some(1));
    settings.range = Some(aircomp::Range::new(-10.0, 10.0).unwrap());
    settings.levels = Some(aircomp::Levels::Fixed(256));
    let rows = [[1.0, 8.0], [0.25, -8.0], [0.0, 3.0]];
    let round = aircomp::Simulation::new(settings)
        .values(move |_, device| Some(rows[device].to_vec()))
        .run()
        .unwrap()
        .next()
        .unwrap()
        .unwrap();
    assert!(
        (round.mean.unwrap()[0] - 4.8).abs() < 0.15
            && (round.truth.unwrap().mean[0] - 4.8).abs() < 1e-12
    );
}

#[test]
fn vector_quantization_works_with_either_family_of_codewords() {
    let scratch = Scratch::new();
    for (levels, flags) in [
        (16, "--antennas 512 --air ideal --receiver matched-filter"),
        (16, ""),
        (64, ""),
    ] {
        scratch.json(&format!(
            "train --simplex 10 --levels {levels} --seed 1 --output centroids.json --force"
        ));
        let ran = scratch.json(&format!("simulate --centroids centroids.json --distribution simplex --rounds 2 --seed 1 --record run --force {flags}"));
        assert!(
            (ran.figure("mse") - ran.figure("quantization_mse")).abs() < 1e-15
                && ran.figure("mse") < 5e-4,
            "{}",
            ran.summary()
        );
        assert_eq!(scratch.json("replay run").results(), ran.results());
    }
}

#[test]
fn centroids_trained_on_samples_travel_through_transmit_and_others_are_refused() {
    let scratch = Scratch::new();
    scratch.write("samples.csv", "10.0,0.0\n10.5,0.0\n-5.0,7.0\n-5.0,7.5\n");
    scratch.write("values.csv", "10.1,0.3,-4.0,7.0\n");
    scratch.json("train --seed 1 --samples samples.csv --levels 2 --output own.json");
    scratch.json("train --seed 1 --simplex 2 --levels 2 --output other.json");
    scratch.json("transmit --seed 1 --values values.csv --centroids own.json --output device");
    assert_eq!(
        mse(
            &numbers(&scratch.json("replay device").rounds()[0]["mean"]),
            &[10.25, 0.0, -5.0, 7.25]
        ),
        0.0
    );
    scratch
        .run("replay device --centroids other.json")
        .expect(1, "other centroids");
    scratch.write("bare.cf32", scratch.read("device.sigmf-data"));
    scratch
        .run("replay bare.cf32 --antennas 1")
        .expect(1, "--centroids");
}

#[test]
fn split_votes_and_tiny_weights_are_not_passed_off_as_results() {
    let scratch = Scratch::new();
    scratch
        .run("simulate --seed 1 --range 0,2 --function majority")
        .expect(2, "votes are split");
    scratch.write("values.csv", "0.1,0.5\n");
    scratch.json("transmit --seed 1 --values values.csv --weighted --output device");
    assert_eq!(
        scratch
            .json("replay device")
            .expect(0, "weights are so small")
            .statuses(),
        ["suspect"]
    );
}
