"""What a run gives: rounds, their stages, and errors."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from . import _native


class Error(Exception):
    """A job could not run. The message is the command line's, and names the cause and the fix."""

    rounds: Sequence[Round] = ()
    """The rounds that came before it."""


class SettingError(Error, ValueError):
    """A setting or a value cannot work."""


@dataclass(frozen=True, eq=False)
class Stages:
    """The counts are those of the round's own receiver. The rest is the paper's, whichever receiver ran."""

    codebook: NDArray[np.complex64]
    """P, L × Q."""
    channel: NDArray[np.complex64]
    """The estimate of h̄, M × slots."""
    combined: NDArray[np.complex64]
    """y = Pz + n, L × slots."""
    noise: NDArray[np.float32]
    """For each slot, the power of the receiver's noise in one entry of y."""
    counts: NDArray[np.float32]
    """z, Q × slots."""


@dataclass(frozen=True, eq=False)
class Round:
    """What the server made of one round. The fields are those of the command line's `--json`."""

    round: int
    status: Literal["ok", "suspect", "lost"]
    devices: int
    mean: NDArray[np.float64] | None
    """None when the round is lost."""
    std_error: NDArray[np.float64] | None = field(repr=False)
    reason: str | None = None
    mse: float | None = None
    """Against `true_mean`, in a simulation."""
    devices_assumed: bool = field(default=False, repr=False)
    receiver: str | None = field(default=None, repr=False)
    receivers: list[str] = field(default_factory=list, repr=False)
    levels: int | None = field(default=None, repr=False)
    snr_db: float | None = field(default=None, repr=False)
    start_sample: int | None = field(default=None, repr=False)
    offset_hz: float | None = field(default=None, repr=False)
    histogram: NDArray[np.int64] | None = field(default=None, repr=False)
    """Slots × Q, with `histogram=True`."""
    shares: NDArray[np.float32] | None = field(default=None, repr=False)
    functions: dict[str, NDArray[np.float64]] = field(default_factory=dict, repr=False)
    """With `functions=["median", ...]`."""
    stages: Stages | None = field(default=None, repr=False)
    """With `stages=True`."""
    heard: list[dict[str, float]] = field(default_factory=list, repr=False)
    tones: list[dict[str, float]] = field(default_factory=list, repr=False)
    bursts: list[dict[str, float]] = field(default_factory=list, repr=False)
    true_devices: int | None = field(default=None, repr=False)
    true_mean: NDArray[np.float64] | None = field(default=None, repr=False)
    clamped: int | None = None
    """How many values lay outside the range, or far from every centroid. None where the frame cannot say."""
    air: str | None = None
    """The simulated air's name."""
    rx_gain_db: list[float] = field(default_factory=list, repr=False)
    """On a live server, the receive gain of each radio whose gain is automatic."""
    idle_devices: int = field(default=0, repr=False)
    """How many more devices were heard to say that they had nothing to send."""
    keyed: bool = field(default=False, repr=False)
    network: int | None = field(default=None, repr=False)


def round_of(fields: dict[str, Any]) -> Round:
    if "stages" in fields:
        fields["stages"] = Stages(**fields["stages"])
    return Round(**fields)


class Rounds(list[Round]):
    """A whole run."""

    summary: dict[str, Any]
    """As the command line prints it."""


class Closing:
    """Runs until it is closed or forgotten, or until Python ends: no radio is left sending."""

    def __init__(self, close: Callable[[], None]) -> None:
        self._close = weakref.finalize(self, close)

    def close(self) -> None:
        """Ends the run, and waits until radios are silent and recordings are closed."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Stream(Closing, Iterator[Round]):
    """Rounds as they end."""

    def __init__(self, run: _native.Run, is_capture: bool = False) -> None:
        super().__init__(run.close)
        self._run, self._is_capture = run, is_capture
        self.summary: dict[str, Any] = {}
        """Of the rounds so far."""

    def __next__(self) -> Round:
        result = self._run.next()
        if result is None:
            with self:
                if self._is_capture:
                    self._run.check_capture()
            raise StopIteration
        fields, self.summary = result
        return round_of(fields)


def collect(stream: Stream) -> Rounds:
    rounds = Rounds()
    try:
        with stream:
            for round_ in stream:
                rounds.append(round_)
    except Error as error:
        error.rounds = rounds
        raise
    finally:
        rounds.summary = stream.summary
    return rounds
