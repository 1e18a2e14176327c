//! `serve`, `transmit --hw` and `probe`, through the real SoapySDR library and the virtual radio.

use std::io::{BufRead, BufReader, Write};

use num_complex::Complex32;
use soapysdr::Direction;

use crate::radio_bench::{Bench, check_against, isolated, radio};
use crate::support::{Ran, numbers};

const SHARED_CLOCK: &str = "clock_source = 'external'\ntime_source = 'external'\n";

fn five_devices_reach_the_floor(bench: &mut Bench) {
    bench.add_devices(&[""; 5], 50);
    let server = bench.serve("--rounds 50 --record run").expect(0, "");
    assert_eq!(server.statuses(), ["ok"; 50], "{}", server.stderr);
    assert!(server.rounds().iter().all(|round| round["devices"] == 5));
    let ratio = check_against(&server, &bench.stop_devices());
    println!("{ratio:.3} times the floor");
    assert!(ratio <= 1.5);
    assert_eq!(bench.scratch.json("replay run").stdout, server.stdout);
}

#[test]
fn five_free_running_devices_and_an_eight_channel_server() {
    let Some(mut bench) = isolated() else { return };
    bench.write_server("");
    five_devices_reach_the_floor(&mut bench);
}

#[test]
fn an_array_split_across_a_local_and_a_remote_radio() {
    let Some(mut bench) = isolated() else { return };
    bench.start_remote_server();
    let remote = radio(
        "driver=remote,remote=tcp://127.0.0.1:55132,remote:driver=virtual,seed=98",
        4,
        false,
    );
    bench.write_setup(
        "server.toml",
        &[
            &radio("driver=virtual,seed=99", 4, true),
            SHARED_CLOCK,
            &remote,
            SHARED_CLOCK,
        ]
        .concat(),
    );
    five_devices_reach_the_floor(&mut bench);
}

#[test]
fn the_beacon_from_a_radio_of_its_own() {
    let Some(mut bench) = isolated() else { return };
    bench.write_setup(
        "server.toml",
        &[
            &radio("driver=virtual,seed=97", 0, true),
            SHARED_CLOCK,
            &radio("driver=virtual,seed=99", 8, false),
            SHARED_CLOCK,
        ]
        .concat(),
    );
    five_devices_reach_the_floor(&mut bench);
}

#[test]
fn beacons_alone_let_a_receive_only_array_be_the_server() {
    let Some(mut bench) = isolated() else { return };
    bench.write_setup("beacon.toml", &radio("driver=virtual,seed=97", 1, true));
    bench.add_devices(&[""; 3], 8);
    let array = soapysdr::Device::new("driver=virtual,seed=99,channels=4,speed=20").unwrap();
    for channel in 0..4 {
        array.set_sample_rate(Direction::Rx, channel, 1e6).unwrap();
        array
            .set_frequency(Direction::Rx, channel, 2.4e9, ())
            .unwrap();
        array.set_gain(Direction::Rx, channel, 30.0).unwrap();
    }
    let mut stream = array.rx_stream::<Complex32>(&[0, 1, 2, 3]).unwrap();
    stream.activate(None).unwrap();
    let mut beacon = bench
        .scratch
        .command("beacon --hw beacon.toml --rounds 8 --json")
        .spawn()
        .unwrap();
    let (mut buffers, mut heard) = ([[Complex32::ZERO; 4096]; 4], Vec::<Complex32>::new());
    let mut after_the_end = 0;
    while after_the_end < 10 {
        let count = stream
            .read(
                &mut buffers.each_mut().map(|buffer| &mut buffer[..]),
                5_000_000,
            )
            .unwrap();
        heard.extend((0..count).flat_map(|time| buffers.each_ref().map(|buffer| buffer[time])));
        after_the_end += usize::from(beacon.try_wait().unwrap().is_some());
    }
    drop((stream, array));
    assert_eq!(
        Ran::new("beacon", beacon.wait_with_output().unwrap())
            .expect(0, "")
            .figure("rounds"),
        8.0
    );
    bench
        .scratch
        .write("array.cf32", bytemuck::cast_slice(&heard));
    let server = bench
        .scratch
        .json("replay array.cf32 --antennas 4 --capture-rate 1e6");
    assert_eq!(server.statuses(), ["ok"; 8], "{}", server.stdout);
    assert!(check_against(&server, &bench.stop_devices()) < 1.5);
    bench
        .scratch
        .run("beacon --hw beacon.toml --levels auto")
        .expect(2, "needs a server that hears");
}

