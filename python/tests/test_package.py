"""The package, against the command line and against NumPy."""

import json
import logging
import subprocess
import sys
import threading
from dataclasses import fields

import numpy as np
import pytest

import aircomp

VALUES = np.random.default_rng(1).random((3, 4, 60))


def results(rounds):
    return [(own.round, own.status, own.devices, None if own.mean is None else own.mean.tolist()) for own in rounds]


def least_squares(codebook, signal, noise, devices):
    stacked = [np.vstack([own.real, own.imag]) for own in (codebook, signal)]
    return np.linalg.lstsq(*stacked, rcond=None)[0].round()


@pytest.mark.parametrize(
    ("settings", "flags"),
    [
        ({}, ""),
        ({"antennas": 6}, "--antennas 6"),
        ({"antennas": np.int64(6), "air": "impaired", "range": (-1, 2)}, "--antennas 6 --air impaired --range -1,2"),
        ({"config": "room", "sample_rate": "2MHz"}, "--config room --sample-rate 2e6"),
        ({"air": "ideal", "air.doppler_hz": 5}, "--air ideal --set air.doppler_hz=5"),
    ],
)
def test_every_field_equals_the_command_lines(start, settings, flags):
    for device in range(4):
        np.save(f"{device}.npy", VALUES[:, device])
    ran = start(f"simulate --values 0.npy 1.npy 2.npy 3.npy --seed 7 --histogram --function median --json {flags}")
    rounds = aircomp.simulate(VALUES, seed=7, histogram=True, functions=["median"], **settings)
    assert len(rounds) == 3 and rounds.summary == json.loads(ran.finish().stdout.splitlines()[-1])["summary"]
    for own, line in zip(rounds, ran.rounds, strict=True):
        known = {field.name: getattr(own, field.name) for field in fields(own)} | own.functions
        assert {key: known[key].tolist() if isinstance(known[key], np.ndarray) else known[key] for key in line} == line
        assert np.allclose(own.true_mean, VALUES[own.round].mean(axis=0))


def test_an_aggregator_gives_the_rounds_of_a_simulation_and_devices_may_sit_out():
    values = np.ma.masked_array(VALUES)
    values[1, 2] = values[2] = np.ma.masked
    with aircomp.Aggregator(seed=2) as aggregator:
        with pytest.raises(aircomp.SettingError, match="finite"):
            aggregator(np.full((4, 60), np.nan))
        rounds = [aggregator(own) for own in values]
    assert results(rounds) == results(aircomp.simulate(values, seed=2))
    assert [(own.status, own.devices) for own in rounds] == [("ok", 4), ("ok", 3), ("lost", 0)]
    assert np.abs(rounds[1].mean - values[1].mean(axis=0)).max() < 0.04
    with pytest.raises(aircomp.Error, match="closed"):
        aggregator(values[0])


def test_a_path_and_an_array_in_any_layout_replay_alike(recorded, tmp_path):
    run, samples = recorded
    assert results(aircomp.replay(tmp_path / "run.sigmf-meta")) == run.results
    for array in (samples, np.asfortranarray(samples), samples.astype(">c16")):
        assert results(aircomp.replay(array, devices=2, capture_rate=1e6)) == run.results
    with pytest.raises(aircomp.SettingError, match="transpose"):
        aircomp.replay(samples.T)
    with pytest.raises(aircomp.SettingError, match="complex"):
        aircomp.replay(samples.real)


def test_transmitted_samples_are_the_files_and_decode_through_a_channel_of_ones_own(start):
    np.save("0.npy", VALUES[:, 0])
    start("transmit --values 0.npy --seed 0 --output zero").finish()
    sent = np.array([aircomp.transmit(VALUES[:, device], seed=device) for device in range(4)])
    assert np.array_equal(sent[0], np.fromfile("zero.sigmf-data", np.complex64))
    rng = np.random.default_rng(5)
    received = sent.T @ (rng.normal(size=(4, 6)) + 1j * rng.normal(size=(4, 6)))
    rounds = aircomp.replay(received + 0.01 * rng.normal(size=received.shape), capture_rate=1e6)
    assert np.abs([own.mean for own in rounds] - VALUES.mean(axis=1)).max() < 0.03
    assert sent.shape[1] / 3e6 == pytest.approx(aircomp.air_time(dimension=60).over_the_air_s, rel=0.1)


