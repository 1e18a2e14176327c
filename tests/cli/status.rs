//! Whether `ok` can be trusted, and whether the other statuses give the right reason.

use crate::support::{DISTRIBUTIONS, Scratch, floor, floors, simulate};

#[test]
fn ok_rounds_are_right_in_hard_conditions() {
    let arrays = [1, 2, 4, 16].into_iter().flat_map(|antennas| {
        [-5, 3, 10, 30].map(|snr_db| format!("--antennas {antennas} --snr-db {snr_db}"))
    });
    let receivers = [
        "ista",
        "improved-ista",
        "improved-lista",
        "constrained",
        "blind-mmse",
    ]
    .map(|name| format!("--antennas 96 --air ideal --receiver {name}"));
    let others = ["--config harsh", "--antennas 4 --keyed false"].map(String::from);
    let cases = Vec::from_iter(arrays.chain(receivers).chain(others));
    for (turn, distribution) in DISTRIBUTIONS.into_iter().enumerate() {
        let (mut trusted, mut doubted) = (0, 0);
        for (seed, flags) in (100 * turn..).zip(&cases) {
            let flags = format!(
                "{flags} --distribution {distribution} --set air.interference_chance=0.3 --rounds 16 --seed {seed}"
            );
            for round in simulate(&flags).rounds() {
                if round["status"] == "ok" {
                    trusted += 1;
                    assert!(floors(&round) <= 10.0, "{flags}: {round}");
                } else {
                    doubted += 1;
                    assert!(
                        round["reason"].is_string()
                            && (round["status"] == "lost") == round["mean"].is_null()
                    );
                }
            }
        }
        assert!(
            trusted > 60 && doubted > 60,
            "{distribution}: {trusted} and {doubted}"
        );
    }
}

#[test]
fn a_tolerance_does_not_waive_a_device_that_stopped() {
    for (seed, distribution) in DISTRIBUTIONS.into_iter().enumerate() {
        for keyed in [true, false] {
            let flags = format!(
                "--set air.cutoff_chance=0.08 --tolerance 0.02 --distribution {distribution} --keyed {keyed}"
            );
            let trusted = simulate(&format!("{flags} --rounds 40 --seed {seed}")).ok_rounds();
            assert!(
                trusted.len() >= 8
                    && trusted
                        .iter()
                        .all(|round| floors(round) * floor(10) < 0.03 * 0.03),
                "{flags}"
            );
        }
    }
}

#[test]
fn codewords_that_fit_a_tone_do_not_pass_on_an_overloaded_array() {
    let flags = "--antennas 2 --snr-db 30 --set air.tones_db=[-15] --distribution sparse --rounds 200 --seed 0";
    let trusted = simulate(flags).ok_rounds();
    assert!(trusted.len() > 120 && trusted.iter().all(|round| floors(round) < 10.0));
}

#[test]
fn the_reason_names_the_cause() {
    for (flags, reason) in [
        (
            "--antennas 8 --air ideal --receiver improved-ista",
            "too few antennas",
        ),
        (
            "--antennas 4 --receiver blind-mmse --air ideal",
            "too few antennas",
        ),
        ("--snr-db 0", "low SNR"),
        ("--set air.clipping_db=-20", "clipping"),
        (
            "--antennas 1 --devices 3 --air ideal --set air.bursts_db=10 --set air.burst_samples=1500",
            "interference",
        ),
        (
            "--set air.cutoff_chance=0.5 --dimension 480",
            "stopped sending",
        ),
        ("--set air.doppler_hz=300", "movement"),
        ("--devices 40 --antennas 2 --air ideal", "too few antennas"),
        ("--senders 12", "raise --devices"),
        ("--senders 0", "no uplink"),
    ] {
        let rounds = simulate(&format!("{flags} --rounds 10 --seed 1")).rounds();
        let reasons: Vec<&str> = rounds
            .iter()
            .filter_map(|round| round["reason"].as_str())
            .collect();
        assert!(
            reasons
                .iter()
                .filter(|given| given.contains(reason))
                .count()
                >= 6,
            "{flags}: {reasons:?}"
        );
    }
}

#[test]
fn each_devices_delay_and_offset_are_measured() {
    let rounds =
        simulate("--senders 2 --snr-db 30 --set air.residual_offset_hz=40 --rounds 40 --seed 2")
            .rounds();
    // Two draws within ±x differ by 2x/3 on average.
    for (key, limit) in [("delay_samples", 1.0), ("offset_hz", 40.0)] {
        let differences = rounds.iter().map(|round| {
            (round["heard"][0][key].as_f64().unwrap() - round["heard"][1][key].as_f64().unwrap())
                .abs()
        });
        let mean = differences.sum::<f64>() / 40.0 / limit;
        assert!((0.5..0.85).contains(&mean), "{key}: {mean}");
    }
    let snr_db = rounds
        .iter()
        .map(|round| round["snr_db"].as_f64().unwrap())
        .sum::<f64>()
        / 40.0;
    assert!((snr_db - 30.0).abs() < 1.5, "{snr_db}");
}

