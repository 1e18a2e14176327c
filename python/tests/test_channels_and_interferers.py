"""Outside channels and interferers, as arrays and as files, judged by the samples."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from numpy.typing import NDArray

import aircomp

SIGNAL_POWER = 0.15**2
# Three devices. Each has one path at 200 Hz, and one that is absent.
A = np.ones((1, 2, 3, 1, 2, 41)) * np.exp(2j * np.pi * 200 * np.arange(41) / 2000)
TAU = np.ones((1, 3, 1)) * [3e-6, -1]
KEYED_TONE = np.exp(2j * np.pi * 0.05 * np.arange(3200)) * (np.arange(3200) < 1600)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.chdir(tmp_path)


def received(**settings: Any) -> NDArray[np.complex64]:
    aircomp.simulate(devices=2, antennas=2, rounds=1, seed=1, snr_db=200, record="run", force=True, **settings)
    return np.fromfile("run.sigmf-data", np.complex64).reshape(-1, 2)


def test_arrays_and_files_give_the_samples_of_the_command_line(start: Callable[[str], Any]) -> None:
    np.savez_compressed("street.npz", a=np.asfortranarray(A), tau=TAU, sampling_frequency=2000)
    np.save("tone.npy", KEYED_TONE)
    flags = "--devices 2 --antennas 2 --rounds 1 --seed 1 --snr-db 200 --record flags"
    start(f"simulate {flags} --channels street.npz --interferer fsk,-9 --interferer tone.npy,-6").finish()
    expected = np.fromfile("flags.sigmf-data", np.complex64).reshape(-1, 2)
    forms: list[dict[str, Any]] = [
        {"channels": (A, TAU), "sampling_frequency": 2000, "interferers": [("fsk", -9), (KEYED_TONE, -6)]},
        {"channels": (A[None], TAU[None], 2e3), "interferers": ["fsk,-9", {"source": KEYED_TONE, "level_db": -6}]},
        {"channels": np.load("street.npz"), "air.interferers": ["fsk,-9", (Path("tone.npy"), -6)]},
        {"air": {"channels": Path("street.npz"), "interferers": ["fsk,-9", (KEYED_TONE, -6)]}},
    ]
    for form in forms:
        assert np.array_equal(received(**form), expected)


def test_an_array_interferes_at_its_level_offset_and_doppler_shift() -> None:
    samples = received(senders=0, channels=(A, TAU, 2000), interferers=(KEYED_TONE, 12, -20e3))[:, 0]
    power = np.mean(abs(samples[abs(samples) > abs(samples).max() / 2]) ** 2)
    assert 10 * np.log10(power / SIGNAL_POWER) == pytest.approx(12, abs=0.1)
    assert np.angle(np.vdot(samples[:-1], samples[1:])) / (2 * np.pi) * 1e6 == pytest.approx(30_200, abs=20)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"channels": (A, TAU)}, "sampling_frequency"),
        ({"channels": A}, "must be a file"),
        ({"channels": (A[0], TAU, 2000)}, "as Sionna gives them"),
        ({"channels": (A * np.nan, TAU, 2000)}, "NaN"),
        ({"channels": "street.npz", "sampling_frequency": 2000}, "holds its own"),
        ({"interferers": [(KEYED_TONE.real, 0)]}, "must be complex"),
        ({"interferers": [(KEYED_TONE * 0, 0)]}, "silent"),
        ({"interferers": [{"source": "fsk", "level": 0}]}, "level_db"),
    ],
)
def test_what_cannot_work_is_a_setting_error(settings: dict[str, Any], words: str) -> None:
    with pytest.raises(aircomp.SettingError, match=words):
        received(**settings)
