"""The command line, for the tests to compare with. The variable AIRCOMP names the binary."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

PROJECT = Path(__file__).resolve().parents[2]
BINARY = Path(os.environ.get("AIRCOMP", PROJECT / "target/debug/aircomp")).resolve()
FASHION_EXAMPLE = PROJECT / "python/examples/fashion_mnist.py"
SYSTEM_PYTHON = "/usr/bin/python3"
# Flower reads this when it is imported.
os.environ["FLWR_TELEMETRY_ENABLED"] = "0"


def save_sigmf(name, samples, fields=None, captures=None):
    """A field that is None is left out."""
    own = {"core:datatype": "cf32_le", "core:sample_rate": 1e6, "core:num_channels": samples.size // len(samples)}
    own = {key: value for key, value in (own | (fields or {})).items() if value is not None}
    Path(f"{name}.sigmf-meta").write_text(
        json.dumps({"global": own, "captures": [captures] if isinstance(captures, dict) else captures or []})
    )
    Path(f"{name}.sigmf-data").write_bytes(samples.tobytes())
    return f"{name}.sigmf-meta"


class Command:
    def __init__(self, arguments, **options):
        self.process = subprocess.Popen(
            [BINARY, *arguments.split()], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
        )

    def finish(self, code=0, words=""):
        self.stdout, self.stderr = self.process.communicate(timeout=120)
        assert self.process.returncode == code and words in self.stderr and "panicked" not in self.stderr, self.stderr
        return self

    @property
    def rounds(self):
        return [line for line in map(json.loads, self.stdout.splitlines()) if "summary" not in line]

    @property
    def results(self):
        return [(round_["round"], round_["status"], round_["devices"], round_["mean"]) for round_ in self.rounds]


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Starts the binary in a scratch folder, which is the test's own too."""
    monkeypatch.chdir(tmp_path)
    started = []

    def start(arguments, **options):
        started.append(Command(arguments, **options))
        return started[-1]

    yield start
    for command in started:
        command.process.kill()


@pytest.fixture
def recorded(start):
    """A simulated run on two antennas, and its samples."""
    run = start("simulate --antennas 2 --air impaired --devices 2 --rounds 6 --seed 3 --record run --json").finish()
    return run, np.fromfile("run.sigmf-data", np.complex64).reshape(-1, 2)
