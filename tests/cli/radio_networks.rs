//! Air interface 3 on the virtual radio: keys, marks, networks, and rows that keep their rounds.

use std::process::Child;

use crate::radio_bench::{Bench, isolated, radio};
use crate::support::{Ran, numbers};

fn start(bench: &Bench, index: usize, rows: &str, flags: &str) -> Child {
    bench.scratch.write("values.csv", rows);
    bench.device(
        &format!("seed={index}"),
        &format!("--values values.csv --empty-rows sit-out {flags}"),
    )
}

fn serve(bench: &Bench, antennas: usize, flags: &str) -> Ran {
    bench.write_setup(
        "server.toml",
        &radio("driver=virtual,seed=99,rician_k=0", antennas, true),
    );
    bench
        .scratch
        .json(&format!("serve --hw server.toml {flags}"))
}

fn stop(bench: &Bench, device: Child) -> Ran {
    bench.signal(&device, "TERM");
    Ran::new("transmit", device.wait_with_output().unwrap())
}

#[test]
fn six_devices_vote_to_two_antennas() {
    let Some(bench) = isolated() else { return };
    let vote = |device: usize, round: usize, column: usize| {
        f64::from((device * 7 + round * 3 + column * device) % 5 < 2)
    };
    let table = |device: usize| {
        let row = |round| {
            Vec::from_iter((0..48).map(|column| vote(device, round, column).to_string())).join(",")
                + "\n"
        };
        String::from_iter((0..12).map(row))
    };
    let devices =
        Vec::from_iter((0..6).map(|device| start(&bench, device, &table(device), "--header no")));
    let server = serve(&bench, 2, "--devices 6 --rounds 12");
    devices
        .into_iter()
        .for_each(|device| drop(stop(&bench, device)));
    let trusted = server.ok_rounds();
    assert!(trusted.len() >= 9, "{}", server.stdout);
    for round in trusted {
        let number = round["round"].as_u64().unwrap() as usize;
        let truth = |column| {
            (0..6)
                .map(|device| vote(device, number, column))
                .sum::<f64>()
                / 6.0
        };
        let means = numbers(&round["mean"]);
        assert!(
            round["keyed"] == true
                && (0..48).all(|column| (means[column] - truth(column)).abs() < 1e-9),
            "{round}"
        );
    }
}

#[test]
fn the_server_hears_of_a_value_outside_the_range_and_of_a_device_with_nothing_to_send() {
    let Some(bench) = isolated() else { return };
    let devices = [
        start(&bench, 0, "x\n0\n0\n0\n0\n0\n0\n0\n", ""),
        start(&bench, 1, "x\n1\n1\n1\nNA\n4\n1\n", ""),
    ];
    let server =
        serve(&bench, 4, "--devices 2 --dimension 1 --rounds 7").expect(0, "1 of 2 were heard");
    assert_eq!(
        server.statuses()[2..],
        ["ok", "ok", "suspect", "ok", "suspect"]
    );
    let rounds = server.rounds();
    assert!(
        rounds[3]["idle_devices"] == 1 && rounds[3]["mean"][0] == 0.0 && rounds[4]["clamped"] == 1
    );
    let [_, second] = devices.map(|device| stop(&bench, device));
    assert!(
        second
            .rounds()
            .iter()
            .all(|report| report["row"] == report["round"] && report["row"] != 3)
    );
}

#[test]
fn a_device_answers_only_the_network_that_it_is_given() {
    let Some(bench) = isolated() else { return };
    let devices = [(0, "0", 11), (1, "1", 12)].map(|(index, value, id)| {
        start(
            &bench,
            index,
            &format!("x\n{}", format!("{value}\n").repeat(5)),
            &format!("--network {id}"),
        )
    });
    let server = serve(&bench, 4, "--network 12 --dimension 1 --rounds 5");
    assert!(
        server.ok_rounds().len() == 5
            && server.rounds().iter().all(|round| round["mean"][0] == 1.0),
        "{}",
        server.stdout
    );
    let [other, _] = devices.map(|device| stop(&bench, device));
    assert_eq!(
        other.expect(0, "network 12 is on the air").figure("sent"),
        0.0
    );
}
