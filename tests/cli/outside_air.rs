//! `transmit` files, mixed by a channel model that is not the product's.

use num_complex::Complex32;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use crate::signal::{self, Array};
use crate::support::{Scratch, floor, mean_of, mse, numbers, random_values};

const ROUNDS: usize = 6;

fn gaussian(rng: &mut Xoshiro256PlusPlus) -> Complex32 {
    Complex32::new(rng.sample(StandardNormal), rng.sample(StandardNormal)) / 2f32.sqrt()
}

/// Mixes a device for each of `flags` at about 20 dB into "mixed", and returns the true means.
fn mix(
    scratch: &Scratch,
    flags: &[&str],
    antennas: usize,
    columns: usize,
    gain: f32,
) -> Vec<Vec<f64>> {
    let (mut rng, mut array, mut values): (_, Array, _) = (
        Xoshiro256PlusPlus::seed_from_u64(1),
        vec![Vec::new(); antennas],
        Vec::new(),
    );
    for (device, flags) in flags.iter().enumerate() {
        let (rows, text) = random_values(device as u64, ROUNDS, columns);
        scratch.write("values.csv", text);
        scratch.json(&format!(
            "transmit --values values.csv --output device --force --seed 1 {flags}"
        ));
        let sent = [
            vec![Complex32::ZERO; 777],
            signal::load(scratch, "device", 1).remove(0),
        ]
        .concat();
        assert!(
            sent.iter().all(|sample| sample.norm() <= 1.0)
                && (device == 0 || sent.len() == array[0].len())
        );
        let arriving = signal::shifted(
            &signal::reshaped(&sent, rng.random_range(-1.0..1.0), sent.len()),
            (3100.0 + rng.random_range(-10.0..10.0)) / 1e6,
        );
        for antenna in &mut array {
            let fading = gaussian(&mut rng);
            antenna.resize(sent.len(), Complex32::ZERO);
            antenna
                .iter_mut()
                .zip(&arriving)
                .for_each(|(sum, sample)| *sum += sample * fading);
        }
        values.push(rows);
    }
    let noise = 0.017 * (flags.len() as f32).sqrt();
    array
        .iter_mut()
        .flatten()
        .for_each(|sample| *sample = (*sample + gaussian(&mut rng) * noise) * gain);
    signal::save(scratch, "mixed", &array);
    (0..ROUNDS)
        .map(|round| mean_of(&values.iter().map(|rows| &rows[round]).collect::<Vec<_>>()))
        .collect()
}

#[test]
fn they_decode_at_the_floor_whatever_the_start_gain_and_offset() {
    for (gain, columns) in [(1e-9, 100), (3e4, 60)] {
        let scratch = Scratch::new();
        let (truths, ran) = (
            mix(&scratch, &[""; 10], 8, columns, gain),
            scratch.json("replay mixed"),
        );
        assert_eq!(ran.statuses(), ["ok"; ROUNDS]);
        let total: f64 = ran
            .rounds()
            .iter()
            .zip(&truths)
            .map(|(round, truth)| mse(&numbers(&round["mean"]), truth))
            .sum();
        assert!(total / (ROUNDS as f64) < 1.3 * floor(10));
    }
}

#[test]
fn the_header_tells_the_format_and_a_contradicting_flag_is_refused() {
    let scratch = Scratch::new();
    let truths = mix(
        &scratch,
        &["--levels 64 --preamble-length 30 --range -1,1"; 3],
        4,
        5,
        1.0,
    );
    assert!(
        mse(
            &numbers(&scratch.json("replay mixed").rounds()[2]["mean"]),
            &truths[2]
        ) < 1e-3
    );
    for (flag, right) in [
        ("--levels 32", "--levels 64"),
        ("--preamble-length 25", "--preamble-length 30"),
        ("--range 0,1", "--range -1,1"),
        ("--dimension 4", "--dimension 5"),
        ("--weighted", "no weights"),
        ("--training-symbols 30", "--training-symbols 24"),
    ] {
        assert_eq!(
            scratch
                .run(&format!("replay mixed --json {flag}"))
                .expect(1, right)
                .figure("ok"),
            0.0
        );
    }
}

#[test]
fn one_device_with_other_settings_is_never_averaged_in() {
    let (scratch, mut flags) = (Scratch::new(), [""; 10]);
    flags[4] = "--range 0,2";
    mix(&scratch, &flags, 8, 48, 1.0);
    assert_eq!(
        scratch
            .run("replay mixed --json")
            .expect(0, "other settings")
            .figure("ok"),
        0.0
    );
}

#[test]
fn noise_and_silence_hold_no_round() {
    let (scratch, mut rng) = (Scratch::new(), Xoshiro256PlusPlus::seed_from_u64(2));
    for (antennas, level) in [(1, 1.0), (4, 1.0), (2, 0.0)] {
        signal::save(
            &scratch,
            "noise",
            &(0..antennas)
                .map(|_| (0..500_000).map(|_| gaussian(&mut rng) * level).collect())
                .collect::<Array>(),
        );
        assert_eq!(
            scratch
                .run("replay noise --json")
                .expect(1, "no round")
                .figure("rounds"),
            0.0
        );
    }
}

#[test]
fn a_replay_gives_the_results_of_the_run_that_recorded_it() {
    let scratch = Scratch::new();
    for flags in [
        "--config harsh",
        "--antennas 16 --air ideal --receiver ista --levels 8",
        "--devices 1 --set air.dropout_chance=0.5 --sample-rate 2MHz",
    ] {
        let ran = scratch.json(&format!(
            "simulate --rounds 12 --seed 3 --record run --force {flags}"
        ));
        assert_eq!(
            scratch.json("replay run").results(),
            ran.results(),
            "{flags}"
        );
    }
}
