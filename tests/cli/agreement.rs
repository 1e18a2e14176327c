//! Values that agree: keyed codewords, and what one codebook for all can and cannot do.

use crate::support::{DISTRIBUTIONS, Scratch, floors, numbers, simulate};

#[test]
fn keyed_values_of_every_kind_decode_on_an_overloaded_array() {
    for distribution in DISTRIBUTIONS {
        let ran = simulate(&format!(
            "--devices 24 --antennas 6 --distribution {distribution} --rounds 8 --seed 21"
        ));
        let trusted = ran.ok_rounds();
        assert!(trusted.len() >= 7, "{distribution}: {}", ran.summary());
        assert!(
            trusted
                .iter()
                .all(|round| round["keyed"] == true && floors(round) < 3.0)
        );
    }
}

#[test]
fn with_one_codebook_votes_that_outnumber_the_array_are_suspect_and_their_error_bars_hold() {
    let ran = simulate("--devices 26 --distribution votes --keyed false --rounds 12 --seed 22");
    let mut covered = 0;
    for round in ran.rounds() {
        assert!(
            round["reason"].as_str().unwrap().contains("use --keyed"),
            "{round}"
        );
        let [mean, truth, error] =
            ["mean", "true_mean", "std_error"].map(|key| numbers(&round[key]));
        covered += (0..48)
            .filter(|&at| (mean[at] - truth[at]).abs() <= 2.0 * error[at])
            .count();
    }
    assert!(covered as f64 >= 0.93 * 12.0 * 48.0, "{covered}");
}

#[test]
fn a_codeword_that_two_devices_share_is_not_cancelled_as_a_tone() {
    for distribution in ["votes", "sparse"] {
        let ran = simulate(&format!(
            "--devices 2 --antennas 2 --distribution {distribution} --rounds 600 --seed 3"
        ));
        let trusted = ran.ok_rounds();
        assert!(
            trusted.len() > 590 && trusted.iter().all(|round| floors(round) < 10.0),
            "{distribution}"
        );
    }
}

#[test]
fn a_crowds_mean_is_not_pulled_to_the_middle_on_either_side_of_the_limit_for_keys() {
    for (devices, is_keyed) in [(64, true), (76, false)] {
        let ran = simulate(&format!(
            "--devices {devices} --antennas 4 --distribution clustered --rounds 2 --seed 23"
        ));
        assert_eq!(ran.rounds()[0]["keyed"] == true, is_keyed);
        assert!(ran.figure("mse") < 1e-3, "{}", ran.summary());
    }
}

#[test]
fn codewords_are_keyed_where_that_helps_and_can_be_read() {
    for (flags, is_keyed) in [
        ("", true),
        ("--antennas 10", false),
        ("--antennas 10 --keyed", true),
        ("--keyed false", false),
        ("--training-symbols 0", false),
        ("--receiver signature", true),
        ("--receiver energy", false),
        ("--devices 70 --antennas 2", false),
    ] {
        let round = &simulate(&format!("{flags} --rounds 1 --seed 24")).rounds()[0];
        assert_eq!(round["keyed"] == true, is_keyed, "{flags}");
        assert!(round["network"].is_u64());
    }
    let first_interface =
        simulate("--keyed false --preamble-length 25 --levels 32 --rounds 1 --seed 24");
    assert!(first_interface.ok_rounds()[0]["network"].is_null());
    let scratch = Scratch::new();
    scratch
        .run("simulate --keyed --training-symbols 0")
        .expect(2, "follows from its training");
    scratch
        .run("simulate --keyed --receiver ista")
        .expect(2, "cannot read keyed");
}

#[test]
fn a_receiver_that_cannot_read_a_keyed_recording_says_so_in_one_line() {
    let scratch = Scratch::new();
    let live = scratch.json("simulate --distribution votes --rounds 4 --seed 25 --record run");
    assert_eq!(scratch.json("replay run").results(), live.results());
    for receiver in ["constrained", "blind-mmse", "energy"] {
        let ran = scratch
            .run(&format!("replay run --receiver {receiver}"))
            .expect(2, "cannot read keyed codewords");
        assert_eq!(
            (ran.stdout.as_str(), ran.stderr.lines().count()),
            ("", 1),
            "{}",
            ran.stderr
        );
    }
}

#[test]
fn like_vectors_share_the_error_of_their_centroids_and_the_error_bars_say_so() {
    use rand::{RngExt, SeedableRng};
    let mut rng = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(26);
    let mut normals = |count: usize| {
        Vec::<f64>::from_iter((0..count).map(|_| rng.sample(rand_distr::StandardNormal)))
    };
    let text = |values: &[f64], width: usize| {
        let line = |row: &[f64]| Vec::from_iter(row.iter().map(f64::to_string)).join(",") + "\n";
        String::from_iter(values.chunks(width).map(line))
    };
    let scratch = Scratch::new();
    scratch.write("samples.csv", text(&normals(6 * 3000), 6));
    scratch.json("train --samples samples.csv --seed 1 --output c.json");
    for own_share in [0.01_f64, 0.3, 1.0] {
        let common = normals(6 * 96);
        for device in 0..6 {
            let mixed = |(common, own): (&f64, f64)| {
                common * (1.0 - own_share).sqrt() + own * own_share.sqrt()
            };
            let values = Vec::from_iter(common.iter().zip(normals(6 * 96)).map(mixed));
            scratch.write(&format!("{device}.csv"), text(&values, 96));
        }
        let ran = scratch.json(
            "simulate --seed 1 --centroids c.json --values 0.csv 1.csv 2.csv 3.csv 4.csv 5.csv",
        );
        let stated = ran
            .rounds()
            .into_iter()
            .flat_map(|round| numbers(&round["std_error"]));
        let ratio =
            stated.map(|error| error * error).sum::<f64>() / (6.0 * 96.0) / ran.figure("mse");
        assert!((0.7..2.0).contains(&ratio), "{own_share}: {ratio}");
    }
}