def test_the_stages_obey_the_papers_equation_and_a_function_can_be_the_detector(start):
    settings = {"antennas": 512, "air": "ideal", "devices": 4, "levels": 16, "seed": 3, "snr_db": 30}
    rounds = aircomp.simulate(VALUES[:1], stages=True, record="run", **settings)
    stages = rounds[0].stages
    assert np.array_equal(stages.codebook, aircomp.codebook(levels=16)) and stages.channel.shape == (512, 60)
    assert np.linalg.norm(stages.combined - stages.codebook @ stages.counts) < 0.2 * np.linalg.norm(stages.combined)
    assert np.allclose(np.arange(16) / 15 @ stages.counts / 4, rounds[0].mean)
    start("replay run --stages stages.npz").finish()
    with np.load("stages.npz") as saved:
        assert all(
            np.array_equal(saved[f"round_0/{field.name}"], getattr(stages, field.name)) for field in fields(stages)
        )
        assert saved["round_0/ok"] and saved["round_0/devices"] == 4

    (own,) = aircomp.replay("run", detector=least_squares)
    assert own.receivers == ["python"] and own.status == "ok" and np.allclose(own.mean, rounds[0].mean)
    (wrong,) = aircomp.replay("run", detector=lambda *given: least_squares(*given)[::-1])
    assert wrong.status == "suspect"
    with pytest.raises(ZeroDivisionError):
        aircomp.replay("run", detector=lambda *_: 1 / 0)
    with pytest.raises(aircomp.SettingError, match=r"must give \(16, 48\)"):
        aircomp.replay("run", detector=lambda *given: least_squares(*given).T)


@pytest.mark.parametrize(
    ("call", "arguments", "code"),
    [
        (lambda: aircomp.simulate(levels=1), "simulate --levels 1", 2),
        (lambda: aircomp.simulate(antenas=4), "simulate --set antenas=4", 2),
        (lambda: aircomp.replay("missing.cf32"), "replay missing.cf32", 1),
        (lambda: aircomp.replay("run", swap_iq=True), "replay run --swap-iq", 1),
    ],
)
def test_errors_have_the_command_lines_messages(start, recorded, call, arguments, code):
    with pytest.raises(aircomp.Error) as raised:
        call()
    assert isinstance(raised.value, aircomp.SettingError) == (code == 2)
    start(arguments).finish(code, f"error: {raised.value}\n")


def test_warnings_go_to_logging(caplog):
    with caplog.at_level(logging.WARNING, "aircomp"):
        aircomp.simulate(VALUES[:1] + 1, seed=1)
    assert "240 values lay outside the range" in caplog.text


def test_other_threads_run_during_work():
    # The run waits in its detector for a thread that can start only while the caller has let go of the GIL.
    has_run = threading.Event()

    def detector(*given):
        threading.Thread(target=has_run.set).start()
        assert has_run.wait(60)
        return least_squares(*given)

    assert len(aircomp.simulate(rounds=1, seed=1, detector=detector)) == 1 and has_run.is_set()


def test_ctrl_c_stops_a_run_that_would_not_end():
    script = """
import aircomp, os, signal, threading
# A process that is started in the background inherits an ignored SIGINT.
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    aircomp.simulate(rounds=4_000_000_000, seed=1)
except KeyboardInterrupt:
    print("stopped", len(aircomp.simulate(rounds=2, seed=1)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True, timeout=60) == "stopped 2\n"


def test_air_time_gives_multi_user_mimo_and_still_unpacks_into_two():
    times = aircomp.air_time(antennas=8)
    _, one_at_a_time_s = times
    assert 0 < times.mu_mimo_s < 0.5 * one_at_a_time_s
    alone = aircomp.air_time(antennas=1, snr_db=60)
    assert alone.mu_mimo_s == pytest.approx(alone.one_at_a_time_s)
