//! `inspect` and its page.

use serde_json::json;

use crate::signal::{metadata, save_as};
use crate::support::Scratch;

fn assert_in_order(page: &str, parts: &[&str]) {
    parts.iter().fold(page, |rest, part| {
        let found = rest.split_once(part);
        found
            .unwrap_or_else(|| panic!("{part} is missing, or too early"))
            .1
    });
}

#[test]
fn the_page_leads_with_a_verdict_and_the_means() {
    let scratch = Scratch::new();
    scratch.json("simulate --rounds 12 --devices 4 --antennas 2 --air ideal --dimension 6 --snr-db 3 --seed 1 --record run");
    let summary = scratch.json("inspect run --report run.html").summary();
    let page = scratch.text("run.html");
    assert_in_order(
        &page,
        &[
            &format!("{} of 12 rounds can be trusted.", summary["ok"]),
            &format!("{} are suspect", summary["suspect"]),
            "The main reason",
            "raise the gain",
            "<h2>Means",
            "value 0",
            "\nok\n",
            "\nsuspect\n",
            "\nlost\n",
            "value 5",
            "<h2>Findings",
            "<h2>Signal",
            "<h2>Antennas",
            "<h2>Rounds",
            "<th>value 5</th>",
        ],
    );
    let (_, sync) = page
        .split_once("Sync metric, and the frames found")
        .unwrap();
    let (sync, _) = sync.split_once("\nmetric\n").unwrap();
    // The last two lines before the legend's text are the metric and its key.
    let mut lines = sync.rsplit("<polyline").take(2);
    assert!(lines.all(|line| line.contains("stroke=\"#0072B2\"")));
}

#[test]
fn only_integer_samples_have_a_full_scale() {
    let scratch = Scratch::new();
    let wave = || (0..4000).map(|time| (time as f32).sin() * time as f32 / 4000.0);
    let floats = Vec::from_iter(wave().map(|part| 3.0 * part));
    let integers = Vec::from_iter(wave().map(|part| (6e4 * part) as i16));
    scratch.write("loud.cf32", bytemuck::cast_slice(&floats));
    scratch.write("loud.sc16", bytemuck::cast_slice(&integers));
    let page_of = |name: &str| {
        scratch
            .run(&format!(
                "inspect {name} --antennas 1 --report page.html --force"
            ))
            .expect(0, "No round was found");
        scratch.text("page.html")
    };
    let page = page_of("loud.cf32");
    assert_in_order(&page, &["<td>9.5</td>", "<td>0.00</td>", "no full scale"]);
    assert!(!page.contains("dBFS") && !page.contains("\nfull scale\n"));
    assert_in_order(
        &page_of("loud.sc16"),
        &[
            "clipping; lower",
            "\nfull scale\n",
            "peak (dBFS)",
            "are integers",
        ],
    );
}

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
        "These are the first 4 of",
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
        assert_in_order(
            &page,
            &["There is no result.", "No round was found", "<h2>"],
        );
        assert!(!page.contains("<h2>Means"));
        assert!(
            page.contains("&lt;script&gt;")
                && (data.is_empty() || page.contains("&lt;img"))
                && ["<script", "<img", "<b>", " src=\""]
                    .iter()
                    .all(|tag| !page.contains(tag))
        );
    }
}

#[test]
fn every_round_that_is_lost_has_something_to_try() {
    let scratch = Scratch::new();
    for air in ["--snr-db -14", "--snr-db -7", "--set air.dropout_chance=1"] {
        let ran = scratch.json(&format!(
            "simulate --devices 2 --antennas 2 --rounds 30 --seed 1 {air}"
        ));
        let lost = Vec::from_iter(
            ran.rounds()
                .into_iter()
                .filter(|round| round["status"] == "lost"),
        );
        assert!(!lost.is_empty(), "{air}");
        for round in lost {
            let reason = round["reason"].as_str().unwrap();
            assert!(
                ["; check", "; raise", "; lower", "; try"]
                    .iter()
                    .any(|fix| reason.contains(fix)),
                "{reason}"
            );
        }
    }
}
