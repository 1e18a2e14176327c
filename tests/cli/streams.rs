//! KrakenSDR's frames, from a loopback server that behaves as Heimdall's `iq_server.c` does. `python/tests` has ZeroMQ.

use std::io::{Read, Write};
use std::net::TcpListener;

use crate::support::{Ran, Scratch};

const CHANNELS: usize = 5;
const FRAME_SAMPLES: usize = 5000;
const CALIBRATION: u32 = 3;

/// The header is laid out field by field, with the padding that C gives `iq_header_struct`.
fn frame(kind: u32, index: u32, interleaved: &[u8]) -> Vec<u8> {
    let samples = interleaved.len() / (8 * CHANNELS);
    let words = |words: &[u32]| {
        words
            .iter()
            .flat_map(|word| word.to_le_bytes())
            .collect::<Vec<_>>()
    };
    let longs = |longs: &[u64]| {
        longs
            .iter()
            .flat_map(|long| long.to_le_bytes())
            .collect::<Vec<_>>()
    };
    let mut bytes = [
        words(&[0x2bf7_b95a, kind]),
        b"kraken5\0\0\0\0\0\0\0\0\0".to_vec(),
        words(&[0, CHANNELS as u32, 0, 0]),
        longs(&[868_000_000, 2_000_000, 1_000_000]),
        words(&[samples as u32, 0]),
        longs(&[1_700_000_000_000]),
        words(&[4 * index, index]),
        longs(&[0]),
        words(&[3, 32, 0]),
        words(&[157; 32]),
        words(&[1, 1, 6, u32::from(kind == CALIBRATION)]),
        words(&[0; 192]),
        words(&[7]),
    ]
    .concat();
    assert_eq!(bytes.len(), 1024);
    for channel in 0..CHANNELS {
        bytes.extend(
            interleaved
                .chunks(8)
                .skip(channel)
                .step_by(CHANNELS)
                .flatten(),
        );
    }
    bytes
}

/// A simulated run, and its samples as a calibration frame, a dummy and then data frames.
fn simulated(scratch: &Scratch) -> (Ran, Vec<Vec<u8>>) {
    let run = scratch
        .json("simulate --antennas 5 --air impaired --devices 3 --rounds 6 --seed 2 --record run");
    let data = scratch.read("run.sigmf-data");
    let mut frames = vec![frame(CALIBRATION, 7, &[0x3c; 8000]), frame(1, 8, &[])];
    frames.extend(
        (9..)
            .zip(data.chunks(8 * CHANNELS * FRAME_SAMPLES))
            .map(|(index, own)| frame(0, index, own)),
    );
    (run, frames)
}

/// Each frame goes out only on the right request. Then the server closes, or else stalls.
fn replay_from_server(scratch: &Scratch, frames: Vec<Vec<u8>>, stalls: bool) -> Ran {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let server = std::thread::spawn(move || {
        let (mut client, mut request) = (listener.accept().unwrap().0, [0; 1024]);
        for (index, frame) in frames.iter().enumerate() {
            let length = client.read(&mut request).unwrap();
            assert_eq!(
                &request[..length],
                if index == 0 {
                    &b"streaming"[..]
                } else {
                    b"IQDownload"
                }
            );
            client.write_all(frame).unwrap();
        }
        while stalls && client.read(&mut request).is_ok_and(|length| length > 0) {}
    });
    let timeout_s = if stalls { 2.5 } else { 60.0 };
    let ran = scratch.run(&format!(
        "replay kraken://{address} --devices 3 --json --timeout {timeout_s}"
    ));
    server.join().unwrap();
    ran
}

#[test]
fn frames_from_a_server_a_file_and_a_pipe_give_the_runs_results() {
    let scratch = Scratch::new();
    let (run, frames) = simulated(&scratch);
    scratch.write("frames.bin", frames.concat());
    assert_eq!(scratch.json("replay frames.bin").results(), run.results());
    assert_eq!(
        scratch.piped("replay - --json", frames.concat()).results(),
        run.results()
    );
    let live = replay_from_server(&scratch, frames, false).expect(0, "has closed the stream");
    assert_eq!(live.results(), run.results());
}

#[test]
fn a_dropped_frame_and_a_calibration_lose_their_rounds_and_say_why() {
    let scratch = Scratch::new();
    let (run, mut frames) = simulated(&scratch);
    let frame_of = |round: usize| {
        2 + (run.rounds()[round]["start_sample"].as_u64().unwrap() as usize + 2000) / FRAME_SAMPLES
    };
    frames[frame_of(4)] = frame(CALIBRATION, 7 + frame_of(4) as u32, &[0x3c; 8000]);
    frames.remove(frame_of(1));
    let live = replay_from_server(&scratch, frames, false).expect(0, "samples were lost");
    let rounds = live.rounds();
    assert!(
        rounds[1]["reason"]
            .as_str()
            .unwrap()
            .contains("dropped frames"),
        "{}",
        live.stdout
    );
    assert!(
        rounds[4]["reason"]
            .as_str()
            .unwrap()
            .contains("calibrating"),
        "{}",
        live.stdout
    );
    for (own, truth) in live.results().iter().zip(run.results()) {
        assert!(own[1] == "lost" || *own == truth);
    }
    assert!(live.figure("ok") >= 3.0);
}

#[test]
fn a_server_that_fails_is_named_and_the_rounds_so_far_are_kept() {
    let scratch = Scratch::new();
    let (run, frames) = simulated(&scratch);
    let mut huge = frames[6][..1024].to_vec();
    huge[64..68].fill(0xff);
    for (last, words) in [
        (
            Some(frames[6][..9000].to_vec()),
            "vanished in the middle of a frame",
        ),
        (Some(huge), "over the limit"),
        (Some(frames[6][8..1032].to_vec()), "sync word"),
        (None, "has stalled"),
    ] {
        let stalls = last.is_none();
        let sent = frames[..6].iter().cloned().chain(last).collect();
        let live = replay_from_server(&scratch, sent, stalls).expect(1, words);
        assert_eq!(live.results()[..2], run.results()[..2], "{words}");
    }
}
