"""Federated learning on scikit-learn's digits, with the updates averaged over simulated air.

Ten devices hold uneven shares of uneven classes. Each quantizes its update itself, and adds what that left out to
its next one: error feedback. Scalar and vector quantization are compared with a perfect link.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from sklearn.datasets import load_digits

import aircomp

Floats = NDArray[np.float64]
Shard = tuple[Floats, NDArray[np.int64]]

DEVICES, CLASSES, INPUTS = 10, 10, 65
LOCAL_STEPS, LEARNING_RATE = 5, 0.5
# Updates are sent in units of a step that shrinks as they do. Every device knows it from the round's number.
FIRST_STEP, STEP_DECAY_ROUNDS = 0.5, 20
VECTOR_WIDTH = 5
AIR: dict[str, Any] = {"antennas": 8, "air": "impaired", "snr_db": 20, "devices": DEVICES}
FRAME: dict[str, Any] = {"dimension": INPUTS * CLASSES, "preamble_length": 6, "codewords": "spread"}


@dataclass
class Link:
    """`points` are what a device can send in one slot, and None on a perfect link."""

    name: str
    points: Floats | None
    settings: dict[str, Any]


def split_digits(rng: np.random.Generator) -> tuple[list[Shard], Shard]:
    """Each device's training data, and the test data."""
    pixels, labels = load_digits(return_X_y=True)
    inputs = np.c_[pixels / 16, np.ones(len(pixels))]
    test, train = np.split(rng.permutation(len(labels)), [len(labels) // 3])
    shares = rng.dirichlet(np.full(DEVICES, 0.5), CLASSES)
    owners = np.array([rng.choice(DEVICES, p=shares[label]) for label in labels[train]])
    shards = [train[owners == device] for device in range(DEVICES)]
    return [(inputs[own], labels[own]) for own in shards], (inputs[test], labels[test])


def local_update(weights: Floats, shard: Shard) -> Floats:
    """A few steps of softmax regression."""
    inputs, labels = shard
    local = weights.copy()
    for _ in range(LOCAL_STEPS):
        scores = np.exp(inputs @ local)
        errors = scores / scores.sum(axis=1, keepdims=True) - np.eye(CLASSES)[labels]
        local -= LEARNING_RATE * inputs.T @ errors / max(len(labels), 1)
    return (local - weights).ravel()


def nearest(values: Floats, points: Floats) -> Floats:
    """A value that already lies on a level or a centroid is sent as it is."""
    vectors = values.reshape(-1, 1, points.shape[1])
    chosen: Floats = points[((vectors - points) ** 2).sum(axis=2).argmin(axis=1)]
    return chosen.reshape(values.shape)


def train(
    link: Link, average: Callable[[Floats], Floats | None], shards: list[Shard], test: Shard, rounds: int
) -> Floats:
    """The accuracy after each round, in percent."""
    weights, left_out = np.zeros((INPUTS, CLASSES)), np.zeros((DEVICES, INPUTS * CLASSES))
    sizes = np.array([len(labels) for _, labels in shards])
    accuracies = []
    for number in range(rounds):
        step = FIRST_STEP / (1 + number / STEP_DECAY_ROUNDS)
        # Scaled by its share of the data, so that the plain mean is the weighted one.
        wanted = (
            np.array([local_update(weights, shard) for shard in shards]) * (sizes / sizes.mean())[:, None] + left_out
        )
        sent = wanted / step if link.points is None else nearest(wanted / step, link.points)
        mean = average(sent)
        if mean is not None:
            left_out = wanted - step * sent
            weights += step * mean.reshape(weights.shape)
        accuracies.append(100 * np.mean((test[0] @ weights).argmax(axis=1) == test[1]))
    return np.array(accuracies)


def over_the_air(link: Link, shards: list[Shard], test: Shard, rounds: int, seed: int) -> Floats:
    with aircomp.Aggregator(**AIR, **FRAME, **link.settings, seed=seed) as aggregator:

        def average(values: Floats) -> Floats | None:
            result = aggregator(values)
            return result.mean if result.status == "ok" else None

        return train(link, average, shards, test, rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--plot", type=Path, default=Path("federated-digits.svg"))
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    shards, test = split_digits(rng)

    centroids = aircomp.train_centroids(0.5 * rng.laplace(size=(5000, VECTOR_WIDTH)), levels=32, seed=arguments.seed)
    links = [
        Link("scalar, 9 levels", np.linspace(-2, 2, 9)[:, None], {"levels": 9, "range": (-2, 2)}),
        Link(f"vector, 32 centroids of {VECTOR_WIDTH}", centroids, {"centroids": centroids}),
    ]
    perfect = train(Link("perfect", None, {}), lambda values: values.mean(axis=0), shards, test, arguments.rounds)
    print(f"perfect link: {perfect[-1]:.2f}%")

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for link, marker in zip(links, "os", strict=True):
        accuracies = over_the_air(link, shards, test, arguments.rounds, arguments.seed)
        round_s = aircomp.air_time(**AIR, **FRAME, **link.settings).over_the_air_s
        times_ms = 1e3 * round_s * np.arange(1, arguments.rounds + 1)
        (line,) = axes.plot(times_ms, accuracies, marker=marker, markevery=0.1, label=link.name)
        axes.plot(times_ms, perfect, "--", color=line.get_color(), linewidth=1, label="a perfect link at that pace")
        print(f"{link.name}: {accuracies[-1]:.2f}% after {times_ms[-1]:.0f} ms of air time")
    axes.set(xlabel="uplink air time (ms)", ylabel="test accuracy (%)", ylim=(75, 100), xlim=(0, None))
    axes.set_title("Digits on ten devices and eight antennas (simulated)")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(arguments.plot)
    print(f"wrote {arguments.plot}")


if __name__ == "__main__":
    main()
