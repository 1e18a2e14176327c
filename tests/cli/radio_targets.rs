//! The ready set-ups against real levels and real buffers. Each bench prints its figure.

use std::io::{BufRead, BufReader};

use serde_json::Value;

use crate::radio_bench::{Bench, bench_rounds, isolated};
use crate::radio_run::{DEVICES, Run, SERVERS};

const LOSSES: [&str; 3] = ["path_loss_db=50", "path_loss_db=55", "path_loss_db=60"];

/// A run of the benches' length, with rows that are bound to rounds.
fn run(bench: &mut Bench, server: (&str, &str), devices: &[(&str, &str)], flags: &str) -> Run {
    let rounds = bench_rounds();
    for (setup, args) in devices {
        bench.add_ready_device(setup, "", args, "--rows by-round", rounds);
    }
    let count = devices.len();
    let run = Run::serve(
        bench,
        server,
        &format!("--devices {count} --rounds {rounds} {flags}"),
    );
    assert_eq!(run.server.rounds().len(), rounds, "{}", run.logs());
    eprintln!(
        "{server:?} with {devices:?}: {} of {rounds} complete",
        rounds - run.incomplete_from(0)
    );
    run
}

/// 3%, and at least one.
fn allowed_misses() -> usize {
    (3 * bench_rounds()).div_ceil(100)
}

/// Writes the ready set-up with automatic receive gains that start `off_db` from the suggested ones.
fn write_automatic(bench: &Bench, setup: &str, off_db: i32) -> String {
    let automatic = |line: &str| match line
        .split_once("gain = ")
        .filter(|_| line.starts_with("rx"))
    {
        Some((before, after)) => {
            let (gain_db, rest) = after.split_once(',').unwrap();
            let start_db = gain_db.parse::<i32>().unwrap() + off_db;
            format!("{before}gain = 'auto', start_gain = {start_db},{rest}\n")
        }
        None => format!("{line}\n"),
    };
    let name = format!("{setup}{off_db:+}");
    let text: String = bench
        .ready_setup(setup, "")
        .lines()
        .map(automatic)
        .collect();
    bench.scratch.write(&name, text);
    name
}

/// A server's own model where that can be a device, and otherwise B210s.
fn device_for(server: &str) -> &str {
    if ["x310", "n310", "remote"].contains(&server) {
        "b210"
    } else {
        server
    }
}

/// One antenna cannot always tell three devices apart, and a short run has no room for that chance.
fn losses_for(server: &str) -> &'static [&'static str] {
    let has_one_antenna = ["pluto-timestamp", "limesdr-mini"].contains(&server);
    &LOSSES[usize::from(has_one_antenna && bench_rounds() < 100)..]
}

#[test]
fn the_gains_for_air_and_for_cables_suit_their_losses() {
    let Some(mut bench) = isolated() else { return };
    bench.start_remote_server();
    for server in SERVERS.into_iter().chain(["remote"]) {
        let devices = Vec::from_iter(
            losses_for(server)
                .iter()
                .map(|&loss| (device_for(server), loss)),
        );
        let run = run(&mut bench, (server, ""), &devices, "");
        let has_one_antenna = run.server.stderr.contains("on 1 antenna");
        run.expect_incomplete_at_most(if has_one_antenna { allowed_misses() } else { 0 }, 0);
        assert!(!run.logs().contains("warning"), "{}", run.logs());
    }
    for setup in SERVERS.into_iter().chain(["pluto"]) {
        let text = bench.ready_setup(setup, "");
        let [air, cables] = ["Suggested: ", "), and "].map(|before| {
            let gain_db = text.split_once(before).unwrap().1.split(' ').next();
            format!("\ngain = {}", gain_db.unwrap())
        });
        assert!(text.contains(&air));
        bench
            .scratch
            .write(&format!("{setup}-cabled"), text.replace(&air, &cables));
    }
    for (server, device) in SERVERS
        .map(|server| (server, device_for(server)))
        .into_iter()
        .chain([("b210", "pluto")])
    {
        let [server, device] = [server, device].map(|setup| format!("{setup}-cabled"));
        let devices = ["path_loss_db=30", "path_loss_db=40"].map(|loss| (&device[..], loss));
        // Here the devices hear each other far above themselves, so their first probes can drown.
        run(&mut bench, (&server, ""), &devices, "").expect_incomplete_at_most(allowed_misses(), 4);
    }
}

