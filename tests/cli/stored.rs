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
        "simulate --antennas 1024 --air ideal --senders 4 --rounds 2 --seed 1 --receiver improved-lista --weights $PROJECT/tests/data/lista-v1.json",
    );
    scratch
        .json(&format!("{flags} --preamble-length 6 --levels 8"))
        .expect_within(1.3);
    scratch
        .run(&format!("{flags} --preamble-length 7 --levels 8"))
        .expect(1, "these weights are for L=6, Q=8");
    scratch.write(
        "newer.json",
        include_str!("../data/lista-v1.json").replace("\"version\":1", "\"version\":2"),
    );
    scratch
        .run("simulate --receiver lista --weights newer.json")
        .expect(1, "upgrade");
}

#[test]
fn version_1_centroids_keep_their_fingerprint() {
    let scratch = Scratch::new();
    scratch.write("values.csv", "0.2,0.3,0.5\n");
    scratch.json(
        "transmit --seed 1 --values values.csv --centroids $PROJECT/tests/data/centroids-v1.json --output device",
    );
    scratch.json("train --seed 1 --simplex 3 --levels 2 --output other.json");
    scratch
        .run("replay device --centroids other.json")
        .expect(1, "fingerprint 567f7a3cde35");
}

#[test]
fn lista_trains_on_first_use_and_then_comes_from_the_cache() {
    let (scratch, line) = (
        Scratch::new(),
        "AIRCOMP_CACHE=cache $AIRCOMP simulate --antennas 1024 --air ideal --devices 4 --receiver improved-lista --preamble-length 5 --levels 7 --rounds 2 --seed 1 --json",
    );
    let (first, second) = (
        scratch
            .shell(line)
            .expect(0, "training LISTA")
            .expect_within(1.3),
        scratch.shell(line),
    );
    assert!(first.stdout == second.stdout && !second.stderr.contains("training"));
}

fn stored(name: &str) -> String {
    std::fs::read_to_string(format!(
        "{}/tests/data/0.1.0/{name}",
        env!("CARGO_MANIFEST_DIR")
    ))
    .unwrap()
}

#[test]
fn a_version_1_config_and_a_recording_with_centroids_give_the_results_that_they_gave() {
    for (command, expected) in [
        (
            "simulate --config $PROJECT/tests/data/0.1.0/config.toml",
            "config.expected.jsonl",
        ),
        (
            "replay $PROJECT/tests/data/0.1.0/vectors",
            "vectors.expected.jsonl",
        ),
    ] {
        let ran = Scratch::new().json(command);
        let expected = Ran {
            stdout: stored(expected),
            arguments: String::new(),
            code: None,
            stderr: String::new(),
        };
        assert_eq!(ran.results(), expected.results(), "{command}");
    }
}

#[test]
fn version_1_journals_merge_but_are_never_mixed_with_this_releases_results() {
    let scratch = Scratch::new();
    let [sweep, first, second] = ["study.toml", "study.1-of-2.journal", "study.2-of-2.journal"];
    [sweep, first]
        .into_iter()
        .for_each(|name| scratch.write(name, stored(name)));
    scratch
        .run("sweep study.toml --output . --shard 2/2")
        .expect(1, "aircomp 0.1.0 began this sweep");
    scratch
        .run("sweep study.toml --output new --shard 2/2")
        .expect(0, "");
    scratch
        .run("sweep study.toml --output . --merge new")
        .expect(1, "another release");

    scratch.write(second, stored(second));
    let longer = stored(sweep) + "[[series]]\nlabel = 'added since'\n";
    for text in [stored(sweep), longer] {
        scratch.write(sweep, text);
        scratch
            .run("sweep study.toml --output . --merge")
            .expect(0, "results of aircomp 0.1.0");
        let (merged, expected) = (scratch.text("study.csv"), stored("study.csv"));
        assert!(
            merged.lines().count() == 5
                && merged
                    .lines()
                    .zip(expected.lines())
                    .all(|(now, then)| now.starts_with(then))
        );
    }
    scratch.write(
        sweep,
        stored(sweep).replace("devices = 3", "devices = 3, min_devices = 2"),
    );
    scratch
        .run("sweep study.toml --output . --merge")
        .expect(1, "other settings");
}

#[test]
fn transmit_writes_the_samples_that_the_first_release_wrote() {
    let scratch = Scratch::new();
    scratch.write("values.csv", "0,1,1\n1,0,1\n");
    scratch.json("transmit --values values.csv --seed 7 --levels 2 --preamble-length 2 --training-symbols 12 --output device");
    let stored = std::fs::read(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/data/0.1.0/device.cf32"
    ))
    .unwrap();
    let [now, then] = [scratch.read("device.sigmf-data"), stored]
        .map(|bytes| bytemuck::pod_collect_to_vec::<u8, f32>(&bytes));
    assert_eq!(then.iter().position(|&part| part != 0.0), Some(2 * 320));
    assert!(
        now.len() == then.len()
            && now
                .iter()
                .zip(then)
                .all(|(now, then)| (now - then).abs() < 1e-5)
    );
    assert_eq!(
        scratch
            .text("device.sigmf-meta")
            .matches("core:sample_start")
            .count(),
        1
    );
}

#[test]
fn a_recording_and_the_journals_of_the_second_release_give_the_results_that_they_gave() {
    let scratch = Scratch::new();
    scratch
        .shell(&format!(
            "cp {0}/0.2.0/* . && cp {0}/centroids-v1.json centroids.json",
            concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data")
        ))
        .expect(0, "");
    let expected = Ran {
        stdout: scratch.text("bench.expected.jsonl"),
        arguments: String::new(),
        code: None,
        stderr: String::new(),
    };
    assert_eq!(scratch.json("replay bench").results(), expected.results());
    scratch
        .run("sweep study.toml --output merged --merge .")
        .expect(0, "results of aircomp 0.2.0");
    assert_eq!(scratch.text("merged/study.csv"), scratch.text("study.csv"));
    scratch
        .run("sweep study.toml --output new --shard 2/2")
        .expect(0, "");
    scratch
        .run("sweep study.toml --output merged --merge . new")
        .expect(1, "another release");
}
