//! The same samples give the same results in every form.

use num_complex::Complex32;
use serde_json::json;
use sha2::{Digest, Sha512};

use crate::signal::{self, Array, ROUND, metadata, recorded, save_as};
use crate::support::Scratch;

/// `part` is a whole number from −128 to 127.
fn encoded(part: f32, datatype: &str) -> Vec<u8> {
    let part = part as i64;
    let mut bytes = match datatype.split('_').next().unwrap() {
        "cf64" => (part as f64 / 128.0).to_le_bytes().to_vec(),
        "cf32" => (part as f32 / 128.0).to_le_bytes().to_vec(),
        "ci32" => ((part << 24) as i32).to_le_bytes().to_vec(),
        "cu32" => (((part + 128) << 24) as u32).to_le_bytes().to_vec(),
        "ci16" => ((part << 8) as i16).to_le_bytes().to_vec(),
        "cu16" => (((part + 128) << 8) as u16).to_le_bytes().to_vec(),
        "ci8" => vec![part as u8],
        _ => vec![(part + 128) as u8],
    };
    if datatype.ends_with("_be") {
        bytes.reverse();
    }
    bytes
}

fn bytes_as(array: &[Vec<Complex32>], datatype: &str) -> Vec<u8> {
    signal::interleaved(array)
        .iter()
        .flat_map(|sample| [sample.re, sample.im])
        .flat_map(|part| encoded((part * 128.0).round(), datatype))
        .collect()
}

#[test]
fn every_sigmf_datatype() {
    let scratch = Scratch::new();
    let (original, array) = recorded(&scratch);
    let wide = ["cf64", "cf32", "ci32", "cu32", "ci16", "cu16"]
        .into_iter()
        .flat_map(|name| ["_le", "_be"].map(|order| format!("{name}{order}")));
    let outputs: Vec<String> = (wide.chain(["ci8".into(), "cu8".into()]))
        .map(|datatype| {
            let mut meta = metadata(4);
            meta["global"]["core:datatype"] = json!(datatype);
            save_as(&scratch, "typed", &meta, &bytes_as(&array, &datatype));
            let ran = scratch.json("replay typed");
            assert_eq!(ran.results(), original.results(), "{datatype}");
            ran.stdout
        })
        .collect();
    assert!(outputs.iter().all(|output| *output == outputs[0]));
}

#[test]
fn raw_files_and_a_pipe() {
    let scratch = Scratch::new();
    let (original, array) = recorded(&scratch);
    for (ending, datatype) in [
        ("cf32", "cf32"),
        ("cfile", "cf32"),
        ("sc16", "ci16"),
        ("CS16", "ci16"),
        ("cs8", "ci8"),
        ("cu8", "cu8"),
    ] {
        scratch.write(&format!("all.{ending}"), bytes_as(&array, datatype));
        assert_eq!(
            scratch
                .json(&format!(
                    "replay all.{ending} --antennas 4 --capture-rate 1MHz"
                ))
                .results(),
            original.results()
        );
    }
    (0..4).for_each(|antenna| {
        scratch.write(
            &format!("{antenna}.dat"),
            bytes_as(&array[antenna..=antenna], "ci16"),
        )
    });
    scratch
        .run("replay 0.dat 1.dat 2.dat 3.dat")
        .expect(2, "--format");
    scratch.run("replay all.cf32").expect(2, "--antennas");
    let ran = scratch
        .json("replay 0.dat 1.dat 2.dat 3.dat --format sc16")
        .expect(0, "does not give its sample rate");
    assert_eq!(ran.results(), original.results());
    assert_eq!(
        scratch
            .piped(
                "replay - --format cf32 --antennas 4 --json",
                signal::bytes(&array)
            )
            .results(),
        original.results()
    );
}

