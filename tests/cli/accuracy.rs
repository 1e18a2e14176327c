//! The MSE through the whole flowgraph. docs/accuracy.md has longer runs of the same cases.

use crate::support::{Scratch, simulate};

#[test]
fn the_papers_receiver_works_on_the_papers_array() {
    assert!(
        simulate("--config paper --dimension 480 --rounds 11 --seed 1").figure("mse") <= 1.5e-4
    );
}

#[test]
fn ten_lista_layers_match_250_ista_iterations_at_any_rho() {
    let scratch = Scratch::new();
    let truths = scratch
        .json("simulate --config paper --snr-db 10 --rounds 6 --seed 2 --record run")
        .rounds();
    let error = |flags: &str| -> f64 {
        let rounds = scratch.json(&format!("replay run {flags}")).rounds();
        let number = crate::support::numbers;
        rounds
            .iter()
            .zip(&truths)
            .map(|(round, truth)| {
                crate::support::mse(&number(&round["mean"]), &number(&truth["true_mean"]))
            })
            .sum()
    };
    for form in ["", "improved-"] {
        let lista = error(&format!("--receiver {form}lista"));
        for rho in [0.003, 0.01, 0.02, 0.03, 0.05] {
            assert!(
                lista
                    <= error(&format!(
                        "--receiver {form}ista --ista-iterations 250 --ista-rho {rho}"
                    )),
                "{form}ista at {rho}"
            );
        }
    }
}

#[test]
fn devices_correct_their_oscillators_from_a_noisy_beacon() {
    simulate("--config free-running --dimension 240 --rounds 8 --seed 3").expect_within(1.5);
    simulate("--config free-running --dimension 240 --rounds 8 --seed 3 --receiver constrained")
        .expect_within(1.5);
}

#[test]
fn a_fast_clock_does_not_slide_out_of_a_long_frame() {
    // Uncorrected, clocks within 800 ppm would slide by up to 80 samples, five times the prefix.
    let clocks = "--set air.oscillator_ppm=800 --set air.carrier_hz=100MHz";
    assert_eq!(
        simulate(&format!(
            "--config first-bench {clocks} --dimension 2400 --rounds 3 --seed 4"
        ))
        .expect_within(1.3)
        .figure("ok"),
        3.0
    );
}

#[test]
fn eight_antennas_reach_the_floor_with_imperfect_devices() {
    assert!(
        simulate("--rounds 100 --seed 5")
            .expect_within(1.3)
            .figure("ok")
            >= 95.0
    );
}

#[test]
fn so_do_larger_and_smaller_arrays() {
    for (flags, times_the_floor) in [
        ("--antennas 64 --rounds 20", 1.3),
        ("--antennas 4 --rounds 100", 3.0),
        ("--antennas 4 --devices 5 --rounds 100", 2.0),
        ("--antennas 2 --devices 3 --rounds 100", 2.0),
    ] {
        simulate(&format!("{flags} --air impaired --seed 6")).expect_within(times_the_floor);
    }
}

#[test]
fn noise_and_residual_offsets_cost_little() {
    simulate("--snr-db 10 --rounds 100 --seed 7").expect_within(2.0);
    simulate("--set air.residual_offset_hz=40 --dimension 192 --rounds 30 --seed 7")
        .expect_within(2.0);
}

#[test]
fn absent_devices_are_not_counted() {
    for flags in [
        "--rounds 100",
        "--antennas 512 --air ideal --receiver improved-lista --rounds 3",
        "--config paper --rounds 3",
    ] {
        let rounds = simulate(&format!("{flags} --senders 6 --seed 8"))
            .expect_within(1.5)
            .rounds();
        assert!(rounds.iter().all(|round| round["devices"] == 6), "{flags}");
    }
}

#[test]
fn devices_may_join_leave_and_move() {
    let ran = simulate(
        "--set air.dropout_chance=0.3 --set air.doppler_hz=5 --dimension 240 --rounds 20 --seed 9",
    )
    .expect_within(1.3);
    assert!(
        ran.rounds()
            .iter()
            .all(|round| round["devices"] == round["true_devices"])
    );
}

#[test]
fn values_need_not_vary() {
    for flags in [
        "--distribution equal",
        "--distribution constant",
        "--distribution votes",
        "--dimension 1",
    ] {
        let ran = simulate(&format!("{flags} --rounds 60 --seed 10")).expect_within(1.5);
        assert!(ran.figure("ok") >= 57.0, "{flags}");
    }
}

#[test]
fn a_hundred_devices_do_ten_times_better_than_in_the_paper() {
    let error = |flags: &str| {
        simulate(&format!(
            "--devices 100 --antennas 128 --air ideal --preamble-length 32 --rounds 2 --seed 11 {flags}"
        ))
        .figure("mse")
    };
    let papers = error("--receiver improved-ista");
    assert!(error("") < papers / 10.0 && error("--training-symbols 0") < papers / 10.0);
}

#[test]
fn blind_mmse_needs_few_more_antennas_than_devices_whatever_their_powers() {
    simulate(
        "--antennas 16 --air ideal --receiver blind-mmse --set air.power_spread_db=6 --rounds 30 --seed 12",
    )
    .expect_within(1.3);
}

#[test]
fn lmmse_beats_least_squares_when_the_pilot_is_noisy() {
    let error = |estimator: &str| {
        simulate(&format!(
            "--antennas 256 --snr-db 0 --air ideal --receiver constrained --rounds 8 --seed 13 --estimator {estimator}"
        ))
        .figure("mse")
    };
    assert!(error("lmmse") < 0.7 * error("ls"));
}

#[test]
fn each_flaw_of_the_air_alone_is_survived_and_changes_the_samples() {
    let scratch = Scratch::new();
    let record = |flags: &str| {
        scratch
            .json(&format!(
                "simulate --rounds 8 --seed 14 --record run --force {flags}"
            ))
            .expect_within(1.4);
        scratch.read("run.sigmf-data")
    };
    let plain = record("");
    let flaws = "rician_k=3 hold_rounds=4 oscillator_ppm=40 beacon_snr_db=10 phase_noise_hz=1 doppler_hz=10 antenna_correlation=0.7 \
                 antenna_gain_db=6 antenna_phase_degrees=180 dc_offset_db=10 iq_image_db=-25 clipping_db=9 dead_antennas=2 paths=[[0,1],[5,0.5]]";
    for flaw in flaws.split_whitespace() {
        assert!(record(&format!("--set air.{flaw}")) != plain, "{flaw}");
    }
}

#[test]
fn one_seed_gives_one_result_on_either_instruction_set() {
    let (scratch, flags) = (Scratch::new(), "--rounds 4 --seed 15 --antennas 16");
    assert_eq!(simulate(flags).stdout, simulate(flags).stdout);
    assert_ne!(
        simulate(flags).results(),
        simulate("--rounds 4 --seed 16 --antennas 16").results()
    );
    for (receiver, simd) in [
        ("auto", "portable"),
        ("auto", "avx2"),
        ("blind-mmse", "portable"),
    ] {
        let narrower = scratch.shell(&format!(
            "AIRCOMP_SIMD={simd} $AIRCOMP simulate --json --receiver {receiver} {flags}"
        ));
        assert_eq!(
            narrower.results(),
            simulate(&format!("--receiver {receiver} {flags}")).results()
        );
    }
}

#[test]
fn a_strong_signal_raises_no_phantom_device() {
    assert_eq!(
        simulate("--antennas 32 --snr-db 30 --air impaired --rounds 50 --seed 2").figure("ok"),
        50.0
    );
}