/// Runs 12 rounds, and returns the server's output once the last few have been seen to recover.
fn survives(bench: &mut Bench, server_fault: &str, device_faults: [&str; 3]) -> Ran {
    bench.write_server(server_fault);
    bench.add_devices(&device_faults, 12);
    let server = bench
        .serve("--rounds 12 --record run --force")
        .expect(0, "");
    let devices = bench.stop_devices();
    assert_eq!(
        server.statuses()[8..],
        ["ok"; 4],
        "{server_fault}: {}",
        server.stdout
    );
    check_against(&server, &devices);
    assert_eq!(
        bench.scratch.json("replay run").results(),
        server.results(),
        "{server_fault}"
    );
    server
}

#[test]
fn faults_that_lose_no_samples_lose_no_round() {
    let Some(mut bench) = isolated() else { return };
    for fault in [
        "timeouts_at=0.09",
        "wild_time_at=0.09",
        "wild_time_at=0",
        "short_transfers=1",
        "skew=1",
    ] {
        assert_eq!(
            survives(&mut bench, fault, [fault, "", ""]).figure("ok"),
            12.0,
            "{fault}"
        );
    }
}

#[test]
fn an_overflow_or_a_lagging_receiver_loses_whole_rounds_and_says_so() {
    let Some(mut bench) = isolated() else { return };
    for (fault, reason) in [
        ("overflow_at=0.13", "overflow"),
        ("lag_at=0.13", "could not keep up"),
        ("late_burst=3", "no uplink"),
    ] {
        let rounds = survives(&mut bench, fault, [""; 3]).rounds();
        assert!(
            rounds.iter().any(|round| round["status"] == "lost"
                && round["reason"].as_str().unwrap().contains(reason)),
            "{fault}"
        );
    }
}

#[test]
fn a_late_device_is_left_out_and_a_killed_one_makes_its_round_suspect() {
    let Some(mut bench) = isolated() else { return };
    // A device's burst 0 is its probe.
    let rounds = survives(&mut bench, "", ["late_burst=3", "", "die_in_burst=6"]).rounds();
    assert_eq!(
        [&rounds[1], &rounds[2], &rounds[3], &rounds[6]].map(|round| round["devices"].clone()),
        [3, 2, 3, 2]
    );
    assert_eq!(rounds[5]["status"], "suspect");
}

#[test]
fn a_radio_that_disappears_ends_the_run_with_a_readable_recording() {
    let Some(mut bench) = isolated() else { return };
    bench.write_server("vanish_at=0.16");
    bench.add_devices(&["", ""], 50);
    let server = bench.serve("--record run").expect(1, "is gone");
    assert!(server.figure("ok") >= 3.0 && server.figure("lost") >= 1.0);
    assert_eq!(bench.scratch.json("replay run").results(), server.results());
    check_against(&server, &bench.stop_devices());
}

#[test]
fn signals_end_the_server_in_good_order_and_devices_follow_its_successor() {
    let Some(mut bench) = isolated() else { return };
    bench.write_server("");
    bench.device_flags = "--rows in-turn";
    bench.add_devices(&["", "", ""], 2000);
    for signal in ["INT", "TERM"] {
        let server = bench
            .serve_until(3, signal, "--network 7 --record run --force")
            .expect(0, "summary");
        assert_eq!(server.figure("lost"), 0.0);
        assert_eq!(bench.scratch.json("replay run").results(), server.results());
    }
    bench.serve_until(3, "KILL", "--network 7");
    // The devices wait for their network for 2²⁰ samples, which is 40 rounds.
    let successor = bench.serve("--network 8 --rounds 46").expect(0, "");
    let devices = bench.stop_devices();
    assert_eq!(successor.statuses()[41..], ["ok"; 5]);
    assert!(
        devices
            .iter()
            .all(|(device, _)| device.code == Some(0) && device.figure("sent") >= 14.0)
    );
    check_against(&successor, &devices);
}

#[test]
fn a_live_device_takes_the_format_from_the_beacon_and_is_silent_without_a_value() {
    let Some(bench) = isolated() else { return };
    bench.write_server("");
    let mut device = bench.device("seed=1", "--values -");
    let mut server = bench
        .scratch
        .command("serve --hw server.toml --devices 1 --dimension 2 --levels 5 --range 10,14 --json")
        .spawn()
        .unwrap();
    let mut rounds = BufReader::new(server.stdout.take().unwrap())
        .lines()
        .map(|line| serde_json::from_str::<serde_json::Value>(&line.unwrap()).unwrap());
    assert!(
        rounds
            .by_ref()
            .take(3)
            .all(|round| round["status"] == "lost")
    );
    device
        .stdin
        .take()
        .unwrap()
        .write_all(b"first,second\n11.0,99\n")
        .unwrap();
    let answered = rounds.find(|round| round["status"] != "lost").unwrap();
    let device =
        Ran::new("transmit", device.wait_with_output().unwrap()).expect(0, "1 values lay outside");
    assert!(
        numbers(&answered["mean"]) == [11.0, 14.0]
            && device.rounds()[0]["round"] == answered["round"]
    );
    server.kill().unwrap();
    server.wait().unwrap();
}

