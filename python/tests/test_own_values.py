"""The user's own values, with their names; and an aggregator that is copied, changed and forked."""

import copy
import pickle
import subprocess
import sys

import ml_dtypes
import numpy as np
import pandas as pd
import pytest
from conftest import PROJECT

import aircomp

VALUES = np.random.default_rng(5).random((6, 3, 20))


def test_a_round_says_what_was_clamped_and_over_which_air(caplog):
    with aircomp.Aggregator(seed=1, antennas=8) as link:
        result = link(VALUES[0] - 0.5)
        assert (result.status, result.clamped, result.air) == ("suspect", (VALUES[0] < 0.5).sum(), "impaired")
        assert "range=(-0.5" in caplog.text or "range=(-0.4" in caplog.text
        link.range = (-0.5, 0.5)
        result = link(VALUES[1] - 0.5)
        assert (result.round, result.status, result.clamped, link.range) == (1, "ok", 0, (-0.5, 0.5))
        with pytest.raises(aircomp.SettingError, match="range"):
            link.range = (1, 0)
        assert link(VALUES[2] - 0.5).status == "ok"


def test_labels_and_keys_meet_by_name():
    frame = pd.DataFrame([[0.1, 0.9], [0.3, 0.7]], columns=["wind", "rain"])
    with aircomp.Aggregator(seed=1) as link:
        for rows in (frame, frame[["rain", "wind"]], [frame.iloc[0][::-1], {"rain": 0.7, "wind": 0.3}]):
            assert np.allclose(link(rows).true_mean, [0.2, 0.8])
        with pytest.raises(aircomp.SettingError, match="it lacks 'rain', and it alone has 'snow'"):
            link(frame.rename(columns={"rain": "snow"}))
    layers = {"weight": np.full((2, 3), 0.25), "bias": np.ones(2)}
    (result,) = aircomp.simulate([[layers, dict(reversed(layers.items()))]], seed=1)
    assert result.true_mean.tolist() == [0.25] * 6 + [1, 1]
    with pytest.raises(aircomp.SettingError, match=r"'weight' as \[3, 2\] and not \[2, 3\]"):
        aircomp.simulate([[layers, layers | {"weight": layers["weight"].T}]])


def test_labels_within_a_layer_meet_and_a_model_may_be_sent_in_parts():
    layer = pd.Series({"a": 0.1, "b": 0.9})
    with aircomp.Aggregator(seed=1) as link:
        assert link([{"w": layer}, {"w": layer[::-1]}]).true_mean.tolist() == [0.1, 0.9]
        assert link([{"v": [0.25, 0.5]}] * 2).true_mean.tolist() == [0.25, 0.5]


def test_an_aggregator_outlives_a_bad_call_and_no_change_is_ignored():
    link = aircomp.Aggregator(seed=1, weighted=True, range=np.array([-1.0, 1.0]))
    with pytest.raises(aircomp.SettingError, match="device 1 has the weight -1"):
        link([[1, 0.5], [-1, 0.5]])
    with pytest.raises(aircomp.SettingError):
        link.range *= 10
    link.range = np.multiply(link.range, 10)
    assert abs(link([[300, 8], [100, 4]]).mean[0] - 7) < 1

    class Trainer(aircomp.Aggregator):
        def __init__(self):
            super().__init__(seed=1)
            self.levels, self.rounds = 16, 7

    assert (Trainer()(VALUES[0]).levels, Trainer().rounds) == (16, 7)


def test_layers_in_files_meet_by_name(start):
    weight = np.arange(6.0).reshape(2, 3) / 10
    np.savez("a.npz", weight=weight, bias=[0.9, 1.0])
    np.savez("b.npz", bias=[0.7, 0.8], weight=np.asfortranarray(weight))
    (result,) = start("simulate --json --dimension 8 --values a.npz b.npz").finish().rounds
    assert np.allclose(result["true_mean"], [*weight.ravel(), 0.8, 0.9])
    np.savez("c.npz", weight=weight.T, scale=[0.7, 0.8])
    words = "it lacks bias, and it alone has scale, and it has weight as [3, 2] and not [2, 3]"
    start("simulate --dimension 8 --values a.npz c.npz").finish(2, words)
    np.savez("temp.npz", temp=weight)
    np.savez("rh.npz", rh=weight)
    start("simulate --values temp.npz rh.npz").finish(2, "its array is rh and not temp")
    np.save("d.npy", weight)
    np.save("e.npy", weight.T)
    start("simulate --dimension 6 --values d.npy e.npy").finish(2, "as [3, 2] and not [2, 3]")


