"""Checks aircomp against Python: the `sigmf` package, NumPy's files, and a transmitter written from
docs/air-interface.md alone. Its argument is the binary."""
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import sigmf
from numpy.typing import NDArray

import transmitter
import transmitter_v3

AIRCOMP = Path(sys.argv[1]).resolve()


def aircomp(folder: Path, arguments: str) -> list[dict[str, Any]]:
    """The rounds that a command prints."""
    done = subprocess.run([AIRCOMP, *arguments.split(), "--json"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()[:-1]]


def means(rounds: list[dict[str, Any]]) -> NDArray[np.float64]:
    assert rounds and all(round_["status"] == "ok" for round_ in rounds), rounds
    return np.array([round_["mean"] for round_ in rounds])


def recordings_pass_the_validator(folder: Path) -> None:
    np.save(folder / "values.npy", np.full((2, 5), 0.5))
    aircomp(folder, "transmit --values values.npy --output device.sigmf-meta")
    aircomp(folder, "simulate --rounds 2 --seed 1 --record array.sigmf-meta")
    shipped = Path(__file__).parent.parent / "captures/first-bench.sigmf-meta"
    for path, channels in ((folder / "device.sigmf-meta", 1), (folder / "array.sigmf-meta", 8), (shipped, 2)):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            sigmf.validate.validate(json.loads(path.read_text()))
        samples = sigmf.sigmffile.fromfile(path).read_samples()
        assert samples.size == path.with_suffix(".sigmf-data").stat().st_size // 8 and samples.size == len(samples) * channels


def files_that_python_writes_replay(folder: Path) -> None:
    expected = means(aircomp(folder, "simulate --rounds 2 --seed 2 --record run.sigmf-meta --output means.npy"))
    assert np.array_equal(np.load(folder / "means.npy"), expected)
    recording = sigmf.sigmffile.fromfile(folder / "run.sigmf-meta")
    samples = np.array(recording.read_samples())
    recording.archive(str(folder / "packed.sigmf"))
    for name, array in {"long": samples, "wide": samples.T.copy(), "fortran": samples.T, "double": samples.astype(">c16")}.items():
        np.save(folder / name, array)
    for name in ("packed.sigmf", "long.npy", "wide.npy", "fortran.npy", "double.npy"):
        assert np.array_equal(means(aircomp(folder, f"replay {name}")), expected), name


def the_documented_air_interface_is_enough_to_transmit(folder: Path) -> None:
    rng = np.random.default_rng(3)
    levels = rng.integers(0, 16, (4, 60))
    bursts = np.array([transmitter.burst(7, own, 20, 16, 24, (-2.0, 5.5), rng) for own in levels])
    received = np.pad(bursts.T @ (rng.standard_normal((4, 3)) + 1j * rng.standard_normal((4, 3))), ((500, 500), (0, 0)))
    np.save(folder / "mixed.npy", received + 0.01 * rng.standard_normal(received.shape))
    rounds = aircomp(folder, "replay mixed.npy --devices 4")
    assert rounds[0]["round"] == 7 and np.allclose(means(rounds), -2 + 7.5 * levels.mean(0) / 15)


def version_3_is_documented_too(folder: Path) -> None:
    rng = np.random.default_rng(4)
    codewords = rng.integers(0, 16, (6, 60))
    codewords[0, 3], codewords[1, 55], codewords[5] = 16, 17, 18
    form = transmitter_v3.Format(length=20, levels=16, training=24, ends=(-2.0, 5.5), network=4321)
    bursts = np.array([transmitter_v3.burst(7, own, form, rng) for own in codewords])
    received = np.pad(bursts.T @ (rng.standard_normal((6, 3)) + 1j * rng.standard_normal((6, 3))), ((500, 500), (0, 0)))
    np.save(folder / "mixed.npy", received + 0.01 * rng.standard_normal(received.shape))
    rounds = aircomp(folder, "replay mixed.npy --devices 6 --clamp")
    codewords[0, 3], codewords[1, 55] = 0, 15
    assert np.allclose(means(rounds), -2 + 7.5 * codewords[:5].mean(0) / 15)
    expected = {"round": 7, "network": 4321, "keyed": True, "clamped": 2, "devices": 5, "idle_devices": 1}
    assert expected.items() <= rounds[0].items()


def main() -> None:
    checks = (recordings_pass_the_validator, files_that_python_writes_replay, the_documented_air_interface_is_enough_to_transmit, version_3_is_documented_too)
    for check in checks:
        with tempfile.TemporaryDirectory() as folder:
            check(Path(folder))
    print(f"{len(checks)} passed, 0 failed")


if __name__ == "__main__":
    main()
