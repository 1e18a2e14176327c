//! `plan`, adaptive Q and `sweep`.

use crate::support::Scratch;

const SWEEP: &str = "config = 'small-array'\ntrials = 50\n[axes]\nsnr_db = [3, 20]\n'air.power_spread_db' = [0, 6]\n";

fn column(scratch: &Scratch, file: &str, name: &str) -> Vec<f64> {
    let mut reader = csv::Reader::from_path(scratch.path(file)).unwrap();
    let index = reader
        .headers()
        .unwrap()
        .iter()
        .position(|own| own == name)
        .unwrap();
    reader
        .records()
        .map(|record| record.unwrap()[index].parse().unwrap())
        .collect()
}

#[test]
fn the_planned_q_is_near_the_best_on_other_seeds() {
    let scratch = Scratch::new();
    let plan =
        scratch.json("plan --antennas 4 --air impaired --devices 4 --preamble-length 10 --snr-db 10 --rounds 128");
    scratch.write("q.toml", "config = 'small-array'\nseed = 77\n[settings]\nantennas = 4\ndevices = 4\npreamble_length = 10\nsnr_db = 10\n[axes]\nlevels = [2, 4, 8, 16, 32, 64, 128, 256]");
    scratch.run("sweep q.toml --output .").expect(0, "");
    let errors = column(&scratch, "q.csv", "mse");
    let chosen = errors[plan.figure("levels").log2() as usize - 1];
    assert!(
        errors.iter().all(|&other| chosen <= 1.5 * other),
        "{errors:?} {}",
        plan.summary()
    );
    assert!((plan.figure("air_time_s") - 43.0 * 80e-6).abs() < 1e-12);
}

#[test]
fn q_follows_a_falling_snr_and_the_recording_needs_no_flags() {
    let scratch = Scratch::new();
    let ran = scratch.json("simulate --antennas 8 --air ideal --devices 2 --preamble-length 8 --levels auto --rounds 24 --seed 1 --record run --set air.snr_steps=[[10,-1.0]]");
    let levels: Vec<u64> = ran
        .rounds()
        .iter()
        .map(|round| round["levels"].as_u64().unwrap())
        .collect();
    assert!(
        levels[5..10].iter().all(|&levels| levels == 256)
            && levels[20..].iter().all(|&levels| levels <= 64),
        "{levels:?}"
    );
    assert_eq!(scratch.json("replay run").results(), ran.results());
    // Counts read with the wrong Q would be no better than a guess.
    assert!(ran.rounds().iter().all(|round| crate::support::mse(
        &crate::support::numbers(&round["mean"]),
        &crate::support::numbers(&round["true_mean"])
    ) < 0.01));
}

#[test]
fn shards_and_a_resumed_run_equal_one_run() {
    let scratch = Scratch::new();
    scratch.write("s.toml", SWEEP);
    scratch
        .run("sweep s.toml --output whole")
        .expect(0, "s.svg");
    scratch
        .run("sweep s.toml --output a --shard 1/3")
        .expect(0, "");
    scratch
        .run("sweep s.toml --output a --shard 2/3")
        .expect(0, "");
    scratch
        .run("sweep s.toml --output a --merge")
        .expect(1, "only 8 of 12 jobs");
    scratch
        .run("sweep s.toml --output b --shard 3/3")
        .expect(0, "");
    scratch
        .run("sweep s.toml --output a --merge b")
        .expect(0, "");
    // A journal cut in mid-line, as a crash leaves it.
    let journal = scratch.text("whole/s.1-of-1.journal");
    std::fs::create_dir(scratch.path("resumed")).unwrap();
    scratch.write("resumed/s.1-of-1.journal", &journal[..journal.len() / 2]);
    scratch
        .run("sweep s.toml --output resumed")
        .expect(0, "done already");
    for file in ["a/s.csv", "a/s.svg", "resumed/s.csv"] {
        assert_eq!(
            scratch.text(file),
            scratch.text(&format!("whole/{}", file.split('/').nth(1).unwrap()))
        );
    }
    scratch
        .run("sweep s.toml --output whole --seed 2")
        .expect(1, "other settings");
}

