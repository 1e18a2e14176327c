//! What a device says in place of a level, and whom the server expects.

use crate::support::{Scratch, numbers, samples, simulate};

/// Three devices, of which one is out of the range 0 to 40 in round 1, and one in round 2.
fn write_readings(scratch: &Scratch) -> &'static str {
    scratch.write("a.csv", "t,u\n21.5,10\n21.5,10\n21.5,10\n");
    scratch.write("b.csv", "t,u\n18,20\n18,20\n18,-7\n");
    scratch.write("c.csv", "t,u\n25,30\n85,30\n25,30\n");
    "--values a.csv b.csv c.csv --range 0,40 --seed 31"
}

#[test]
fn a_value_outside_the_range_shows_in_a_replay_unless_clamping_is_asked_for() {
    let scratch = Scratch::new();
    let values = write_readings(&scratch);
    for flags in [
        "",
        "--keyed",
        "--codewords spread --preamble-length 4",
        "--antennas 256 --air ideal --receiver improved-ista",
        "--antennas 32 --receiver blind-mmse",
    ] {
        let live = scratch.json(&format!("simulate {values} {flags} --record run --force"));
        let replayed = scratch
            .json("replay run")
            .expect(0, "0 below it and 1 above");
        assert_eq!(replayed.statuses(), ["ok", "suspect", "suspect"], "{flags}");
        assert_eq!(replayed.results(), live.results());
        let clamped = scratch.json("replay run --clamp").ok_rounds();
        assert!(
            clamped.iter().map(|round| &round["clamped"]).eq(&[0, 1, 1]),
            "{flags}"
        );
        let means = [
            numbers(&clamped[1]["mean"])[0],
            numbers(&clamped[2]["mean"])[1],
        ];
        assert!(
            (means[0] - 26.5).abs() < 1.0 && (means[1] - 13.33).abs() < 1.0,
            "{flags}: {means:?}"
        );
    }
    let asked = scratch.json(&format!("simulate {values} --clamp --record run --force"));
    assert_eq!(asked.statuses(), ["ok"; 3]);
    assert_eq!(scratch.json("replay run").results(), asked.results());
}

#[test]
fn a_frame_without_marks_leaves_it_to_the_simulation() {
    let scratch = Scratch::new();
    let values = write_readings(&scratch);
    let ran = scratch.json(&format!(
        "simulate {values} --keyed false --preamble-length 25 --levels 32"
    ));
    assert_eq!(ran.statuses(), ["ok", "suspect", "suspect"]);
}

#[test]
fn a_crowd_that_is_read_by_its_energies_shows_values_outside_the_range() {
    let scratch = Scratch::new();
    let names = Vec::from_iter((0..30).map(|device| format!("{device}.csv")));
    for (device, name) in names.iter().enumerate() {
        scratch.write(
            name,
            if device < 6 {
                "x\n0.5\n7\n"
            } else {
                "x\n0.5\n0.5\n"
            },
        );
    }
    let flags = "--receiver energy --training-symbols 0 --tolerance 0.3 --seed 32 --record run";
    scratch.json(&format!("simulate {flags} --values {}", names.join(" ")));
    assert_eq!(
        scratch
            .json("replay run")
            .expect(0, "outside the range")
            .statuses(),
        ["ok", "suspect"]
    );
}

#[test]
fn a_device_with_nothing_to_send_says_so_and_counts_as_heard() {
    let scratch = Scratch::new();
    let mut sum = Vec::new();
    for (device, rows) in ["0.2\n0.2\nNA\n", "0.6\nNA\nNA\n"].into_iter().enumerate() {
        scratch.write("values.csv", format!("x\n{rows}"));
        scratch.json(&format!("transmit --values values.csv --empty-rows sit-out --keyed --levels 6 --seed {device} --output own --force"));
        let own = samples(&scratch, "own");
        sum.resize(own.len(), num_complex::Complex32::ZERO);
        sum.iter_mut().zip(own).for_each(|(sum, own)| *sum += own);
    }
    scratch.write("sum.cf32", bytemuck::cast_slice(&sum));
    let ran = scratch
        .json("replay sum.cf32 --antennas 1 --devices 2 --histogram")
        .expect(0, "had nothing to send");
    assert_eq!(ran.statuses(), ["ok", "ok", "lost"]);
    let second = &ran.rounds()[1];
    assert!(second["devices"] == 1 && second["idle_devices"] == 1);
    assert!((numbers(&second["mean"])[0] - 0.2).abs() < 1e-9);
    assert_eq!(
        numbers(&second["histogram"][0]),
        [0.0, 1.0, 0.0, 0.0, 0.0, 0.0]
    );
}

#[test]
fn fewer_devices_than_were_stated_are_suspect_unless_a_quorum_is_met() {
    for (flags, status) in [
        ("--senders 4", "ok"),
        ("--senders 4 --devices 10", "suspect"),
        ("--senders 4 --set devices=5", "suspect"),
        ("--senders 4 --devices 5 --min-devices 4", "ok"),
    ] {
        let scratch = Scratch::new();
        let ran = scratch.json(&format!(
            "simulate {flags} --rounds 2 --seed 33 --record run"
        ));
        assert_eq!(ran.statuses(), [status; 2], "{flags}");
        assert_eq!(
            scratch.json("replay run").results(),
            ran.results(),
            "{flags}"
        );
    }
    let unequal = simulate("--set air.power_spread_db=18 --set air.dropout_chance=0.03 --snr-db 35 --rounds 40 --seed 34")
        .expect(0, "9 of 10 were heard");
    let trusted = unequal.ok_rounds();
    assert!(!trusted.is_empty() && trusted.iter().all(|round| round["devices"] == 10));
}

#[test]
fn a_row_that_sits_out_is_not_expected_by_the_run_or_its_replay() {
    let scratch = Scratch::new();
    scratch.write("a.csv", "x\n0.1\nNA\n0.3\n");
    scratch.write("b.csv", "x\n0.5\n0.6\n");
    let ran = scratch.json(
        "simulate --values a.csv b.csv --devices 2 --empty-rows sit-out --seed 35 --record run",
    );
    assert_eq!(ran.statuses(), ["ok"; 3]);
    assert_eq!(scratch.json("replay run").results(), ran.results());
    assert_eq!(
        scratch.json("replay run --devices 3").statuses(),
        ["suspect"; 3]
    );
}

#[test]
fn a_count_that_was_assumed_gives_no_sum_and_no_extremes() {
    let ran = simulate("--devices 400 --senders 150 --tolerance 0.05 --distribution clustered --dimension 2 --function sum,max,median --rounds 1 --seed 36")
        .expect(0, "sum has no value");
    let round = &ran.ok_rounds()[0];
    assert!(round["sum"][0].is_null() && round["max"][0].is_null() && round["median"][0].is_f64());
}

#[test]
fn weighted_values_have_no_histogram_and_their_mean_stays_in_the_range() {
    let scratch = Scratch::new();
    scratch
        .run("simulate --weighted --histogram")
        .expect(2, "do not work with --weighted");
    let ran = scratch.json(
        "simulate --weighted --distribution votes --snr-db 0 --rounds 30 --seed 37 --record run",
    );
    let answered = ran
        .rounds()
        .into_iter()
        .filter(|round| round["mean"].is_array());
    let means = Vec::from_iter(answered.flat_map(|round| numbers(&round["mean"])));
    assert!(means.len() > 500 && means.iter().all(|mean| (0.0..=1.0).contains(mean)));
    scratch
        .run("replay run --histogram")
        .expect(2, "do not work with --weighted");
}
