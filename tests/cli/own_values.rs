//! The user's own values: those that do not fit the format, weights, and files that differ.

use serde_json::Value;

use crate::support::{Ran, Scratch, mean_of, mse, numbers, random_values};

/// Four devices with two rounds of 30 values, uniform from `low` to `high`. It gives the flag that names them.
fn write_devices(scratch: &Scratch, low: f64, high: f64) -> &'static str {
    for device in 0..4 {
        let line = |row: &Vec<f64>| {
            let cells = row
                .iter()
                .map(|share| (low + share * (high - low)).to_string());
            cells.collect::<Vec<_>>().join(",") + "\n"
        };
        let (rows, _) = random_values(device, 2, 30);
        scratch.write(
            &format!("{device}.csv"),
            rows.iter().map(line).collect::<String>(),
        );
    }
    "--seed 2 --values 0.csv 1.csv 2.csv 3.csv"
}

/// The largest error of any value, in its own standard errors.
fn worst_deviation(ran: &Ran) -> f64 {
    let deviations = |round: Value| {
        let [mean, truth, std_error] =
            ["mean", "true_mean", "std_error"].map(|key| numbers(&round[key]));
        (0..mean.len()).map(move |at| (mean[at] - truth[at]).abs() / std_error[at])
    };
    ran.rounds()
        .into_iter()
        .flat_map(deviations)
        .fold(0.0, f64::max)
}

#[test]
fn signed_values_in_the_default_range_are_suspect_and_the_range_that_is_advised_holds_them() {
    let scratch = Scratch::new();
    let values = write_devices(&scratch, -0.7, 0.4);
    let ran = scratch
        .json(&format!("simulate {values} --output means.csv"))
        .expect(0, "warning: in round 0,");
    assert_eq!(ran.statuses(), ["suspect"; 2]);
    assert!(worst_deviation(&ran) < 4.0);
    let first = &ran.rounds()[0];
    let shares = (0..4).flat_map(|device| random_values(device, 2, 30).0.remove(0));
    assert_eq!(
        first["clamped"],
        shares.filter(|share| 1.1 * share < 0.7).count()
    );
    let table = scratch.text("means.csv");
    assert!(
        table
            .lines()
            .nth(1)
            .unwrap()
            .ends_with(&format!(",{}", first["clamped"]))
    );

    let range = ran
        .stderr
        .rsplit("--range ")
        .next()
        .unwrap()
        .split(' ')
        .next()
        .unwrap();
    let wider = scratch.json(&format!("simulate {values} --range {range}"));
    assert_eq!(wider.statuses(), ["ok"; 2]);
    assert!(
        wider.rounds().iter().all(|round| round["clamped"] == 0)
            && !wider.stderr.contains("clamped")
    );
}

#[test]
fn clamping_may_be_asked_for_but_its_error_bars_and_a_tolerance_count_that() {
    let scratch = Scratch::new();
    let values = write_devices(&scratch, -0.7, 0.4);
    let ran = scratch
        .json(&format!("simulate {values} --range -0.25,0.25 --clamp"))
        .expect(0, "no level at zero");
    assert!(ran.statuses() == ["ok"; 2] && worst_deviation(&ran) < 4.0);
    let with_tolerance = |tolerance: f64| {
        scratch.json(&format!(
            "simulate {values} --range -0.25,0.25 --clamp --tolerance {tolerance}"
        ))
    };
    assert_eq!(
        with_tolerance(0.02)
            .expect(0, "above --tolerance 0.02")
            .statuses(),
        ["suspect"; 2]
    );
    assert_eq!(with_tolerance(0.3).statuses(), ["ok"; 2]);
}

#[test]
fn even_slight_clamping_is_counted_and_suspect() {
    let scratch = Scratch::new();
    let ran = scratch.json(&format!(
        "simulate {}",
        write_devices(&scratch, -0.02, 1.02)
    ));
    assert_eq!(ran.statuses(), ["suspect"; 2]);
    assert!(ran.rounds().iter().all(|round| round["clamped"] != 0));
}

#[test]
fn centroids_are_doubted_only_for_values_unlike_their_own() {
    let scratch = Scratch::new();
    scratch.write("samples.csv", random_values(9, 1500, 3).1);
    scratch.json("train --samples samples.csv --seed 1 --output c.json");
    for (low, high, status) in [
        (0.0, 1.0, "ok"),
        (-2.0, 3.0, "suspect"),
        (1.0, 2.0, "suspect"),
    ] {
        let values = write_devices(&scratch, low, high);
        let ran = scratch.json(&format!("simulate {values} --centroids c.json --range 0,1"));
        assert_eq!(ran.statuses(), [status; 2], "{low} {high}");
        assert_eq!(
            ran.stderr.contains("far from every centroid"),
            status != "ok"
        );
        assert!(worst_deviation(&ran) < 5.0, "{low} {high}");
    }
    scratch
        .run("transmit --values 0.csv --centroids c.json --output device")
        .expect(0, "far from every centroid");
}

