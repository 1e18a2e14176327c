//! The ready set-ups for real radios, on virtual radios that keep their drivers' rules.

use crate::radio_bench::{Bench, isolated};
use crate::radio_run::{DEVICES, ROUNDS, Run, SERVERS};

#[test]
fn devices_of_every_model_measure_their_latencies_and_meet_from_the_first_round() {
    let Some(mut bench) = isolated() else { return };
    let run = Run::new(
        &mut bench,
        ("x310", ""),
        &DEVICES.map(|device| (device, "")),
        "",
        "",
    );
    run.expect_complete_from(0);
    for (device, latency) in run.devices.iter().zip([76, 96, 28, 40]) {
        assert!(
            (0..2).any(|delay| device
                .stderr
                .contains(&format!("itself {} samples", latency + delay))),
            "{device:?}"
        );
    }
}

#[test]
fn a_device_that_cannot_hear_itself_says_so_and_uses_the_stated_latency() {
    let Some(mut bench) = isolated() else { return };
    let deaf = bench
        .ready_setup("limesdr", "")
        .replace("[radio.tx]", "[radio.tx]\nlatency_samples = 96");
    bench.scratch.write("deaf", deaf);
    // Probes go out at random times, and one that lies under another is tried again. So the other device sends none.
    let stated = bench
        .ready_setup("bladerf2", "measure_latency = false")
        .replace("[radio.tx]", "[radio.tx]\nlatency_samples = 28");
    bench.scratch.write("stated", stated);
    let run = Run::new(
        &mut bench,
        ("b210", ""),
        &[("deaf", "isolation_db=200"), ("stated", "")],
        "",
        "",
    );
    run.expect_complete_from(0);
    assert!(run.devices[0].stderr.contains("cannot hear itself"));

    bench.add_ready_device("pluto", "", "isolation_db=200", "", 40);
    bench.serve_ready("b210", "", "--rounds 20");
    bench
        .stop_devices()
        .remove(0)
        .0
        .expect(1, "no other way to time a burst");
}

#[test]
fn a_lime_whose_rate_is_not_the_one_it_counts_in_stays_on_time() {
    let Some(mut bench) = isolated() else { return };
    // The server's beacons are 0.3 s apart, so that the error has time to grow.
    bench
        .scratch
        .write("slow", bench.ready_setup("b210", "interval_ms = 300"));
    let run = Run::new(
        &mut bench,
        ("slow", ""),
        &[("limesdr", "rate_error_ppb=4900"), ("b210", "")],
        "",
        "",
    );
    run.expect_complete_from(0);
}

#[test]
fn power_control_evens_out_forty_decibels_and_never_raises_the_gain() {
    let Some(mut bench) = isolated() else { return };
    let losses = [25, 35, 45, 55, 65].map(|loss_db| format!("path_loss_db={loss_db}"));
    let devices: Vec<_> = DEVICES
        .iter()
        .rev()
        .copied()
        .zip(losses.iter().map(String::as_str))
        .collect();
    let run = Run::new(
        &mut bench,
        ("n310", ""),
        &devices,
        "power_control = true",
        "",
    );
    run.expect_complete_from(0);
    for (device, excess_db) in run.devices.iter().zip([40.0, 30.0, 20.0, 10.0, 0.0]) {
        let backoff_db = device.rounds()[5]["backoff_db"].as_f64().unwrap();
        assert!(
            backoff_db >= 0.0 && (backoff_db - excess_db).abs() < 10.0,
            "{backoff_db} for {excess_db}"
        );
    }
}

#[test]
fn each_model_of_device_reports_a_late_burst_a_slip_and_an_overflow_and_goes_on() {
    let Some(mut bench) = isolated() else { return };
    bench.scratch.write(
        "x310-device",
        bench
            .ready_setup("x310", "")
            .rsplit_once("[[radio]]")
            .unwrap()
            .0,
    );
    for device in DEVICES.into_iter().chain(["x310-device"]) {
        for fault in ["late_burst=3", "slip_burst=3", "overflow_before_burst=3"] {
            // A radio finds a hole in its frame only if it hears itself well above the other devices.
            let args = format!("{fault},isolation_db=35");
            let run = Run::new(
                &mut bench,
                ("b210", ""),
                &[(device, &args), ("b210", "")],
                "",
                "--rows by-round",
            );
            run.expect_complete_from(ROUNDS - 2);
            let reports = run.devices[0].figure("late") + run.devices[0].figure("slipped");
            let is_told = if device != "pluto" && fault.starts_with("overflow") {
                run.devices[0].stderr.contains("overflow")
            } else {
                reports == 1.0
            };
            assert!(is_told, "{device}, {fault}: {:?}", run.devices[0]);
        }
    }
}

