//! `inspect` and its page.

use serde_json::json;

use crate::signal::{metadata, save_as};
use crate::support::Scratch;

#[test]
fn it_finds_the_faults_of_an_array() {
    let scratch = Scratch::new();
    scratch.json("simulate --rounds 3 --seed 1 --record run --set air.dead_antennas=1 --set air.clipping_db=-3");
    let summary = scratch
        .json("inspect run --report run.html")
        .expect(0, "Antenna 0: dead")
        .expect(0, "Antenna 1, 2, 3, 4, 5, 6, 7: clipping")
        .summary();
    assert!(
        summary["rounds"] == 3
            && summary["samples"] == 3 * 7008
            && summary["antennas"][0]["power_dbfs"].is_null()
    );
    let page = scratch.text("run.html");
    for part in [
        "Spectrum",
        "Sync metric",
        "SNR of each round",
        "Devices heard",
        "Histogram",
        "lower the receive gain",
    ] {
        assert!(page.contains(part), "{part}");
    }
}

#[test]
fn a_capture_without_rounds_gets_a_page_and_its_text_stays_text() {
    let (scratch, mut meta) = (Scratch::new(), metadata(2));
    meta["global"]["core:description"] = json!("<script>alert(1)</script>\u{1b}[2J");
    meta["captures"] = json!([{ "core:sample_start": 0 }, { "core:sample_start": 9, "core:global_index": 99, "aircomp:gap": "<img src=x>" }]);
    for data in [&[][..], &[0; 80_000], &[0x3c; 80_000]] {
        save_as(&scratch, "<b>", &meta, data);
        assert!(
            !scratch
                .run("inspect <b> --report page.html --force")
                .expect(0, "No round was found")
                .stdout
                .contains('\u{1b}')
        );
        let page = scratch.text("page.html");
        assert!(
            page.contains("&lt;script&gt;")
                && (data.is_empty() || page.contains("&lt;img"))
                && ["<script", "<img", "<b>", " src=\""]
                    .iter()
                    .all(|tag| !page.contains(tag))
        );
    }
}
