//! What every bench has: tones, bursts, leakage, and carriers that are off.

use crate::support::{Scratch, floor, mse, numbers, simulate};

/// Of 40 rounds, those that are `ok` and within three times the floor. None may be `ok` and wrong.
#[track_caller]
fn good_rounds(flags: &str) -> usize {
    let rounds = simulate(&format!("{flags} --rounds 40 --seed 12")).rounds();
    let trusted = rounds.iter().filter(|round| round["status"] == "ok");
    let ratios: Vec<f64> = trusted
        .map(|round| {
            mse(&numbers(&round["mean"]), &numbers(&round["true_mean"]))
                / floor(round["true_devices"].as_u64().unwrap() as usize)
        })
        .collect();
    assert!(
        ratios.iter().all(|&ratio| ratio < 10.0),
        "{flags}: {ratios:?}"
    );
    ratios.iter().filter(|&&ratio| ratio < 3.0).count()
}

#[test]
fn tones_and_leakage_are_taken_out() {
    for air in [
        "tones_db=[-30]",
        "tones_db=[10]",
        "tones_db=[-10,-10,-10]",
        "tones_db=[0] --set air.tone_drift_hz_per_s=1e5",
        "leakage_db=-20",
    ] {
        assert!(good_rounds(&format!("--set air.{air}")) >= 37, "{air}");
    }
}

#[test]
fn bursts_are_weighted_down_even_when_they_hit_the_header() {
    for air in [
        "bursts_db=0",
        "bursts_db=15",
        "bursts_db=15 --set air.burst_kind=ofdm",
    ] {
        assert!(good_rounds(&format!("--set air.{air}")) >= 36, "{air}");
    }
}

#[test]
fn each_devices_carrier_may_be_hundreds_of_hertz_off_or_settle_late() {
    for air in ["residual_offset_hz=400", "pull_hz=300"] {
        assert!(good_rounds(&format!("--set air.{air}")) >= 38, "{air}");
    }
}

#[test]
fn two_antennas_cope_too() {
    for air in ["residual_offset_hz=300", "leakage_db=-25", "tones_db=[-10]"] {
        assert!(
            good_rounds(&format!("--antennas 2 --devices 3 --set air.{air}")) >= 37,
            "{air}"
        );
    }
}

#[test]
fn the_training_of_two_devices_is_not_taken_for_tones() {
    let flags =
        "--devices 2 --antennas 2 --air impaired --preamble-length 10 --rounds 300 --seed 5";
    for round in simulate(flags).rounds() {
        assert!(
            round["tones"].is_null() && round["bursts"].is_null(),
            "{round}"
        );
    }
}

#[test]
fn a_whole_room_long_echoes_and_very_clean_air_work() {
    for (flags, least) in [
        ("--config room", 36),
        ("--set air.delay_spread_us=1.5", 36),
        ("--snr-db 60", 40),
    ] {
        assert!(good_rounds(flags) >= least, "{flags}");
    }
}

#[test]
fn inspect_finds_a_tone_that_was_added_to_a_capture_and_the_bursts() {
    let scratch = Scratch::new();
    scratch.json("simulate --rounds 6 --seed 2 --set air.bursts_db=5 --record run");
    let mut parts: Vec<f32> = bytemuck::pod_collect_to_vec(&scratch.read("run.sigmf-data"));
    for (time, instant) in parts.chunks_exact_mut(16).enumerate() {
        for (antenna, sample) in instant.chunks_exact_mut(2).enumerate() {
            let (sin, cos) =
                (std::f64::consts::TAU * 0.1234 * time as f64 + antenna as f64).sin_cos();
            (sample[0], sample[1]) = (sample[0] + 0.1 * cos as f32, sample[1] + 0.1 * sin as f32);
        }
    }
    scratch.write("tone.cf32", bytemuck::cast_slice(&parts));
    let found = scratch
        .json("inspect tone.cf32 --antennas 8 --report tone.html")
        .summary();
    let (tone, bursts) = (&found["tones"][0], &found["bursts"]);
    assert!(
        (tone["offset_hz"].as_f64().unwrap() - 123_400.0).abs() < 100.0 && tone["sightings"] == 6,
        "{found}"
    );
    assert!(
        (bursts["mean_level_db"].as_f64().unwrap() - 4.0).abs() < 3.0 && bursts["rounds"] == 6,
        "{found}"
    );
    assert!(
        [
            "A tone at +123.4 kHz",
            "Bursts that were weighted down",
            "±"
        ]
        .iter()
        .all(|text| scratch.text("tone.html").contains(text))
    );

    scratch.json("simulate --rounds 6 --seed 2 --record quiet");
    let quiet = scratch.json("inspect quiet").summary();
    assert!(
        quiet["tones"].as_array().unwrap().is_empty() && quiet["bursts"].is_null(),
        "{quiet}"
    );
}

#[test]
fn a_stronger_device_that_starts_after_the_training_is_never_taken_for_the_one_that_was_heard() {
    let scratch = Scratch::new();
    let record = |name: &str, seed: u64| {
        let rounds = scratch.json(&format!("simulate --antennas 2 --devices 1 --snr-db 25 --rounds 40 --seed {seed} --record {name}")).rounds();
        (
            rounds,
            bytemuck::pod_collect_to_vec::<u8, f32>(&scratch.read(&format!("{name}.sigmf-data"))),
        )
    };
    let ((rounds, mut sum), (_, late)) = (record("heard", 1), record("late", 2));
    for round in &rounds {
        let data_start = round["start_sample"].as_u64().unwrap() as usize + 640 + 24 * 80;
        (4 * data_start..4 * (data_start + 26 * 80)).for_each(|part| sum[part] += 1.6 * late[part]);
    }
    scratch.write("sum.cf32", bytemuck::cast_slice(&sum));
    let decoded = scratch
        .json("replay sum.cf32 --antennas 2 --devices 2")
        .rounds();
    assert_eq!(decoded.len(), 40);
    for (round, sent) in decoded
        .iter()
        .zip(&rounds)
        .filter(|(round, _)| round["status"] == "ok")
    {
        assert!(
            mse(&numbers(&round["mean"]), &numbers(&sent["true_mean"])) < 10.0 * floor(1),
            "{round}"
        );
    }
}
