//! What every bench has: tones, bursts, leakage, and carriers that are off.

use num_complex::Complex32;

use crate::signal;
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
        "tones_db=[-24]",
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
            good_rounds(&format!(
                "--antennas 2 --air ideal --devices 3 --set air.{air}"
            )) >= 37,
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
        let rounds = scratch.json(&format!("simulate --antennas 2 --air ideal --devices 1 --snr-db 25 --rounds 40 --network 1 --seed {seed} --record {name}")).rounds();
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
        .json("replay sum.cf32 --antennas 2 --devices 2 --min-devices 1")
        .rounds();
    assert_eq!(decoded.len(), 40);
    for (round, heard) in decoded.iter().zip(&rounds) {
        let error = mse(&numbers(&round["mean"]), &numbers(&heard["true_mean"]));
        assert!(
            round["status"] == "suspect" || error < 3.0 * floor(1),
            "{round}"
        );
    }
    // Without the late device the rounds pass, so it is what they are refused for.
    assert!(
        scratch
            .json("replay heard --devices 2 --min-devices 1")
            .figure("ok")
            >= 36.0
    );
}

#[test]
fn interferers_that_key_hop_and_drift_are_rejected() {
    for (flags, least) in [
        ("--interferer fsk,12", 36),
        ("--interferer hopping,12", 36),
        ("--interferer on-off,12", 36),
        ("--interferer hopping,0 --interferer on-off,0", 34),
        (
            "--antennas 2 --devices 3 --air impaired --interferer fsk,0",
            30,
        ),
        (
            "--antennas 2 --devices 3 --air impaired --interferer hopping,0",
            30,
        ),
    ] {
        assert!(good_rounds(flags) >= least, "{flags}");
    }
}

#[test]
fn the_other_receivers_gain_from_the_noise_model_too() {
    for receiver in [
        "blind-mmse --antennas 64 --air ideal",
        "constrained --antennas 128 --air ideal --devices 3",
    ] {
        assert!(
            good_rounds(&format!("--receiver {receiver} --interferer on-off,12")) >= 30,
            "{receiver}"
        );
    }
}

#[test]
fn channels_are_followed_as_they_move() {
    assert!(good_rounds("--set air.doppler_hz=60 --dimension 144") >= 36);
}

#[test]
fn weak_devices_are_heard_or_else_the_round_says_that_they_may_be_missing() {
    assert!(good_rounds("--set air.power_spread_db=15 --snr-db 40") >= 38);
    let rounds = simulate("--set air.power_spread_db=20 --rounds 40 --seed 12").rounds();
    let short: Vec<_> = rounds
        .iter()
        .filter(|round| round["devices"] != 10)
        .collect();
    assert!(short.len() >= 10 && short.iter().all(|round| round["status"] == "suspect"));
}

#[test]
fn a_device_that_comes_early_does_not_take_the_place_of_the_punctual_ones() {
    let scratch = Scratch::new();
    let record = |devices: usize| {
        let ran = scratch.json(&format!(
            "simulate --devices {devices} --rounds 5 --keyed --network 1 --seed {devices} --record r{devices}"
        ));
        (
            ran.rounds(),
            signal::load(&scratch, &format!("r{devices}"), 8),
        )
    };
    let (rounds, mut sum) = record(9);
    let (_, single) = record(1);
    let start = rounds[3]["start_sample"].as_u64().unwrap() as usize;
    for (sum, single) in sum.iter_mut().zip(&single) {
        (start..start + signal::BURST.len()).for_each(|time| sum[time - 900] += single[time] / 3.0);
    }
    signal::save(&scratch, "sum", &sum);
    let decoded = scratch
        .json("replay sum --min-devices 9")
        .expect(0, "before the others")
        .rounds();
    assert!(
        decoded.len() == 5 && decoded[3]["devices"] == 9 && decoded[3]["status"] == "ok",
        "{}",
        decoded[3]
    );
    assert!(
        mse(
            &numbers(&decoded[3]["mean"]),
            &numbers(&rounds[3]["true_mean"])
        ) < 3.0 * floor(9)
    );
}

#[test]
fn missing_samples_make_a_round_suspect_with_error_bars_that_cover() {
    let scratch = Scratch::new();
    for frame in ["", "--keyed false --preamble-length 25 --levels 32"] {
        missing_samples_are_noticed(&scratch, frame);
    }
}

fn missing_samples_are_noticed(scratch: &Scratch, frame: &str) {
    let ran = scratch
        .json(&format!(
            "simulate {frame} --rounds 3 --dimension 96 --seed 6 --record run --force"
        ))
        .rounds();
    let array = signal::load(scratch, "run", 8);
    let [start, next] = [1, 2].map(|round| ran[round]["start_sample"].as_u64().unwrap() as usize);
    // The first joins this round's header to the next one's body.
    for (at, count) in [(650, next - start), (3000, 2), (3500, 80), (5000, 200)] {
        let cut =
            |antenna: &Vec<_>| [&antenna[..start + at], &antenna[start + at + count..]].concat();
        signal::save(scratch, "cut", &Vec::from_iter(array.iter().map(cut)));
        let round = scratch.json("replay cut").rounds().remove(1);
        // With a network's id, another round's training is not even recognised.
        if frame.is_empty() && at == 650 {
            assert_eq!(round["status"], "lost");
            continue;
        }
        assert_eq!(round["status"], "suspect", "{count}");
        let errors = numbers(&round["mean"])
            .into_iter()
            .zip(numbers(&ran[1]["true_mean"]));
        let covered = errors
            .zip(numbers(&round["std_error"]))
            .filter(|((mean, truth), error)| (mean - truth).abs() <= 2.0 * error);
        assert!(covered.count() >= 86, "{count}: {round}");
    }
}

#[test]
fn a_tone_that_starts_in_a_later_block_is_listed_at_its_level() {
    let scratch = Scratch::new();
    let ran = scratch
        .json("simulate --rounds 1 --dimension 240 --seed 6 --record run")
        .rounds();
    let mut array = signal::load(&scratch, "run", 8);
    let start = ran[0]["start_sample"].as_u64().unwrap() as usize + 6000;
    for (antenna, samples) in array.iter_mut().enumerate() {
        for (time, sample) in samples.iter_mut().enumerate().skip(start) {
            *sample += Complex32::from_polar(
                0.3,
                (-0.9 * time as f64).rem_euclid(std::f64::consts::TAU) as f32 + antenna as f32,
            );
        }
    }
    signal::save(&scratch, "tone", &array);
    let round = scratch.json("replay tone").rounds().remove(0);
    let figure = |value: &serde_json::Value| value.as_f64().unwrap();
    assert!(
        round["status"] == "ok" && (figure(&round["snr_db"]) - 20.0).abs() < 2.0,
        "{round}"
    );
    assert!(
        (figure(&round["tones"][0]["level_db"]) - 6.0).abs() < 2.0,
        "{round}"
    );
}

#[test]
fn leakage_on_a_large_array_and_tones_at_a_low_snr_cost_few_rounds() {
    for (flags, min_ok, max_lost) in [
        ("--snr-db 5 --set air.leakage_db=-25", 12.0, 0.0),
        ("--snr-db 0 --set air.tones_db=[0,-15]", 3.0, 1.0),
    ] {
        let ran = simulate(&format!(
            "--air impaired --antennas 32 --rounds 12 --seed 7 {flags}"
        ));
        assert!(
            ran.figure("ok") >= min_ok && ran.figure("lost") <= max_lost,
            "{}",
            ran.summary()
        );
    }
}
