"""Times two builds of aircomp side by side, on the same simulated captures, and prints a Markdown table."""

import argparse
import json
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

REPEATS = 5


class Case(NamedTuple):
    name: str
    devices: int
    antennas: int
    rounds: int
    flags: str = ""


class Timing(NamedTuple):
    seconds: float
    summary: dict[str, Any]


def run(binary: Path, arguments: str) -> Timing:
    start = time.perf_counter()
    done = subprocess.run([binary, *arguments.split(), "--json"], check=True, capture_output=True)
    return Timing(time.perf_counter() - start, json.loads(done.stdout.splitlines()[-1])["summary"])


def in_turns(binaries: Sequence[Path], arguments: str, repeats: int) -> list[Timing]:
    """The best of each. They take turns, so that a busy host slows all of them."""
    runs = [[run(binary, arguments) for binary in binaries] for _ in range(repeats)]
    return [min(own, key=lambda timing: timing.seconds) for own in zip(*runs, strict=True)]


def cases(channels: Path, wide_channels: Path, interferer: Path) -> list[Case]:
    street = f"--channels {channels}"
    return [
        Case("K = 3, M = 2", 3, 2, 200, street),
        Case("K = 10, M = 4", 10, 4, 60, street),
        Case("K = 10, M = 8, L = 5", 10, 8, 120, f"{street} --preamble-length 5"),
        Case("K = 10, M = 8, Wi-Fi at 0 dB", 10, 8, 30, f"{street} --interferer {interferer},0"),
        Case("K = 40, M = 8, L = 12", 40, 8, 10, f"{street} --preamble-length 12"),
        Case("K = 10, M = 8", 10, 8, 200, street),
        Case("K = 10, M = 64", 10, 64, 50, f"--channels {wide_channels}"),
        Case("K = 40, M = 8, L = 12, the simulator's own fading", 40, 8, 10, "--preamble-length 12"),
        Case("K = 10, M = 8, the simulator's own fading", 10, 8, 400),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("new", type=Path)
    parser.add_argument("old", type=Path)
    parser.add_argument("--channels", type=Path, required=True, help="an .npz of at least 40 devices at rest")
    parser.add_argument("--wide-channels", type=Path, required=True, help="the same of 10 devices and 64 antennas")
    parser.add_argument("--interferer", type=Path, required=True, help="a recording of Wi-Fi")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the captures for the next run")
    parser.add_argument("--skip-plans", action="store_true")
    given = parser.parse_args()
    print("| Work | Times as quick | Seconds, new and old | New and old |\n|---|---|---|---|")

    def report(name: str, new: Timing, old: Timing, figures: str) -> None:
        print(f"| {name} | {old.seconds / new.seconds:.2f} | {new.seconds:.2f}, {old.seconds:.2f} | {figures} |")

    with tempfile.TemporaryDirectory() as scratch:
        for index, case in enumerate(cases(given.channels, given.wide_channels, given.interferer)):
            capture = Path(given.keep or scratch) / f"case{index}.sigmf-meta"
            if not capture.exists():
                size = f"--devices {case.devices} --antennas {case.antennas} --rounds {case.rounds} --dimension 480"
                # One codebook and a named frame give air interface 1, which the old build reads.
                length = "" if "--preamble-length" in case.flags else "--preamble-length 25"
                frame = f"--keyed false --levels 32 {length}"
                run(given.new, f"simulate --seed 1 {size} {frame} {case.flags} --record {capture}")
            new, old = in_turns([given.new, given.old], f"replay {capture}", REPEATS)
            report(case.name, new, old, f"{new.summary['ok']} and {old.summary['ok']} of {case.rounds} `ok`")
    for devices in [] if given.skip_plans else [40, 100]:
        new, old = in_turns([given.new, given.old], f"plan --preamble-length auto --levels 32 --devices {devices}", 1)
        times_ms = " and ".join(f"{1e3 * own.summary['air_time_s']:.2f}" for own in (new, old))
        report(f"`plan` for {devices} devices", new, old, f"frames of {times_ms} ms")


if __name__ == "__main__":
    main()
