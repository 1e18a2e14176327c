//! A damaged capture gives every intact round, and a hopeless one the reason.

use num_complex::Complex32;
use serde_json::json;

use crate::signal::{self, Array, BURST, ROUND, metadata, recorded, save_as};
use crate::support::Scratch;

#[test]
fn one_that_starts_and_ends_mid_frame_and_mid_sample() {
    let scratch = Scratch::new();
    let (original, array) = recorded(&scratch);
    save_as(
        &scratch,
        "cut",
        &metadata(4),
        &signal::bytes(&array)[32 * 3000..32 * (4 * ROUND + 5000) + 11],
    );
    let ran = scratch
        .json("replay cut")
        .expect(0, "last 11 bytes")
        .expect(0, "end in the middle of the frame")
        .expect(0, "starts at round 1");
    assert_eq!(ran.results()[..3], original.results()[1..4]);
    assert_eq!(ran.statuses()[3..], ["lost"]);
}

#[test]
fn one_that_is_exactly_one_frame() {
    let scratch = Scratch::new();
    let (original, array) = recorded(&scratch);
    save_as(
        &scratch,
        "exact",
        &metadata(4),
        &signal::bytes(&array)[32 * BURST.start..32 * BURST.end],
    );
    assert_eq!(
        scratch.json("replay exact").results(),
        original.results()[..1]
    );
}

#[test]
fn samples_missing_from_a_frame_cost_that_round_alone() {
    let scratch = Scratch::new();
    let (original, array) = recorded(&scratch);
    let (all, from, to) = (signal::bytes(&array), ROUND + 3000, 2 * ROUND + 1900);
    let mut declared = metadata(4);
    declared["captures"] =
        json!([{ "core:sample_start": 0 }, { "core:sample_start": from, "core:global_index": to }]);
    let mut dated = metadata(4);
    dated["captures"] = json!([
        { "core:sample_start": 0, "core:datetime": "2026-01-01T10:00:00.000Z" },
        { "core:sample_start": from, "core:datetime": "2026-01-01T10:00:07.000Z" },
    ]);
    for (meta, reason) in [
        (declared, "has a gap"),
        (dated, "has a gap"),
        (metadata(4), "samples are missing"),
    ] {
        save_as(
            &scratch,
            "gap",
            &meta,
            &[&all[..32 * from], &all[32 * to..]].concat(),
        );
        let ran = scratch.json("replay gap").expect(0, reason);
        assert_eq!(ran.statuses(), ["ok", "lost", "ok", "ok", "ok"]);
        assert_eq!(ran.results()[2..], original.results()[2..]);
    }
}

#[test]
fn nan_and_dead_channels() {
    let scratch = Scratch::new();
    let (original, mut array) = recorded(&scratch);
    array.insert(0, vec![Complex32::ZERO; array[0].len()]);
    array[2][500] = Complex32::new(f32::INFINITY, 1e30);
    array.iter_mut().for_each(|antenna| {
        antenna[ROUND + 4700..ROUND + 6600].fill(Complex32::new(f32::NAN, 0.0))
    });
    signal::save(&scratch, "holes", &array);
    let ran = scratch
        .json("replay holes")
        .expect(0, "skipped 9501 samples")
        .expect(0, "antenna 0 is dead");
    assert_eq!(ran.statuses(), ["ok", "suspect", "ok", "ok", "ok"]);
    assert_eq!(ran.results()[2..], original.results()[2..]);
}

#[test]
fn swapped_i_and_q_are_diagnosed() {
    let scratch = Scratch::new();
    let (original, array) = recorded(&scratch);
    signal::save(
        &scratch,
        "swapped",
        &array
            .iter()
            .map(|antenna| {
                antenna
                    .iter()
                    .map(|sample| Complex32::new(sample.im, sample.re))
                    .collect()
            })
            .collect::<Array>(),
    );
    scratch
        .run("replay swapped")
        .expect(1, "I and Q are swapped");
    assert_eq!(
        scratch.json("replay swapped --swap-iq").results(),
        original.results()
    );
}

#[test]
fn real_samples_in_a_complex_file_are_diagnosed() {
    let scratch = Scratch::new();
    let array: Array = recorded(&scratch)
        .1
        .iter()
        .map(|antenna| antenna.iter().map(|sample| sample.re.into()).collect())
        .collect();
    signal::save(&scratch, "real", &array);
    assert!(
        !scratch
            .run("replay real --json")
            .expect(1, "real-valued")
            .stdout
            .contains("\"status\":\"ok\"")
    );
}

#[test]
fn bad_metadata_is_named() {
    let scratch = Scratch::new();
    for (key, value, words) in [
        ("core:datatype", json!("rf32_le"), "real-valued"),
        ("core:datatype", json!("cf24_le"), "not a sample type"),
        ("core:num_channels", json!(0), "core:num_channels"),
        ("core:num_channels", json!(1u64 << 40), "4096"),
        ("core:sample_rate", json!(-1), "core:sample_rate"),
        ("core:sample_rate", json!(250e3), "--sample-rate"),
        ("core:dataset", json!("../elsewhere.bin"), "without folders"),
        ("core:dataset", json!("absent.bin"), "data file is missing"),
        (
            "core:extensions",
            json!([{ "name": "aircomp", "version": "2.0.0" }]),
            "upgrade",
        ),
        (
            "aircomp:settings",
            json!({ "devices": 0 }),
            "aircomp:settings",
        ),
    ] {
        let mut meta = metadata(1);
        meta["global"][key] = value;
        save_as(&scratch, "bad", &meta, &[0; 800]);
        scratch.run("replay bad").expect(1, words);
    }
    scratch.write("bad.sigmf-meta", "{\"global\": ");
    scratch
        .run("replay bad")
        .expect(1, "not valid SigMF metadata");
    std::fs::File::create(scratch.path("bad.sigmf-meta"))
        .unwrap()
        .set_len(1 << 36)
        .unwrap();
    scratch.run("replay bad").expect(1, "limit of 64 MiB");
    scratch
        .run("replay absent.sigmf-meta")
        .expect(1, "absent.sigmf-meta");
}
