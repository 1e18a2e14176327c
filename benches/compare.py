"""Measures aircomp beside the NumPy baseline and the machine's limits, and prints a Markdown table.

Run it through scripts/compare-speed.sh. Every capture is simulated.
"""
import baseline  # First, since it sets up OpenBLAS.

import json
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

AIRCOMP = sys.argv[1]
RATE_HZ = 1e6
CAPTURE_ANTENNA_SAMPLES = 2**27
SIMULATED_ROUNDS = 100
# What `simulate` leaves for the beacon before each burst.
TURNAROUND_SAMPLES = 2048


def make_capture(folder: Path, antennas: int, air: str, dimension: int = 48) -> tuple[Path, int, int]:
    """A raw cf32 file full of bursts, with its samples per antenna and per round."""
    recording, capture = folder / "run.sigmf-data", folder / "capture.cf32"
    burst_samples = 2880 + 2080 * dimension // 48
    rounds = min(SIMULATED_ROUNDS, CAPTURE_ANTENNA_SAMPLES // antennas // burst_samples)
    flags = f"--antennas {antennas} --air {air} --rounds {rounds} --dimension {dimension} --seed 1 --force"
    subprocess.run([AIRCOMP, "simulate", *flags.split(), "--record", recording], check=True, capture_output=True)
    stride, bursts = 8 * antennas, []
    with recording.open("rb") as file:
        for _ in range(rounds):
            file.seek(TURNAROUND_SAMPLES * stride, os.SEEK_CUR)
            bursts.append(file.read(burst_samples * stride))
    repeats = CAPTURE_ANTENNA_SAMPLES // antennas // (rounds * burst_samples)
    with capture.open("wb") as file:
        file.writelines(bursts * repeats)
        os.fsync(file.fileno())
    return capture, repeats * rounds * burst_samples, burst_samples


def replay_command(capture: Path | str, antennas: int, receiver: str) -> list[str]:
    flags = f"--format cf32 --antennas {antennas} --capture-rate 1e6 --receiver {receiver} --json"
    return [AIRCOMP, "replay", str(capture), *flags.split()]


def replay(capture: Path, antennas: int, receiver: str) -> tuple[float, dict[str, int]]:
    """The best whole-process seconds of five runs, and the summary."""
    with tempfile.TemporaryFile() as output:

        def run() -> None:
            output.seek(0)
            subprocess.run(replay_command(capture, antennas, receiver), check=True, stdout=output, stderr=subprocess.DEVNULL)

        seconds = baseline.fastest(run, 5)
        output.seek(0)
        return seconds, json.loads(output.readlines()[-1])["summary"]


def peak_megabytes(capture: Path, antennas: int, repeats: int) -> float:
    """While `repeats` copies of the capture go through a pipe."""
    with subprocess.Popen(replay_command("-", antennas, "auto"), stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        subprocess.run(["cat", *[capture] * repeats], stdout=process.stdin, check=True)
        status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1e3


def latencies_ms(capture: Path, antennas: int, round_samples: int) -> list[float]:
    """From writing a burst's last sample into a pipe to reading its result, with samples paced as a radio's."""
    stride, guard_samples, piece_samples, results = 8 * antennas, 320, 500, []
    command = replay_command("-", antennas, "auto")
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, bufsize=0) as process, capture.open("rb") as file:
        assert process.stdin and process.stdout
        for _ in range(1000):
            burst = file.read((round_samples - guard_samples) * stride)
            for first in range(0, len(burst), piece_samples * stride):
                time.sleep(piece_samples / RATE_HZ)
                started = time.perf_counter()
                process.stdin.write(burst[first : first + piece_samples * stride])
            while not process.stdout.read(1 << 16).endswith(b"\n"):
                pass
            results.append(1e3 * (time.perf_counter() - started))
            process.stdin.write(file.read(guard_samples * stride))
        process.communicate()
    return results


def rust_limits(capture: Path) -> dict[str, float]:
    command = ["cargo", "bench", "--quiet", "--bench", "limits", *sys.argv[2:], "--", str(capture)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def row(work: str, figure: str) -> None:
    print(f"| {work} | {figure} |", flush=True)


def compare_paper_receivers(folder: Path) -> dict[str, float]:
    limits: dict[str, float] = {}
    for antennas, dimension in ((64, 48), (64, 960), (256, 960), (1024, 48)):
        capture, samples, round_samples = make_capture(folder, antennas, "ideal", dimension)
        limits = limits or rust_limits(capture)
        seconds, summary = replay(capture, antennas, "improved-lista")
        assert summary["rounds"] - summary["lost"] == samples // round_samples, summary
        rate = samples * antennas / seconds
        figure = f"{rate / 1e6:.0f} M antenna samples/s"
        if antennas <= 256:
            numpy_rate = baseline.chain_samples_per_s(antennas)
            figure += f": {rate / numpy_rate:.1f}× NumPy's {numpy_rate / 1e6:.0f} M"
        row(f"`improved-lista`, M={antennas}, W={dimension}", f"{figure}; {rate / (2 * limits['limit_samples_per_s']):.0%} of two cores' limit")
    row("The limit on one core", f"{limits['limit_samples_per_s'] / 1e6:.0f} M antenna samples/s")
    return limits


def compare_auto(folder: Path) -> None:
    for antennas in (8, 64):
        capture, samples, round_samples = make_capture(folder, antennas, "impaired")
        seconds, summary = replay(capture, antennas, "auto")
        row(f"`auto`, impaired, M={antennas}", f"{samples / RATE_HZ / seconds:.1f}× real time; {summary['ok']} of {summary['rounds']} rounds ok")
        if antennas == 8:
            times = latencies_ms(capture, antennas, round_samples)
            figure = f"median {statistics.median(times):.2f} ms, 99th percentile {statistics.quantiles(times, n=100)[-1]:.2f} ms"
            row("Last sample to result, M=8", figure)
        else:
            short, long = (peak_megabytes(capture, antennas, repeats) for repeats in (1, 10))
            row("Peak memory, M=64", f"{short:.0f} MB for 1 GB of samples, {long:.0f} MB for 10 GB")


def best_seconds(commands: list[list[str]]) -> list[float]:
    """The commands take turns, so that a busy spell of the host meets them all."""

    def seconds(command: list[str]) -> float:
        started = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        return time.perf_counter() - started

    return [min(times) for times in zip(*([seconds(command) for command in commands] for _ in range(5)))]


def on_cores(command: list[str], cores: int) -> list[str]:
    """A copy of `command` on each of so many cores."""
    copies = [f"taskset -c {core} {shlex.join(command)} &" for core in sorted(os.sched_getaffinity(0))[:cores]]
    return ["sh", "-c", " ".join([*copies, "wait"])]


def detection_multiply_adds(antennas: int) -> int:
    """For a round of ten blocks from ten devices: matched filters, cancellation, scores and the fit."""
    devices, length, codewords, slots = 10, baseline.LENGTH, baseline.LEVELS + 3, 480
    return slots * devices * length * (4 * antennas + 8 * devices + 2 * codewords)


def compare_releases(folder: Path, limits: dict[str, float]) -> None:
    for antennas in (8, 64):
        impaired, room = folder / "impaired.sigmf-data", folder / "room.sigmf-data"
        for recording, air in ((impaired, "--air impaired"), (room, "--config room")):
            flags = f"{air} --keyed false --devices 10 --antennas {antennas} --dimension 480 --rounds {2400 // antennas} --seed 1 --force"
            subprocess.run([AIRCOMP, "simulate", *flags.split(), "--record", recording], check=True, capture_output=True)
            # Without its metadata there is no checksum to wait for.
            recording.with_suffix(".sigmf-meta").unlink()
            recording.rename(recording.with_suffix(".cf32"))
        impaired, room = impaired.with_suffix(".cf32"), room.with_suffix(".cf32")
        auto, lista = (replay_command(impaired, antennas, receiver) for receiver in ("auto", "improved-lista"))
        now, in_room, auto_alone, auto_apart, paper, paper_alone, paper_apart = best_seconds(
            [auto, replay_command(room, antennas, "auto")]
            + [on_cores(auto, 1), on_cores(auto, 2), lista, on_cores(lista, 1), on_cores(lista, 2)]
        )
        row(f"`auto` on the `room` air, M={antennas}, W=480", f"{in_room / now:.1f}× as long as on the impaired air")
        share = 2400 // antennas * detection_multiply_adds(antennas) / auto_alone / limits["peak_fma_per_s"]
        row(f"`auto` on one core, impaired, M={antennas}, W=480", f"{share:.0%} of the peak FMA rate")
        for receiver, both, alone, apart in (("auto", now, auto_alone, auto_apart), ("improved-lista", paper, paper_alone, paper_apart)):
            row(f"All cores against one, `{receiver}`, M={antennas}", f"{alone / both:.2f}×; two separate processes give {2 * alone / apart:.2f}×")


def compare_detectors(limits: dict[str, float]) -> None:
    length, levels = baseline.LENGTH, baseline.LEVELS
    multiply_adds = {
        "lista": 2 * length * levels + (baseline.LAYERS - 1) * levels**2,
        "ista": 4 * length * levels + baseline.ITERATIONS * 4 * levels**2,
    }
    for name, numpy_rate in baseline.detector_values_per_s().items():
        rate = limits[f"{name}_values_per_s"]
        share = rate * multiply_adds[name] / limits["peak_fma_per_s"]
        row(f"{name.upper()} alone, one core", f"{rate / 1e3:.0f} k values/s: {rate / numpy_rate:.1f}× NumPy; {share:.0%} of the peak FMA rate")
    row("The peak FMA rate of one core", f"{limits['peak_fma_per_s'] / 1e9:.0f} G/s")


def main() -> None:
    print("| Work | Measured |\n|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        limits = compare_paper_receivers(Path(folder))
        compare_auto(Path(folder))
        compare_releases(Path(folder), limits)
    compare_detectors(limits)


if __name__ == "__main__":
    main()