#[test]
fn automatic_gains_recover_from_starts_that_are_far_off() {
    let Some(mut bench) = isolated() else { return };
    bench.start_remote_server();
    for server in SERVERS.into_iter().chain(["remote"]) {
        for off_db in [25, -25] {
            let [own, device] =
                [server, device_for(server)].map(|setup| write_automatic(&bench, setup, off_db));
            let run = run(
                &mut bench,
                (&own, ""),
                &Vec::from_iter(losses_for(server).iter().map(|&loss| (&device[..], loss))),
                "",
            );
            let has_one_antenna = run.server.stderr.contains("on 1 antenna");
            run.expect_incomplete_at_most(if has_one_antenna { allowed_misses() } else { 0 }, 9);
            let rounds = run.server.rounds();
            let changes = rounds[9..]
                .windows(2)
                .filter(|pair| pair[0]["rx_gain_db"] != pair[1]["rx_gain_db"]);
            assert!(rounds[9]["rx_gain_db"][0].is_number() && changes.count() <= 2);
            assert!(run.devices[0].rounds()[9]["rx_gain_db"].is_number());
        }
    }
}

#[test]
fn an_automatic_gain_rescues_a_bench_that_a_fixed_one_clips_or_starves() {
    let Some(mut bench) = isolated() else { return };
    for (start_db, loss, words) in [
        (
            76,
            "path_loss_db=25,isolation_db=30",
            "lower this rx gain by",
        ),
        (0, "path_loss_db=65", "raise this rx gain by"),
    ] {
        let fixed = bench
            .ready_setup("b210", "")
            .replace("gain = 50", &format!("gain = {start_db}"));
        bench.scratch.write("fixed", fixed);
        let devices = [("b210", loss), ("pluto", loss), ("limesdr", loss)];
        let stuck = run(&mut bench, ("fixed", ""), &devices, "");
        assert!(stuck.server.stderr.contains(words), "{}", stuck.logs());

        let [own, pluto] =
            ["b210", "pluto"].map(|setup| write_automatic(&bench, setup, start_db - 50));
        let devices = [(&own[..], loss), (&pluto[..], loss), ("limesdr", loss)];
        let rescued = run(&mut bench, (&own, ""), &devices, "");
        rescued.expect_complete_from(9);
        assert!(
            rescued
                .server
                .stderr
                .contains(&format!("from {start_db} to"))
        );
    }
}

#[test]
fn a_server_that_records_rides_out_a_short_stall_only_with_deep_buffers() {
    let Some(mut bench) = isolated() else { return };
    let devices = [("b210", ""); 3];
    // Across a round, so that the stall begins in each part of it.
    for start_ms in [150, 157, 164, 171] {
        let stall = format!("stall_at=0.{start_ms},stall_ms=150");
        let run = run(
            &mut bench,
            ("b210", &stall),
            &devices,
            "--record run --force",
        );
        run.expect_complete_from(0);
        assert!(!run.logs().contains("overflow"));
        assert_eq!(
            bench.scratch.json("replay run").results(),
            run.server.results()
        );
    }
    let shallow = bench
        .ready_setup("b210", "")
        .replace(",num_recv_frames=256", "");
    bench.scratch.write("shallow", shallow);
    for (stall_ms, overflows) in [(12, false), (20, true)] {
        let stall = format!("stall_at=0.15,stall_ms={stall_ms}");
        let run = run(&mut bench, ("shallow", &stall), &devices, "");
        assert_eq!(
            run.server.stderr.contains("num_recv_frames in args"),
            overflows
        );
    }
}

