//! Files that earlier releases wrote. They must open in every later one: never regenerate them.

use crate::support::{Ran, Scratch};

#[test]
fn the_shipped_capture_replays_to_its_expected_results() {
    let ran = Scratch::new().json("replay $PROJECT/captures/first-bench.sigmf-meta");
    let expected = Ran {
        stdout: include_str!("../../captures/first-bench.expected.jsonl").into(),
        arguments: String::new(),
        code: None,
        stderr: String::new(),
    };
    assert_eq!(ran.results(), expected.results());
}

#[test]
fn version_1_weights_work_for_their_codebook_and_no_other() {
    let (scratch, flags) = (
        Scratch::new(),
        "simulate --antennas 1024 --senders 4 --rounds 2 --seed 1 --receiver improved-lista --weights $PROJECT/tests/data/lista-v1.json",
    );
    scratch.json(&format!("{flags} --preamble-length 6 --levels 8")).expect_within(1.3);
    scratch.run(&format!("{flags} --preamble-length 7 --levels 8")).expect(1, "these weights are for L=6, Q=8");
    scratch.write("newer.json", include_str!("../data/lista-v1.json").replace("\"version\":1", "\"version\":2"));
    scratch.run("simulate --receiver lista --weights newer.json").expect(1, "upgrade");
}

#[test]
fn version_1_centroids_keep_their_fingerprint() {
    let scratch = Scratch::new();
    scratch.write("values.csv", "0.2,0.3,0.5\n");
    scratch.json(
        "transmit --seed 1 --values values.csv --centroids $PROJECT/tests/data/centroids-v1.json --output device",
    );
    scratch.json("train --seed 1 --simplex 3 --levels 2 --output other.json");
    scratch.run("replay device --centroids other.json").expect(1, "fingerprint 567f7a3cde35");
}

#[test]
fn lista_trains_on_first_use_and_then_comes_from_the_cache() {
    let (scratch, line) = (
        Scratch::new(),
        "AIRCOMP_CACHE=cache $AIRCOMP simulate --antennas 1024 --devices 4 --receiver improved-lista --preamble-length 5 --levels 7 --rounds 2 --seed 1 --json",
    );
    let (first, second) = (scratch.shell(line).expect(0, "training LISTA").expect_within(1.3), scratch.shell(line));
    assert!(first.stdout == second.stdout && !second.stderr.contains("training"));
}