#[test]
fn each_model_of_server_reports_a_late_beacon_and_an_overflow_and_goes_on() {
    let Some(mut bench) = isolated() else { return };
    for server in SERVERS {
        for (fault, words) in [
            ("late_burst=3", "a beacon was late"),
            ("overflow_before_burst=3", "overflow"),
        ] {
            let run = Run::new(&mut bench, (server, fault), &[("b210", "")], "", "");
            run.expect_complete_from(ROUNDS - 2);
            assert!(
                run.server.stderr.contains(words),
                "{server}, {fault}: {}",
                run.server.stderr
            );
        }
    }
}

#[test]
fn a_frame_that_slips_clear_of_the_others_never_passes_for_the_round() {
    let Some(mut bench) = isolated() else { return };
    for fault in ["late_burst=3,late_us=5500", "late_burst=3,late_us=12000"] {
        let run = Run::new(
            &mut bench,
            ("b210", ""),
            &[("pluto", fault), ("b210", "")],
            "",
            "--rows by-round",
        );
        run.expect_complete_from(ROUNDS - 2);
        assert!(
            run.server
                .rounds()
                .iter()
                .enumerate()
                .all(|(index, round)| round["round"] == index),
            "{fault}"
        );
    }
}

#[test]
fn a_missed_beacon_costs_its_row_alone_unless_rows_go_in_turn() {
    let Some(mut bench) = isolated() else { return };
    let late_beacon = ("b210", "late_burst=3");
    let run = Run::new(
        &mut bench,
        late_beacon,
        &[("b210", "")],
        "",
        "--rows in-turn",
    );
    assert!(
        run.devices[0].stderr.contains("row 3 goes into round 4")
            && run.devices[0].rounds()[7]["round"] == 8
    );

    let run = Run::new(&mut bench, late_beacon, &[("b210", "")], "", "");
    let rows = run.devices[0].rounds();
    assert!(
        rows.iter().all(|row| row["row"] == row["round"])
            && rows[3]["status"] == "missed"
            && rows.len() == ROUNDS
    );
    assert!(!run.devices[0].stderr.contains("warning"));
}

#[test]
fn probe_opens_every_ready_setups_streams_and_a_stock_pluto_cannot_serve() {
    let Some(bench) = isolated() else { return };
    for setup in SERVERS.into_iter().chain(["pluto"]) {
        bench
            .scratch
            .run(&format!("probe --hw {setup}"))
            .expect(0, "deliver samples");
    }
    bench.scratch.write(
        "no-stamps.toml",
        bench
            .ready_setup("bladerf2", "")
            .replace("meta=meta", "meta=auto"),
    );
    bench
        .scratch
        .run("probe --hw no-stamps.toml")
        .expect(1, "streams         FAILED");
    bench
        .scratch
        .run("probe --hw n310 --sample-rate 2MHz")
        .expect(1, "the radio set 1984126");
    bench
        .scratch
        .run("probe --hw b210 --self-test")
        .expect(2, "nothing transmits");
    bench
        .serve_ready("pluto", "", "")
        .expect(1, "cannot be a server");
}

#[test]
fn the_self_test_measures_what_each_model_was_given_and_its_turnaround_works() {
    let Some(mut bench) = isolated() else { return };
    let self_test = |bench: &Bench, setup: &str, args: &str| {
        bench
            .scratch
            .write("radio.toml", bench.ready_setup(setup, ""));
        bench.run_with_radio(
            "probe --hw radio.toml --self-test --json",
            &format!("seed=5,delay_ns=0,{args}"),
        )
    };
    for (setup, latency, leakage_dbc) in [
        ("b210", 76.0, -50.0),
        ("limesdr", 96.0, -45.0),
        ("pluto", f64::NAN, -50.0),
    ] {
        let report = self_test(&bench, setup, "").expect(0, "12 of 12").rounds();
        let figure = |check: &str, index: usize| -> f64 {
            let found = report.iter().find(|line| line["check"] == check).unwrap()["found"]
                .as_str()
                .unwrap();
            found
                .split(' ')
                .filter_map(|word| word.parse().ok())
                .nth(index)
                .unwrap()
        };
        assert!(
            latency.is_nan() || figure("latency", 0) == latency,
            "{report:?}"
        );
        assert!(
            (figure("leakage", 0) - leakage_dbc).abs() <= 2.0 && figure("drift", 2).abs() < 5.0,
            "{report:?}"
        );
        let turnaround_ms = figure("turnaround", 1);
        assert!(turnaround_ms <= 24.0, "{report:?}");
        bench.scratch.write(
            "quick",
            bench.ready_setup("b210", &format!("turnaround_ms = {turnaround_ms}")),
        );
        Run::new(&mut bench, ("quick", ""), &[(setup, "")], "", "").expect_complete_from(0);
    }
    self_test(&bench, "bladerf2", "late_burst=4").expect(1, "only 11 of 12");
    self_test(&bench, "bladerf2", "isolation_db=200").expect(1, "cannot hear itself");
    self_test(&bench, "pluto", "isolation_db=200").expect(1, "nothing more can be measured");
}

