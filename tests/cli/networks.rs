//! A second network on the channel, and a device that answers the wrong round.

use num_complex::Complex32;

use crate::support::{Ran, Scratch, floors, samples};

#[test]
fn a_neighbour_adds_no_round_and_gives_no_result() {
    let scratch = Scratch::new();
    for format in [
        "",
        "--range 0,50 --dimension 3 --preamble-length 5",
        "--keyed false --preamble-length 25 --levels 32",
    ] {
        scratch.json(&format!("simulate --seed 41 --rounds 9 --antennas 1 --devices 1 --snr-db 40 {format} --record other --force"));
        let ran = scratch
            .json("simulate --seed 42 --rounds 16 --devices 4 --interferer other.sigmf-meta,3 --record run --force")
            .expect(0, "is on the air, and is ignored");
        assert!(
            ran.rounds()
                .iter()
                .map(|round| round["round"].as_u64().unwrap())
                .eq(0..16)
        );
        let trusted = ran.ok_rounds();
        assert!(
            trusted.len() >= 8 && trusted.iter().all(|round| floors(round) < 3.0),
            "{format}: {}",
            ran.summary()
        );
        assert_eq!(scratch.json("replay run").results(), ran.results());
    }
}

/// Adds `other`, so many instants later, to `own`, and replays the sum as raw samples.
fn replay_sum(scratch: &Scratch, [own, other]: [&str; 2], delay: usize, flags: &str) -> Ran {
    let mut sum = samples(scratch, own);
    let later = sum[4 * delay..].iter_mut().zip(samples(scratch, other));
    later.for_each(|(sum, other): (_, Complex32)| *sum += 0.6 * other);
    scratch.write("sum.cf32", bytemuck::cast_slice(&sum));
    scratch.json(&format!(
        "replay sum.cf32 --antennas 4 --capture-rate 1e6 {flags}"
    ))
}

#[test]
fn a_capture_of_two_networks_gives_the_first_unless_the_other_is_named() {
    let scratch = Scratch::new();
    let flags = "--antennas 4 --devices 2 --snr-db 30 --preamble-length 3 --levels 4 --training-symbols 12 --rounds 5";
    let [first, second] = [(7, "a"), (300, "b")].map(|(id, name)| {
        scratch.json(&format!(
            "simulate {flags} --network {id} --seed {id} --record {name}"
        ))
    });
    // Each network's frames fall between the other's.
    let replayed = |flags| {
        replay_sum(&scratch, ["a", "b"], 2140, flags)
            .expect(0, "is ignored")
            .results()
    };
    assert_eq!(replayed(""), first.results());
    assert_eq!(replayed("--network 300")[..4], second.results()[..4]);
    scratch
        .run("simulate --network 8192")
        .expect(2, "from 0 to 8191");
}

#[test]
fn a_device_that_is_a_round_behind_is_never_counted() {
    let scratch = Scratch::new();
    let flags = "--antennas 4 --network 5 --rounds 8";
    let ours = scratch
        .json(&format!(
            "simulate {flags} --senders 4 --seed 43 --record a"
        ))
        .rounds();
    scratch.json(&format!(
        "simulate {flags} --senders 1 --seed 44 --record b"
    ));
    let start = |round: usize| ours[round]["start_sample"].as_u64().unwrap() as usize;
    let counted = |delay: usize| {
        let rounds = replay_sum(&scratch, ["a", "b"], delay, "").rounds();
        rounds.iter().filter(|round| round["devices"] == 5).count()
    };
    assert_eq!([counted(0), counted(start(1) - start(0))], [8, 0]);
}