#[test]
fn any_name_of_a_recording_a_collection_or_an_archive() {
    let scratch = Scratch::new();
    let (original, array) = recorded(&scratch);
    (0..4).for_each(|antenna| {
        signal::save(
            &scratch,
            &format!("ant.{antenna}"),
            &array[antenna..=antenna],
        )
    });
    let streams = json!([{ "name": "ant.0", "hash": "" }, ["ant.1", ""], ["ant.2.sigmf-meta", ""], { "name": "ant.3" }]);
    scratch.write(
        "array.sigmf-collection",
        json!({ "collection": { "core:version": "1.0.0", "core:streams": streams } }).to_string(),
    );
    let pack = "tar cf one.sigmf --transform 's,^,../escape/,' -P original.* && tar cf many.sigmf ant.* array.* && tar cf loose.sigmf ant.*";
    scratch.shell(pack).expect(0, "");
    let names = "original original.sigmf-meta original.sigmf-data array array.sigmf-collection one.sigmf many.sigmf many";
    for name in names
        .split(' ')
        .chain(["ant.0 ant.1 ant.2.sigmf-meta ant.3"])
    {
        assert_eq!(
            scratch.json(&format!("replay {name}")).results(),
            original.results(),
            "{name}"
        );
    }
    assert!(!scratch.path("../escape").exists());
    scratch
        .run("replay loose.sigmf")
        .expect(1, "4 recordings and no collection");
}

#[test]
fn a_non_conforming_dataset_with_segments_headers_and_a_checksum() {
    let scratch = Scratch::new();
    let (original, array) = recorded(&scratch);
    let (all, stride) = (signal::bytes(&array), 32);
    // The first boundary is in the middle of a burst and skips nothing; the second skips silence.
    let (first, second) = (4000, 2 * ROUND + 100);
    let data = [
        b"HEAD!",
        &all[..first * stride],
        b"xyz",
        &all[first * stride..second * stride],
        &all[(second + 900) * stride..],
        b"the end",
    ]
    .concat();
    let mut meta = metadata(4);
    meta["captures"] = json!([
        { "core:sample_start": 0, "core:header_bytes": 5, "other:field": [1] },
        { "core:sample_start": first, "core:header_bytes": 3 },
        { "core:sample_start": second, "core:global_index": second + 900 },
    ]);
    let checksum: String = Sha512::digest(&data)
        .iter()
        .map(|byte| format!("{byte:02X}"))
        .collect();
    let extensions = json!([{ "name": "other", "version": "1.0.0", "optional": true }]);
    for (key, value) in [
        ("dataset", json!("odd.bin")),
        ("trailing_bytes", json!(7)),
        ("sha512", json!(checksum)),
        ("extensions", extensions),
    ] {
        meta["global"][format!("core:{key}")] = value;
    }
    scratch.write("odd.sigmf-meta", meta.to_string());
    scratch.write("odd.bin", &data);
    let ran = scratch.json("replay odd");
    assert_eq!(ran.results(), original.results());
    assert!(
        ran.rounds()[4]["start_sample"] == original.rounds()[4]["start_sample"]
            && !ran.stderr.contains("middle of a sample")
    );
    scratch.write("odd.bin", [b"head!", &data[5..]].concat());
    scratch.run("replay odd").expect(1, "checksum");
    assert_eq!(
        scratch.json("replay odd --skip-checksum").results(),
        original.results()
    );
}

#[test]
fn a_faster_recording_off_the_centre_with_a_dc_spike() {
    let scratch = Scratch::new();
    let (original, array) = recorded(&scratch);
    for (ratio, offset_hz, flags) in [
        (2.0, 0.0, ""),
        (2.5, 250e3, ""),
        (6.125, -2.1e6, ""),
        (4.0, 1e6, "--offset 1MHz"),
        (1.0, 90e3, ""),
    ] {
        let recorded = |antenna: &Vec<Complex32>| {
            signal::shifted(
                &signal::reshaped(antenna, 0.0, (antenna.len() as f64 * ratio) as usize),
                offset_hz / 1e6 / ratio,
            )
        };
        let mut faster: Array = array.iter().map(recorded).collect();
        faster
            .iter_mut()
            .flatten()
            .for_each(|sample| *sample += Complex32::new(0.2, -0.1));
        let mut meta = metadata(4);
        meta["global"]["core:sample_rate"] = json!(1e6 * ratio);
        save_as(&scratch, "faster", &meta, &signal::bytes(&faster));
        assert_eq!(
            scratch.json(&format!("replay faster {flags}")).results(),
            original.results(),
            "{ratio} times, {offset_hz} Hz off"
        );
    }
}
