"""A simulated link that is called once for each round."""

import copy
import os
import secrets
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _arguments, _native
from ._results import Closing, Error, Round, SettingError, round_of
from ._values import Fields, RowReader

STATE_VERSION = 2
# A training loop may well keep its own `rounds` or `weights` on the object, and neither is worth setting there.
ASSIGNABLE = frozenset(_native.SETTINGS) - {"version", "rounds", "weights"} | {
    "config",
    "functions",
    "stages",
    "detector",
    "channels",
    "interferers",
}


class _Flowgraph:
    """The threads of a run. They start with the first values, which settle the devices and W."""

    def __init__(self) -> None:
        self.stepper: _native.Stepper | None = None
        self.process = os.getpid()

    def close(self) -> None:
        stepper, self.stepper = self.stepper, None
        if stepper is not None:
            stepper.close()


class Aggregator(Closing):
    """A simulated link for a training loop. Its rounds are those that `simulate` gives for the same values.

    A setting can be assigned between rounds, as in `link.range = (-1, 1)`. A copy, a pickle or a forked child goes on
    from the same round, but only the original records.
    """

    def __init__(self, **settings: Any) -> None:
        self._seed = secrets.randbits(32)
        self._checkpoint: str | None = None
        self._fields: Fields | None = None
        self._open({name: _detached(name, value) for name, value in settings.items()})

    def _open(self, settings: dict[str, Any]) -> None:
        self._call = _arguments.call(settings)
        self._settings = settings
        self._flowgraph = _Flowgraph()
        super().__init__(self._flowgraph.close)

    def aggregate(self, values: Iterable[ArrayLike | Mapping[Any, ArrayLike] | None]) -> Round:
        """Sends one round, devices × W. A row that is None or all masked sits it out."""
        reader = RowReader("devices × W", self._fields)
        rows = reader.rows(values)
        if self._flowgraph.process != os.getpid() and self._close.alive:
            self._open(_without_recording(self._settings))
        if self._flowgraph.stepper is None and self._close.alive:
            self._flowgraph.stepper = self._call.stepwise(rows, self._seed, self._checkpoint)
        result = None if self._flowgraph.stepper is None else self._flowgraph.stepper.round(rows)
        if result is None:
            raise Error("this aggregator has been closed or interrupted: make another")
        fields, self._checkpoint = result
        self._fields = reader.fields
        return round_of(fields)

    __call__ = aggregate

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ASSIGNABLE:
            self._change(name, _detached(name, value))
        elif name == "record":
            raise SettingError("record has to be given when the aggregator is made")
        else:
            super().__setattr__(name, value)

    def __getattr__(self, name: str) -> Any:
        """A setting as it was given, or None."""
        if name in ASSIGNABLE:
            return _detached(name, self._settings.get(name))
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _change(self, name: str, value: Any) -> None:
        if self._settings.get("record") is not None and self._flowgraph.stepper is not None:
            raise SettingError(f"{name} cannot change while the aggregator records: make another")
        settings = self._settings | {name: value}
        call = _arguments.call(settings)
        call.check()
        self._flowgraph.close()
        self._call = call
        self._settings = settings

    def __getstate__(self) -> dict[str, Any]:
        running = ("_call", "_flowgraph", "_close", "_fields")
        state = {name: value for name, value in vars(self).items() if name not in running}
        return {"version": STATE_VERSION, "attributes": state, "fields": self._fields}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > STATE_VERSION:
            raise Error("this aggregator was saved by a newer aircomp: upgrade")
        vars(self).update(state["attributes"])
        self._fields = state["fields"]
        settings = _with_air_of_version_1(self._settings) if state["version"] == 1 else self._settings
        self._open(_without_recording(settings))


def _with_air_of_version_1(settings: dict[str, Any]) -> dict[str, Any]:
    """There, `antennas` made the air start from the ideal one."""
    air = settings.get("air") or {}
    if settings.get("antennas") is None or settings.get("config") is not None or not isinstance(air, Mapping):
        return settings
    return {f"air.{key}": value for key, value in air.items()} | settings | {"air": "ideal"}


def _detached(name: str, value: Any) -> Any:
    """A copy, since a change in place would not reach the link. A range cannot be changed in place at all."""
    if name == "range" and isinstance(value, list | np.ndarray):
        return tuple(value)
    if isinstance(value, Mapping):
        # What np.load gives holds an open file, which cannot be pickled.
        return copy.deepcopy(dict(value))
    return copy.deepcopy(value) if isinstance(value, list | np.ndarray) else value


def _without_recording(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name != "record"}
