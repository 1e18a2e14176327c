//! More devices than antennas, up to far more.

use crate::support::{Scratch, mse, numbers, simulate};

#[test]
fn eight_antennas_separate_sixty_four_devices() {
    simulate("--devices 64 --rounds 4 --seed 7").expect_within(5.0);
}

#[test]
fn a_crowd_gives_its_mean_shares_and_honest_errors_but_no_count() {
    for codebook in [
        "--preamble-length 32 --codewords dft",
        "--preamble-length 20",
    ] {
        let ran = simulate(&format!(
            "--devices 300 --distribution clustered {codebook} --histogram --rounds 3 --seed 7"
        ));
        let (mut stated, mut real) = (0.0, 0.0);
        for round in ran.rounds() {
            assert!(
                round["receiver"] == "energy"
                    && round["status"] == "suspect"
                    && round["devices_assumed"] == true,
                "{codebook}"
            );
            let (means, shares) = (numbers(&round["mean"]), numbers(&round["shares"][5]));
            let weighted: f64 = shares
                .iter()
                .enumerate()
                .map(|(level, share)| share * level as f64 / 31.0)
                .sum();
            assert!(
                (shares.iter().sum::<f64>() - 1.0).abs() < 1e-4
                    && (weighted - means[5]).abs() < 1e-4
            );
            (stated, real) = (
                stated + mse(&numbers(&round["std_error"]), &[0.0; 48]),
                real + mse(&means, &numbers(&round["true_mean"])),
            );
        }
        assert!(
            ran.figure("mse") < 2e-4 && (0.5..2.0).contains(&(stated / real)),
            "{codebook}: {stated} against {real}"
        );
    }
}

#[test]
fn a_crowds_round_is_ok_only_by_a_tolerance_and_never_by_a_count() {
    let run = |flags: &str| {
        simulate(&format!(
            "--devices 40 --receiver energy --distribution clustered --rounds 2 --seed 7 {flags}"
        ))
    };
    assert_eq!(run("--tolerance 0.03").statuses(), ["ok"; 2]);
    assert_eq!(run("--tolerance 0.003").statuses(), ["suspect"; 2]);
    assert_eq!(
        run("--tolerance 0.03 --min-devices 30")
            .expect(0, "cannot count")
            .statuses(),
        ["suspect"; 2]
    );
    Scratch::new()
        .run("simulate --receiver energy --preamble-length 300 --levels 512 --rounds 1")
        .expect(2, "use DFT codewords");
}

#[test]
fn there_is_no_cliff_where_the_devices_can_no_longer_be_told_apart() {
    for devices in [30, 45, 70] {
        let ran = simulate(&format!(
            "--devices {devices} --antennas 2 --air impaired --distribution clustered --rounds 2 --seed 7"
        ));
        assert!(ran.figure("mse") < 1e-3, "{devices}: {}", ran.summary());
    }
}

#[test]
fn a_crowd_that_lost_samples_is_not_ok_by_a_tolerance() {
    let scratch = Scratch::new();
    let flags = "--devices 60 --antennas 8 --tolerance 0.05";
    let whole = scratch.json(&format!(
        "simulate {flags} --air ideal --receiver energy --preamble-length 32 --codewords dft --dimension 144 \
         --distribution clustered --rounds 1 --seed 3 --record crowd"
    ));
    let round = &whole.rounds()[0];
    assert_eq!(round["status"], "ok");
    let bytes = scratch.read("crowd.sigmf-data");
    let sample_bytes = 8 * 8;
    // Counted back from the frame's end: in the first block, and in the last.
    for (before_the_end, lost) in [(7000, 80), (7000, 800), (7000, 37), (1500, 37), (1500, 160)] {
        let at = bytes.len() - before_the_end * sample_bytes;
        let rest = &bytes[at + lost * sample_bytes..];
        let silence = bytes[bytes.len() - 200 * sample_bytes..].repeat(5);
        scratch.write("cut.cf32", [&bytes[..at], rest, &silence].concat());
        let cut = scratch.json(&format!("replay cut.cf32 {flags} --receiver energy"));
        assert_eq!(cut.statuses()[0], "suspect", "{lost}: {}", cut.stdout);
    }
}
