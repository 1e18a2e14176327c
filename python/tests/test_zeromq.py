"""ZeroMQ streams, from libzmq by way of pyzmq, and from GNU Radio itself."""

import json
import shutil
import signal
import socket
import struct
import subprocess

import pytest
import zmq
from conftest import PROJECT, SYSTEM_PYTHON

import aircomp

FLAGS = "--devices 2 --capture-rate 1e6 --json"


@pytest.fixture
def bind():
    with zmq.Context() as context:
        context.setsockopt(zmq.LINGER, 20_000)
        context.setsockopt(zmq.SNDTIMEO, 60_000)
        context.setsockopt(zmq.RCVTIMEO, 60_000)

        def bind(kind):
            sender = context.socket(kind)
            return sender, f"tcp://127.0.0.1:{sender.bind_to_random_port('tcp://127.0.0.1')}"

        yield bind


def tagged(first_item, samples):
    return struct.pack("<HBQQ", 0x5FF0, 1, first_item, 0) + samples.tobytes()


def pieces(items, size):
    return [(first, items[first : first + size]) for first in range(0, len(items), size)]


def test_bare_messages_that_split_an_instant(start, recorded, bind):
    (run, samples), (sender, address) = recorded, bind(zmq.PUSH)
    replay = start(f"replay {address} --antennas 2 {FLAGS}")
    for _, piece in pieces(samples.ravel(), 1001):
        sender.send(piece.tobytes())
    sender.close()
    assert replay.finish(0, "has closed the stream").results == run.results


def test_a_socket_for_each_antenna_that_is_joined_late_and_apart(start, recorded, bind):
    (run, samples), senders = recorded, [bind(zmq.XPUB) for _ in range(2)]
    replay = start(f"replay {senders[0][1]} {senders[1][1]} {FLAGS}")
    for antenna, (sender, _) in enumerate(senders):
        sender.recv()
        for first, piece in pieces(samples[:, antenna], 300 + 200 * antenna)[1:]:
            sender.send_multipart([b"key", tagged(first, piece)])
        sender.close()
    assert replay.finish().results == run.results


@pytest.mark.parametrize("item_samples", [1, 2])
def test_lost_messages_are_named_and_cost_only_their_round(start, recorded, bind, item_samples):
    (run, samples), (sender, address) = recorded, bind(zmq.XPUB)
    replay = start(f"replay {address} --antennas 2 {FLAGS}")
    sender.recv()
    lost_item = (run.rounds[2]["start_sample"] + 2000) * 2 // item_samples
    for first, piece in pieces(samples.reshape(-1, item_samples), 501)[1:]:
        if not first <= lost_item < first + 501:
            sender.send(tagged(first, piece))
    sender.close()
    replay.finish(0, "samples were lost")
    assert "samples were lost" in replay.rounds[2]["reason"]
    assert [own for own in replay.results if own[1] != "lost"] == run.results[:2] + run.results[3:]
    assert replay.rounds[5]["start_sample"] == run.rounds[5]["start_sample"]


@pytest.mark.parametrize(
    ("last", "words"), [(b"odd", "ragged"), (65 << 20, "over the limit of 64 MiB"), (None, "has stalled")]
)
def test_a_bad_sender_is_named_and_the_rounds_so_far_are_kept(recorded, bind, last, words):
    (run, samples), (sender, address) = recorded, bind(zmq.PUSH)
    rounds = aircomp.stream(address, antennas=2, devices=2, capture_rate=1e6, timeout=2)
    sender.send(samples.tobytes())
    if last is not None:
        sender.send(bytes(last))
    means = []
    with pytest.raises(aircomp.Error, match=words), rounds:
        means.extend(own.mean.tolist() for own in rounds)
    sender.close(0)
    assert means == [own["mean"] for own in run.rounds]