#[test]
fn every_model_reports_a_long_stall_and_goes_on() {
    let Some(mut bench) = isolated() else { return };
    for server in SERVERS {
        let run = run(
            &mut bench,
            (server, "stall_at=0.13,stall_ms=2000"),
            &[("b210", ""); 2],
            "",
        );
        run.expect_complete_from(9);
        assert!(run.server.stderr.contains("overflow"), "{server}");
    }
    // Rounds pass while a device stalls, so these are far apart.
    let rounds = bench_rounds();
    let slow = bench.ready_setup("b210", &format!("interval_ms = {}", 4500 / rounds));
    bench.scratch.write("slow", slow);
    for device in DEVICES.into_iter().chain(["limesdr-mini"]) {
        let stalling = (device, "stall_after_burst=2,stall_ms=2000");
        let run = run(&mut bench, ("slow", ""), &[stalling, ("b210", "")], "");
        run.expect_complete_from(rounds * 4 / 5);
        assert!(
            run.incomplete_from(0) > 0 && run.devices[0].stderr.contains("overflow"),
            "{device}"
        );
    }
}

#[test]
fn every_model_of_device_reads_on_while_it_sends_a_long_frame() {
    let Some(mut bench) = isolated() else { return };
    bench.columns = 6000;
    let rounds = if bench_rounds() < 100 {
        3
    } else {
        bench_rounds()
    };
    // The B210 has UHD's own buffers, which a frame of 250 ms outlasts many times.
    let shallow = bench
        .ready_setup("b210", "")
        .replace(",num_recv_frames=256,num_send_frames=64", "");
    bench.scratch.write("shallow", shallow);
    for device in DEVICES.into_iter().chain(["limesdr-mini", "shallow"]) {
        bench.add_ready_device(device, "", "", "--rows by-round", rounds);
    }
    let flags = format!("--devices 7 --rounds {rounds} --dimension 6000 --preamble-length 24");
    let run = Run::serve(&mut bench, ("n310", ""), &flags);
    eprintln!(
        "long frames: {} of {rounds} complete",
        rounds - run.incomplete_from(0)
    );
    run.expect_incomplete_at_most(3 * rounds / 100, 0);
    let starts = [1, 2].map(|round| run.server.rounds()[round]["start_sample"].as_i64().unwrap());
    assert!(
        starts[1] - starts[0] > 270_000 && !run.logs().contains("overflow"),
        "{}",
        run.logs()
    );
}

#[test]
fn a_lime_server_that_pauses_between_rounds_sends_every_beacon_on_time() {
    let Some(mut bench) = isolated() else { return };
    bench
        .scratch
        .write("slow", bench.ready_setup("limesdr", "interval_ms = 150"));
    let run = run(&mut bench, ("slow", ""), &[("limesdr", ""); 3], "");
    run.expect_complete_from(0);
    assert!(!run.logs().contains("was late"), "{}", run.logs());
}

#[test]
fn devices_hear_the_means_that_the_server_prints_and_others_ignore_them() {
    let Some(mut bench) = isolated() else { return };
    // So long that the deaf radio misses some.
    bench.columns = 96;
    let rounds = 12;
    for (setup, args, flag) in [
        ("b210", "", "--hear-means"),
        ("limesdr", "deaf_share=0.4", "--hear-means"),
        ("bladerf2", "", ""),
    ] {
        bench.add_ready_device(setup, "", args, &format!("--rows by-round {flag}"), rounds);
    }
    let flags = format!("--devices 3 --rounds {rounds} --dimension 96 --send-means");
    let server = bench.serve_ready("b210", "", &flags);
    let printed = server.rounds();
    assert!(printed.iter().all(|round| round["devices"] == 3));
    let heard = bench.finished_devices().into_iter().map(|device| {
        let results = device
            .rounds()
            .into_iter()
            .filter_map(|line| line.get("result").cloned());
        let is_heard = |(round, result): (&Value, Value)| {
            let is_heard = !result["status"].is_null();
            let is_equal = ["status", "devices", "mean"].map(|key| result[key] == round[key]);
            assert!(result["round"] == round["round"] && is_equal == [is_heard; 3]);
            assert_eq!(result["was_counted"].as_bool(), is_heard.then_some(true));
            is_heard
        };
        Vec::from_iter(printed.iter().zip(results).map(is_heard))
    });
    let [good, deaf, plain] = Vec::from_iter(heard).try_into().unwrap();
    assert!(good == [true; 12] && plain.is_empty());
    assert!(deaf.len() == rounds && deaf.contains(&true) && deaf.contains(&false));
}