#[test]
fn devices_follow_an_adaptive_q_and_shared_centroids() {
    let Some(mut bench) = isolated() else { return };
    // The air has to go on while the server plans.
    bench.write_server("host_speed=2");
    bench
        .scratch
        .write("vectors.csv", "0.1,0.2,0.7\n".repeat(3));
    let centroids = "--centroids $PROJECT/tests/data/centroids-v1.json";
    let device = bench.device("seed=1", &format!("--values vectors.csv {centroids}"));
    assert_eq!(
        bench
            .serve(&format!("--rounds 3 --dimension 3 {centroids}"))
            .statuses(),
        ["ok"; 3]
    );
    Ran::new("transmit", device.wait_with_output().unwrap()).expect(0, "\"sent\":3");

    bench.add_devices(&["", ""], 5000);
    let is_finer = |line: &str| line.contains("\"levels\":256");
    let goes_on = |printed: &[String]| {
        printed
            .iter()
            .rev()
            .nth(8)
            .is_none_or(|line| !is_finer(line))
    };
    let mut server = bench
        .serve_while(
            goes_on,
            "TERM",
            "--rounds 5000 --levels auto --preamble-length 4",
        )
        .expect(0, "");
    let earlier = server
        .stdout
        .lines()
        .take_while(|line| !is_finer(line))
        .count();
    assert!(
        server.rounds()[0]["levels"] == 32
            && earlier < server.rounds().len()
            && server.figure("ok") == server.figure("rounds"),
        "{earlier}: {}, {:?}",
        server.summary(),
        server
            .stdout
            .lines()
            .find(|line| line.contains("\"reason\""))
    );
    server.stdout = server
        .stdout
        .lines()
        .skip(earlier)
        .collect::<Vec<_>>()
        .join("\n");
    assert!(check_against(&server, &bench.stop_devices()) < 0.6);
}

#[test]
fn nothing_transmits_without_a_frequency_a_gain_and_hardware_time() {
    let Some(bench) = isolated() else { return };
    let (scratch, plain) = (&bench.scratch, radio("driver=virtual", 1, true));
    scratch.write("values.csv", "0.5\n");
    scratch.write("no-frequency.toml", &plain);
    bench.write_setup(
        "no-gain.toml",
        &plain.replace("tx = { gain = 30 }", "tx = { channel = 0 }"),
    );
    bench.write_setup("no-time.toml", &radio("driver=virtual,no_time=1", 1, true));
    for (setup, code, words) in [
        ("no-frequency", 2, "nothing transmits"),
        ("no-gain", 2, "nothing transmits"),
        ("no-time", 1, "cannot do timed transmit"),
    ] {
        scratch
            .run(&format!("transmit --values values.csv --hw {setup}.toml"))
            .expect(code, words);
        scratch
            .run(&format!("serve --hw {setup}.toml"))
            .expect(code, words);
    }
}

#[test]
fn probe_lists_radios_and_reads_back_what_they_set() {
    let Some(bench) = isolated() else { return };
    let scratch = &bench.scratch;
    scratch.run("probe").expect(0, "Virtual radio");
    scratch
        .run("probe --hw virtual-server")
        .expect(0, "2400000001 Hz");
    scratch
        .run("probe --hw virtual-server --sample-rate 3MHz")
        .expect(1, "the radio set 3030303");
    let plain = radio("driver=virtual", 2, true);
    for (radios, words) in [
        (plain.replace("channels=2", "channels=1"), "no such channel"),
        (
            plain.replace("tx = { gain = 30", "tx = { gain = 90"),
            "outside the radio's 0 to 70 dB",
        ),
        (
            radio("driver=virtual,no_reference=1", 1, true) + SHARED_CLOCK,
            "not locked",
        ),
        (
            [
                &plain,
                SHARED_CLOCK,
                &radio("driver=virtual,seed=1", 1, false),
                "clock_source = 'external'\ntime_source = 'internal'",
            ]
            .concat(),
            "did not align",
        ),
    ] {
        bench.write_setup("bad.toml", &radios);
        scratch.run("probe --hw bad.toml").expect(1, words);
    }
}
