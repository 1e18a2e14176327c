"""Several files are parts in time, or antennas that may start apart, or no array at all."""

import numpy as np
import pytest
from conftest import save_sigmf


def stamp(seconds):
    return f"2026-03-01T12:00:{seconds + 10:09.6f}Z"


PLACES = {
    "offset": lambda first: ({"core:offset": first}, {"core:sample_start": 0}),
    "offset in both": lambda first: ({"core:offset": first}, {"core:sample_start": first}),
    "global index": lambda first: ({}, {"core:sample_start": 0, "core:global_index": first + 10**6}),
    "time": lambda first: ({}, {"core:sample_start": 0, "core:datetime": stamp(first / 1e6)}),
    "host's time": lambda first: ({}, {"core:sample_start": 0, "core:datetime": stamp(first / 1e6 + first % 7 * 3e-4)}),
}


def replay(start, names, code=0, words=""):
    return start(f"replay {' '.join(names)} --devices 2 --json").finish(code, words)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("groups", [[slice(2)], [0, 1]], ids=["interleaved", "apart"])
def test_parts_are_joined_in_any_order(start, recorded, place, groups):
    run, samples = recorded
    cuts = [(first, first + 12_001) for first in range(0, len(samples), 12_001)]
    names = [
        save_sigmf(f"{index}-{first}", samples[first:end, group], *PLACES[place](first))
        for index, group in enumerate(groups)
        for first, end in reversed(cuts)
    ]
    assert replay(start, names, 0, "joined in time").results == run.results


def test_a_missing_part_is_a_gap(start, recorded):
    run, samples = recorded
    cut = run.rounds[2]["start_sample"] + 1000
    names = [save_sigmf("a", samples[:cut]), save_sigmf("b", samples[cut + 900 :], {"core:offset": cut + 900})]
    results = replay(start, names, 0, "has a gap").results
    assert [own for own in results if own[1] != "lost"] == run.results[:2] + run.results[3:]


@pytest.mark.parametrize(
    ("late", "stated_s", "words"),
    [
        (300, 300e-6, "by its stated time"),
        (300, None, "by its frames"),
        (7, None, "by its frames"),
        (300, 0.004, "by its frames"),
        (13_000, None, "by its frames"),
        (0, 0.004, ""),
        (0, 3.0, ""),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_antennas_are_lined_up_whatever_their_times_say(start, recorded, late, stated_s, words, order):
    run, samples = recorded
    times = [{} if stated_s is None else {"core:datetime": stamp(own)} for own in (0, stated_s)]
    names = [
        save_sigmf(f"{own}", samples[own * late :, own], {}, {"core:sample_start": 0, **times[own]}) for own in (0, 1)
    ]
    done = replay(start, names[::order], 0, words)
    assert done.results == [
        own for own, line in zip(run.results, run.rounds, strict=True) if line["start_sample"] > late
    ]
    assert words or done.stderr == ""


def test_a_gap_of_one_round_between_parts_is_no_jitter(start, recorded):
    run, samples = recorded
    cut, resume = (run.rounds[number]["start_sample"] + 900 for number in (2, 3))
    names = [
        save_sigmf("a", samples[:cut], *PLACES["time"](0)),
        save_sigmf("b", samples[resume:], *PLACES["time"](resume)),
    ]
    results = replay(start, names, 0, "has a gap").results
    assert [own for own in results if own[1] != "lost"] == run.results[:2] + run.results[4:]


@pytest.mark.parametrize("overlap", [1, 15_000])
def test_parts_may_overlap_and_a_recording_may_be_named_twice(start, recorded, overlap):
    run, samples = recorded
    names = [save_sigmf("a", samples[: 10_000 + overlap]), save_sigmf("b", samples[10_000:], {"core:offset": 10_000})]
    assert replay(start, [*names, "a.sigmf-data"]).results == run.results


@pytest.mark.parametrize(("antennas", "snr_db"), [(8, 3), (16, 0)])
@pytest.mark.parametrize("step_s", [731e-6, 0.01, 1])
def test_sloppy_stamps_do_not_part_antennas_that_are_too_weak_to_answer_for_themselves(start, antennas, snr_db, step_s):
    flags = f"--antennas {antennas} --snr-db {snr_db} --air impaired --devices 2 --rounds 6 --seed 5"
    start(f"simulate {flags} --record run").finish()
    samples = np.fromfile("run.sigmf-data", np.complex64).reshape(-1, antennas)
    names = [
        save_sigmf(f"{own}", samples[:, own], {}, {"core:datetime": stamp(own * step_s)}) for own in range(antennas)
    ]
    assert replay(start, names).results == replay(start, [*names, "--as-antennas"]).results


def test_a_hosts_jitter_between_segments_is_no_gap(start, recorded):
    run, samples = recorded
    jitter_s = np.random.default_rng(1).uniform(0, 0.3, 100)
    captures = [
        {"core:sample_start": first, "core:datetime": stamp(first / 1e6 + jitter_s[first // 1500])}
        for first in range(0, len(samples), 1500)
    ]
    assert replay(start, [save_sigmf("x", samples, {}, captures)]).results == run.results


def test_files_that_are_not_one_array_get_a_message(start, recorded):
    samples = recorded[1]
    halves = [save_sigmf(name, own) for name, own in zip("ab", np.array_split(samples, 2), strict=True)]
    replay(start, halves, 1, "not one array's antennas")
    start("simulate --antennas 2 --air impaired --devices 2 --rounds 6 --seed 4 --record other").finish()
    replay(start, ["run", "other"], 1, "frames of different devices")
    other = np.fromfile("other.sigmf-data", np.complex64)[::2]
    replay(start, [save_sigmf("a", samples[:, 0]), save_sigmf("b", other)], 0, "frames of different devices")
    both = np.c_[samples, np.fromfile("other.sigmf-data", np.complex64).reshape(-1, 2)]
    replay(start, [save_sigmf(f"{own}", both[:, own]) for own in range(4)], 1, "frames of different devices")
    np.save("values.npy", np.full((2, 48), 0.5))
    for seed in (1, 2):
        start(f"transmit --values values.npy --seed {seed} --output device{seed}").finish()
    replay(start, ["device1", "device2"], 1, "devices' files from `transmit`")
    assert len(replay(start, ["device1", "device2", "--as-antennas"]).rounds) == 2