#[test]
fn weights_of_any_scale_give_the_weighted_mean_and_a_lone_device_refuses_them() {
    let scratch = Scratch::new();
    let values = [0.9, 0.2, 0.3, 0.1, 0.25];
    let counts = [4000.0, 300.0, 150.0, 500.0, 50.0];
    let truth: f64 = counts
        .iter()
        .zip(values)
        .map(|(count, value)| count * value / 5000.0)
        .sum();
    for scale in [2e-4, 2.5e-4, 1.0] {
        for (device, (count, value)) in counts.iter().zip(values).enumerate() {
            scratch.write(
                &format!("{device}.csv"),
                format!("n,x\n{:?},{value}\n", count * scale),
            );
        }
        let ran =
            scratch.json("simulate --seed 1 --weighted --values 0.csv 1.csv 2.csv 3.csv 4.csv");
        assert_eq!(ran.statuses(), ["ok"]);
        assert!(
            (numbers(&ran.rounds()[0]["mean"])[0] - truth).abs() < 0.05
                && worst_deviation(&ran) < 3.0
        );
    }
    scratch
        .run("transmit --weighted --values 0.csv --output device")
        .expect(2, "row 1 has the weight 4000");
    assert!(!scratch.path("device.sigmf-data").exists());
    scratch.write("1.csv", "n,x\n-0.5,0.5\n");
    scratch
        .run("simulate --weighted --values 0.csv 1.csv")
        .expect(2, "cannot be negative");
}

#[test]
fn columns_and_rounds_meet_by_name_unless_told_otherwise() {
    let scratch = Scratch::new();
    scratch.write(
        "a.csv",
        "step,wind,rain\n100,0.1,0.9\n200,0.2,0.8\n300,0.3,0.7\n",
    );
    scratch.write("b.csv", "rain,step,wind\n0.5,300,0.5\n0.7,100,0.1\n");
    let ran = scratch
        .json("simulate --seed 1 --values a.csv b.csv")
        .expect(0, "b.csv has none for the run's rounds 1");
    let truths = Vec::from_iter(
        ran.rounds()
            .iter()
            .flat_map(|round| numbers(&round["true_mean"])),
    );
    assert!(mse(&truths, &[0.1, 0.8, 0.2, 0.8, 0.4, 0.6]) < 1e-20 && ran.statuses() == ["ok"; 3]);
    scratch.write("c.csv", "step,wind,snow\n100,0.3,0.1\n");
    scratch
        .run("simulate --values a.csv c.csv")
        .expect(2, "it lacks rain, and it alone has snow");
    let joined = scratch.json("simulate --seed 1 --values a.csv c.csv --by-position");
    let by_position = mean_of(&[&vec![0.1, 0.9], &vec![0.3, 0.1]]);
    assert_eq!(numbers(&joined.rounds()[0]["true_mean"]), by_position);
    scratch
        .run("transmit --values b.csv --output device")
        .expect(0, "do not rise evenly");
}

#[test]
fn a_count_may_be_written_with_a_point() {
    let scratch = Scratch::new();
    scratch.write(
        "floats.toml",
        "devices = 3.0\nlevels = 16.0\nrounds = 1e0\nseed = 4.0\nair.burst_samples = 200.0\n",
    );
    let plain = scratch
        .json("simulate --devices 3 --levels 16 --rounds 1 --seed 4 --antennas 8 --air ideal");
    for flags in [
        "--config floats.toml",
        "--devices 3.0 --levels 16.0 --rounds 1.0 --seed 4. --antennas 8.0 --air ideal",
        "--set devices=3.0 --set levels=16.0 --set preamble_length=25.0 --rounds 1 --seed 4 --antennas 8 --air ideal",
    ] {
        assert_eq!(
            scratch.json(&format!("simulate {flags}")).results(),
            plain.results()
        );
    }
    scratch
        .run("simulate --set devices=3.5")
        .expect(2, "devices: invalid type");
    scratch.run("simulate --devices 3.5").expect(2, "--devices");
}

#[test]
fn an_adaptive_server_starts_from_a_format_that_its_codewords_allow() {
    let ran = Scratch::new().json("simulate --devices 2 --levels auto --codewords dft --preamble-length 6 --rounds 3 --seed 1");
    assert!(
        ran.rounds()
            .iter()
            .all(|round| round["levels"] == 4 && round["status"] == "ok")
    );
}