#[test]
fn the_symbol_level_mode_agrees_with_the_sample_level() {
    let scratch = Scratch::new();
    let series = "[[series]]\nlabel = 'noisy'\nconfig = 'small-array'\naxes = { snr_db = [2, 20] }\n\
                  [[series]]\nlabel = 'paper'\nsettings = { receiver = 'constrained', snr_db = 5 }\naxes = { antennas = [32, 96] }\n";
    let [symbols, samples] = ["symbols", "samples"].map(|mode| {
        scratch.write(
            &format!("{mode}.toml"),
            format!("mode = '{mode}'\ntrials = 60\n{series}"),
        );
        scratch
            .run(&format!("sweep {mode}.toml --output ."))
            .expect(0, "");
        column(&scratch, &format!("{mode}.csv"), "mse")
    });
    assert!(
        symbols
            .iter()
            .zip(&samples)
            .all(|(a, b)| (a / b).ln().abs() < 0.2),
        "{symbols:?} {samples:?}"
    );
}

#[test]
fn hardening_and_sparsity_match_their_formulas() {
    let scratch = Scratch::new();
    scratch
        .run("sweep paper-hardening paper-sparsity --output .")
        .expect(0, "");
    let [antennas, errors] =
        ["antennas", "hardening"].map(|name| column(&scratch, "paper-hardening.csv", name));
    assert!(
        antennas
            .iter()
            .zip(errors)
            .all(|(antennas, error)| (error * antennas - 1.0).abs() < 0.15)
    );
    // The eighth row is 10 uniform values on 256 levels.
    assert!(
        (column(&scratch, "paper-sparsity.csv", "sparsity")[7]
            - 255.0 * (1.0 - (254.0f64 / 255.0).powi(10)))
        .abs()
            < 0.05
    );
}

#[test]
fn every_ready_sweep_is_valid_and_a_bad_one_is_refused_before_it_starts() {
    let scratch = Scratch::new();
    scratch
        .run("sweep paper accuracy targets receiver-map device-map status --trials 2 --shard 999/1000")
        .expect(0, "");
    for (from, to, words) in [
        ("snr_db", "snr", "line 4: unknown key `snr`"),
        ("power_spread_db", "doppler_hz", "mode = \"samples\""),
        ("[3, 20]", "3", "must list"),
    ] {
        scratch.write("bad.toml", SWEEP.replace(from, to));
        scratch.run("sweep bad.toml").expect(2, words);
    }
}

#[test]
fn a_sweep_gives_the_scheduled_and_the_analog_rivals() {
    let scratch = Scratch::new();
    let sweep = |link: &str| {
        format!(
            "config = 'small-array'\nplot = 'air-time'\ntrials = 4\n[settings]\n{link}\n[axes]\ndevices = [10, 400]\n"
        )
    };
    scratch.write("air.toml", sweep("distribution = 'clustered'"));
    scratch.run("sweep air.toml --output .").expect(0, "");
    let [turns, groups, polled, polling] = [
        "one_at_a_time_ms",
        "mu_mimo_ms",
        "polled_devices",
        "polling_ms",
    ]
    .map(|name| column(&scratch, "air.csv", name));
    assert!(groups[0] < 0.5 * turns[0] && groups[1] < 0.5 * turns[1]);
    // At the floor a poll needs everyone. A crowd's error is that of a sample.
    assert!(polled[0] == 10.0 && polling[0] == groups[0]);
    assert!((20.0..300.0).contains(&polled[1]) && polling[1] < 0.8 * groups[1]);
    assert!(scratch.text("air.svg").contains("multi-user MIMO"));

    let analog_mse = |error_db: i32| {
        let link = format!("link = 'analog'\nestimation_error_db = {error_db}");
        scratch.write("analog.toml", sweep(&link));
        scratch
            .run("sweep analog.toml --output . --force")
            .expect(0, "");
        column(&scratch, "analog.csv", "mse")[0]
    };
    assert!(analog_mse(-5) > 3.0 * analog_mse(-40));
    scratch.write("wrong.toml", sweep("power_limit_db = 3"));
    scratch
        .run("sweep wrong.toml --output .")
        .expect(2, "belongs to link");
}