/// The number before "dB" that follows `words`.
fn decibels_after(text: &str, words: &str) -> f64 {
    let rest = text.split_once(words).unwrap_or_else(|| panic!("{text}")).1;
    rest.split(' ').next().unwrap().parse().unwrap()
}

#[test]
fn following_the_advice_of_a_deaf_device_and_a_deaf_server_gives_a_result() {
    let Some(mut bench) = isolated() else { return };
    let write = |bench: &Bench, name: &str, tx_db: f64| {
        let text = bench.ready_setup("b210", "patience_s = 60");
        bench
            .scratch
            .write(name, text.replace("gain = 75", &format!("gain = {tx_db}")));
    };
    write(&bench, "quiet.toml", 30.0);
    write(&bench, "device.toml", 75.0);
    bench.scratch.write("row.csv", "0.5\n");
    let mut server = bench
        .scratch
        .command("beacon --hw quiet.toml")
        .spawn()
        .unwrap();
    let mut device = bench
        .scratch
        .command("transmit --hw device.toml --values row.csv")
        .spawn()
        .unwrap();
    let mut log = BufReader::new(device.stderr.take().unwrap())
        .lines()
        .map(Result::unwrap);
    let advice = log.find(|line| line.contains("no beacon")).unwrap();
    for child in [&mut server, &mut device] {
        bench.signal(child, "TERM");
        child.wait().unwrap();
    }
    let raise_db = decibels_after(
        &advice,
        "raise the server's tx gain as far as it goes: the link lacks ",
    );
    assert!(advice.contains("has 14 dB left"), "{advice}");
    assert!(
        (decibels_after(&advice, "the noise is at ") + 72.0).abs() < 2.0,
        "{advice}"
    );

    let [loud, quiet] = ["loud", "quiet"];
    for (name, tx_db) in [(loud, 30.0 + raise_db), (quiet, 40.0)] {
        let text = bench
            .ready_setup("b210", "")
            .replace("gain = 75", &format!("gain = {tx_db}"));
        bench.scratch.write(name, text);
    }
    let unheard = run(&mut bench, (loud, ""), &[(quiet, ""); 2], "");
    assert_eq!(
        unheard
            .server
            .stderr
            .matches("where the frames are due")
            .count(),
        1
    );
    let gain_db = 40.0 + decibels_after(&unheard.server.stderr, "raise the devices' tx gain by ");
    let text = bench
        .ready_setup("b210", "")
        .replace("gain = 75", &format!("gain = {gain_db}"));
    bench.scratch.write("raised", text);
    run(&mut bench, (loud, ""), &[("raised", ""); 2], "").expect_complete_from(0);
}

#[test]
fn a_gain_that_a_pluto_ignores_gives_way_to_the_highest_that_it_takes() {
    let Some(bench) = isolated() else { return };
    let probe = |frequency: &str| {
        let text = bench
            .ready_setup("pluto", "")
            .replace("gain = 55", "gain = 73");
        bench
            .scratch
            .write("high.toml", text.replace("2.45GHz", frequency));
        bench.run_with_radio("probe --hw high.toml", "")
    };
    let words = "asked for 73 dB, and at this frequency the radio takes 71";
    assert!(probe("2.45GHz").stderr.contains(words));
    assert!(probe("915MHz").stdout.contains("73 dB, of 0 to 73"));
}