#[test]
fn version_1_setups_work_unchanged() {
    // Their gains are too low for the air.
    const CABLES: &str = "path_loss_db=30,isolation_db=30";
    let Some(mut bench) = isolated() else { return };
    bench
        .scratch
        .write("old-b210", include_str!("../data/0.1.0/b210.toml"));
    bench
        .scratch
        .write("old-lime", include_str!("../data/0.1.0/limesdr.toml"));
    for server in ["old-b210", "old-lime"] {
        Run::new(
            &mut bench,
            (server, CABLES),
            &[("old-b210", CABLES), ("old-lime", CABLES)],
            "",
            "",
        )
        .expect_complete_from(0);
    }
}

#[test]
fn what_a_driver_would_get_wrong_in_silence_is_named() {
    let Some(bench) = isolated() else { return };
    for (setup, [old, new], args, code, words) in [
        (
            "bladerf2",
            ["", ""],
            "fpga_version=0.14.0",
            1,
            "load 0.15.2 or later",
        ),
        (
            "bladerf2",
            ["[0, 1]", "[0]"],
            "fpga_version=0.14.0",
            0,
            "deliver samples",
        ),
        (
            "pluto-timestamp",
            ["", ""],
            "no_time=1",
            1,
            "sdr_gadget_timestamping_with_iio_support",
        ),
        (
            "limesdr-mini",
            ["\"BAND1\"", "\"BAND2\""],
            "",
            0,
            "set antenna = \"BAND1\"",
        ),
        (
            "limesdr",
            ["2.45GHz", "915MHz"],
            "",
            0,
            "set antenna = \"BAND1\"",
        ),
        (
            "limesdr",
            ["channel = 0", "channel = 1"],
            "",
            0,
            "use channel 0",
        ),
        (
            "b210",
            ["gain = 75", "gain = 'auto'"],
            "",
            2,
            "only a receive gain",
        ),
        (
            "b210",
            ["gain = 50", "gain = 'high'"],
            "",
            2,
            "a number of decibels",
        ),
        (
            "b210",
            ["gain = 50", "gain = 50, start_gain = 9"],
            "",
            2,
            "has no effect",
        ),
        (
            "b210",
            ["gain = 50", "gain = 'auto'"],
            "",
            0,
            "automatic from 38 dB",
        ),
        ("b210", ["b200", "b300"], "", 1, "uhd_images_downloader"),
    ] {
        let text = bench.ready_setup(setup, "").replace(old, new);
        bench.scratch.write("radio.toml", text);
        bench
            .run_with_radio("probe --hw radio.toml", args)
            .expect(code, words);
    }
}

#[test]
fn a_lime_device_sends_on_its_second_channel_only_if_it_listens_there() {
    let Some(mut bench) = isolated() else { return };
    let second = bench
        .ready_setup("limesdr", "")
        .replace("channel = 0", "channel = 1");
    bench.scratch.write("crossed.toml", &second);
    bench.scratch.write("row.csv", "0.5\n");
    bench
        .scratch
        .run("transmit --hw crossed.toml --values row.csv")
        .expect(1, "use one channel for both");

    bench
        .scratch
        .write("second", second.replace("[0, 1]", "[1]"));
    let first = bench.ready_setup("limesdr", "");
    bench
        .scratch
        .write("hears-second", first.replace("[0, 1]", "[1]"));
    Run::new(
        &mut bench,
        ("b210", ""),
        &[("second", ""), ("hears-second", "")],
        "",
        "",
    )
    .expect_complete_from(0);
}