def test_a_peer_that_vanishes_or_is_something_else(start, bind):
    greeting = (
        b"\xff" + bytes(8) + b"\x7f\x03\x01NULL".ljust(55, b"\0") + b"\x04\x1a\x05READY\x0bSocket-Type\0\0\0\x04PUSH"
    )
    for answer, words in [
        (greeting + b"\x02" + struct.pack(">Q", 8000) + bytes(80), "vanished in the middle of a message"),
        (greeting + b"\x02" + b"\xff" * 8, "over the limit"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", "does not speak ZeroMQ"),
    ]:
        with socket.create_server(("127.0.0.1", 0)) as server:
            arguments = f"replay tcp://127.0.0.1:{server.getsockname()[1]} --antennas 2 {FLAGS}"
            replay = start(arguments)
            with server.accept()[0] as client:
                client.sendall(answer)
                client.shutdown(socket.SHUT_WR)
                replay.finish(1, words)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        start(f"inspect tcp://127.0.0.1:{deaf.getsockname()[1]} --antennas 2 --timeout 0.3").finish(
            1, "nothing answered"
        )
    sender, address = bind(zmq.REP)
    start(f"replay {address} --antennas 2").finish(1, "use a ZMQ PUB Sink")
    sender.close()


def test_ctrl_c_ends_an_inspection_of_a_silent_stream(start, recorded, bind):
    (_, samples), (sender, address) = recorded, bind(zmq.PUSH)
    inspection = start(f"inspect {address} --antennas 2 --timeout 1000 {FLAGS}")
    sender.send(samples.tobytes())
    assert "is silent" in inspection.process.stderr.readline()
    inspection.process.send_signal(signal.SIGINT)
    assert json.loads(inspection.finish().stdout)["summary"]["ok"] == 6
    sender.close()


def test_the_shipped_flowgraph_in_gnu_radio(start, tmp_path):
    subprocess.run([SYSTEM_PYTHON, shutil.which("grcc"), PROJECT / "flowgraphs/zeromq_bench.grc"], check=True)
    expected = [own.mean.tolist() for own in aircomp.replay(PROJECT / "captures/first-bench")]
    address = f"ipc://{tmp_path}/bench"
    with subprocess.Popen([SYSTEM_PYTHON, tmp_path / "zeromq_bench.py", "--address", address], cwd=PROJECT) as radio:
        try:
            with aircomp.stream(address, antennas=2, devices=3, capture_rate=1e6, timeout=60) as rounds:
                heard = [next(rounds) for _ in range(10)]
        finally:
            radio.kill()
    assert all(own.mean.tolist() == expected[own.round] for own in heard)


EVERY_KIND_OF_TAG = """
import numpy as np, pmt, sys
from gnuradio import blocks, gr, zeromq
values = [pmt.PMT_T, pmt.PMT_NIL, pmt.intern("word"), pmt.from_long(-3), pmt.from_long(1 << 40), pmt.from_uint64(9),
    pmt.from_double(0.5), pmt.from_complex(1j), pmt.cons(pmt.PMT_F, pmt.PMT_T), pmt.make_vector(2, pmt.PMT_T),
    pmt.to_pmt((1, 0.5)), pmt.to_pmt({str(key): {"a": key} for key in range(50)}), pmt.make_dict(),
    pmt.list3(pmt.PMT_T, pmt.PMT_T, pmt.PMT_T)]
values += [getattr(pmt, f"init_{kind}vector")(3, [1, 2, 3]) for kind in "u8 s8 u16 s16 u32 s32 u64 s64 f32 f64 c32 c64".split()]
tags = [gr.python_to_tag({"offset": 900 * index, "key": pmt.intern("key"), "value": value}) for index, value in enumerate(values)]
top, kept = gr.top_block(), []
for antenna, address in zip(np.fromfile("run.sigmf-data", np.complex64).reshape(-1, 2).T, sys.argv[1:]):
    kept.append((blocks.vector_source_c(antenna.tolist(), False, 1, tags), zeromq.push_sink(8, 1, address, 100, True)))
    top.connect(*kept[-1])
top.run()
del top, kept
"""


def test_gnu_radios_push_sinks_with_every_kind_of_tag(start, recorded, tmp_path):
    addresses = [f"ipc://{tmp_path}/{antenna}" for antenna in range(2)]
    replay = start(f"replay {' '.join(addresses)} --timeout 60 {FLAGS}")
    subprocess.run([SYSTEM_PYTHON, "-c", EVERY_KIND_OF_TAG, *addresses], check=True, timeout=120)
    assert replay.finish().results == recorded[0].results


@pytest.mark.parametrize("skipped", [0, 3])
def test_items_of_half_a_sample(start, recorded, bind, skipped):
    (run, samples), (sender, address) = recorded, bind(zmq.PUSH)
    replay = start(f"replay {address} --antennas 2 {FLAGS}")
    for first, piece in pieces(samples.ravel().view("<f4")[skipped:], 4001):
        sender.send(tagged(first + skipped, piece))
    sender.close()
    assert replay.finish().results == run.results


def test_a_sender_with_heartbeats_is_answered_and_still_stalls(start, recorded):
    run, samples = recorded
    with zmq.Context() as context, context.socket(zmq.PUSH) as sender:
        sender.heartbeat_ivl, sender.heartbeat_timeout, sender.sndtimeo, sender.linger = 100, 2000, 60_000, 0
        port = sender.bind_to_random_port("tcp://127.0.0.1")
        replay = start(f"replay tcp://127.0.0.1:{port} --antennas 2 --timeout 5 {FLAGS}")
        sender.send(samples.tobytes())
        assert replay.finish(1, "has stalled").results == run.results


def test_a_stream_cannot_be_planar(start):
    start(f"replay tcp://127.0.0.1:1 --antennas 2 --planar {FLAGS}").finish(2, "--planar cannot")