#[test]
fn a_device_that_cannot_be_counted_is_never_left_out_of_an_ok_round() {
    // The least count of `ok` rounds, so that rejecting every round cannot pass.
    for (flags, min_ok) in [
        (
            "--devices 3 --set air.residual_offset_hz=3000 --rounds 100",
            8,
        ),
        (
            "--antennas 128 --air ideal --senders 2 --training-symbols 0 --set air.power_spread_db=6 --rounds 40",
            10,
        ),
        (
            "--antennas 128 --air ideal --senders 2 --training-symbols 0 --rounds 40",
            36,
        ),
        (
            "--antennas 256 --air ideal --senders 7 --distribution equal --rounds 5",
            5,
        ),
    ] {
        let rounds = simulate(&format!("{flags} --seed 1")).rounds();
        let trusted: Vec<_> = rounds
            .iter()
            .filter(|round| round["status"] == "ok")
            .collect();
        assert!(
            trusted
                .iter()
                .all(|round| round["devices"] == round["true_devices"]),
            "{flags}"
        );
        assert!(trusted.len() >= min_ok, "{flags}: {}", trusted.len());
    }
    // Without training, equal values do not show how many sent them.
    let untrained = simulate(
        "--antennas 256 --air ideal --senders 7 --distribution equal --training-symbols 0 --rounds 5 --seed 1",
    );
    assert_eq!(
        untrained.expect(0, "vary so little").statuses(),
        ["suspect"; 5]
    );
}

#[test]
fn a_count_that_was_only_assumed_says_so_and_meets_no_quorum() {
    let run = |more: &str| {
        simulate(&format!(
            "--training-symbols 0 --senders 7 --tolerance 0.2 --rounds 6 --seed 2 {more}"
        ))
    };
    assert!(
        run("")
            .rounds()
            .iter()
            .all(|round| round["devices_assumed"] == true)
    );
    assert_eq!(
        run("--min-devices 5")
            .expect(0, "cannot count")
            .figure("ok"),
        0.0
    );
}

#[test]
fn dead_antennas_are_as_good_as_absent() {
    let scratch = Scratch::new();
    scratch.json("simulate --antennas 32 --air ideal --set air.dead_antennas=24 --devices 2 --training-symbols 0 --rounds 30 --seed 3 --record run");
    let live: Vec<u8> = scratch
        .read("run.sigmf-data")
        .chunks(32 * 8)
        .flat_map(|instant| instant[24 * 8..].to_vec())
        .collect();
    scratch.write("live.cf32", live);
    for receiver in ["constrained", "blind-mmse"] {
        let flags = format!("--receiver {receiver} --devices 4");
        let [dead, absent] = ["run", "live.cf32 --antennas 8"]
            .map(|capture| scratch.json(&format!("replay {capture} {flags}")));
        assert_eq!(dead.results(), absent.results(), "{receiver}");
    }
}

#[test]
fn clipping_that_starts_after_the_training_is_named() {
    let scratch = Scratch::new();
    let start = scratch
        .json("simulate --rounds 1 --seed 5 --record run")
        .rounds()[0]["start_sample"]
        .as_u64()
        .unwrap();
    let mut parts: Vec<f32> = bytemuck::pod_collect_to_vec(&scratch.read("run.sigmf-data"));
    parts[16 * (start as usize + 640 + 24 * 80)..]
        .iter_mut()
        .for_each(|part| *part = (*part * 50.0).clamp(-1.0, 1.0));
    scratch.write("run.sigmf-data", bytemuck::cast_slice(&parts));
    scratch.json("replay run").expect(0, "clipping");
}

#[test]
fn a_round_with_fewer_devices_than_asked_for_is_suspect_and_replays_so() {
    let scratch = Scratch::new();
    let run =
        |flags: &str| scratch.json(&format!("simulate --senders 6 --rounds 3 --seed 4 {flags}"));
    assert_eq!(run("--min-devices 6").statuses(), ["ok"; 3]);
    let short = run("--min-devices 7 --record short").expect(0, "too few devices: 6");
    assert_eq!(short.statuses(), ["suspect"; 3]);
    assert_eq!(scratch.json("replay short").results(), short.results());
    scratch
        .run("simulate --min-devices 11")
        .expect(2, "cannot exceed devices");
}