def with_nan():
    values = VALUES.copy()
    values[4, 2, 17] = np.nan
    return values


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: aircomp.simulate(with_nan()), "values[4][2][17] is nan"),
        (lambda: aircomp.Aggregator()(with_nan()[4]), "values[2][17] is nan"),
        (lambda: aircomp.simulate(VALUES.astype(ml_dtypes.bfloat16)), ".astype(np.float32)"),
        (lambda: aircomp.Aggregator()([[0.1, 0.2], [0.3]]), "values[1] has 1 values"),
        (lambda: aircomp.simulate(air="x"), "air: unknown choice"),
        (lambda: aircomp.simulate(devices="three"), "devices: invalid type"),
        (lambda: aircomp.simulate(air={"doppler_hz": "fast"}), "air.doppler_hz: invalid type"),
        (lambda: aircomp.simulate(snr_db=900), "snr_db is 900"),
        (lambda: aircomp.replay("capture.cf32", antennas=2.5), "antennas is 2.5"),
        (lambda: aircomp.transmit([[12, 0.5]], weighted=True), "has the weight 12"),
    ],
)
def test_errors_speak_python(call, words):
    with pytest.raises(aircomp.SettingError) as raised:
        call()
    assert words in str(raised.value) and "--" not in str(raised.value)


@pytest.mark.parametrize("settings", [{}, {"config": "room", "devices": 3.0}, {"levels": "auto", "snr_db": 8}])
def test_a_copy_goes_on_as_the_original_does(settings):
    link = aircomp.Aggregator(seed=3, **settings)
    fresh = copy.copy(link)
    rounds = [link(own) for own in VALUES[:3]]
    copies = [copy.copy(link), copy.deepcopy(link), pickle.loads(pickle.dumps(link))]
    rounds += [link(own) for own in VALUES[3:]]
    for other, first in [(fresh, 0), *((own, 3) for own in copies)]:
        for values, expected in zip(VALUES[first:], rounds[first:], strict=True):
            result = other(values)
            assert (result.round, result.levels) == (expected.round, expected.levels)
            assert abs(result.start_sample - expected.start_sample) <= 1
            assert np.array_equal(result.mean, expected.mean)


def test_a_version_1_pickle_goes_on():
    link = pickle.loads((PROJECT / "python/tests/data/aggregator-v1.pickle").read_bytes())
    result = link([{"b": 0.3, "w": [0.1, -0.2]}, {"w": [0.5, 0.4], "b": -0.9}])
    assert (result.round, result.mean.tolist()) == (1, [0.25, 0.25, -0.5])


def test_a_version_1_pickle_with_antennas_keeps_the_ideal_air():
    state = aircomp.Aggregator(antennas=4, seed=1).__getstate__()
    for version, air in (1, "ideal"), (2, "impaired"):
        link = aircomp.Aggregator.__new__(aircomp.Aggregator)
        link.__setstate__(state | {"version": version})
        assert link(VALUES[0]).air == air


def test_a_copy_without_a_seed_draws_as_the_original_does():
    link = aircomp.Aggregator(levels=2)
    assert np.array_equal(copy.deepcopy(link)(VALUES[0]).mean, link(VALUES[0]).mean)


FORKS = """
import multiprocessing, os, sys, warnings
import aircomp, numpy as np
warnings.simplefilter("ignore")
values = np.random.default_rng(0).random((2, 48))
link = aircomp.Aggregator(seed=1)
link(values)

def job(seed):
    return aircomp.simulate(rounds=3, devices=2, seed=seed, levels="auto")[2].mean.tolist()

expected = job(1)
if (child := os.fork()) == 0:
    sys.exit(0)
assert os.waitpid(child, 0)[1] == 0

def step(_):
    return link(values).mean.tolist()

with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map(job, [1]) == [expected] and pool.map(step, [0]) == [step(0)]
"""


def test_a_forked_child_exits_simulates_and_goes_on_with_an_aggregator():
    subprocess.run(["timeout", "--signal=KILL", "200", sys.executable, "-c", FORKS], check=True)
