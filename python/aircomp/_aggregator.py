"""A simulated link that is called once for each round."""

import copy
import os
import secrets
from collections.abc import Iterable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from . import _arguments, _native
from ._results import Closing, Error, Round, SettingError, round_of
from ._values import RowReader

STATE_VERSION = 1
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
        if isinstance(settings.get("channels"), Mapping):
            # What np.load gives holds an open file, which cannot be pickled.
            settings["channels"] = dict(settings["channels"])
        self._seed = secrets.randbits(32)
        self._checkpoint: str | None = None
        self._reader = RowReader("devices × W")
        self._open(settings)

    def _open(self, settings: dict[str, Any]) -> None:
        self._call = _arguments.call(settings)
        self._settings = settings
        self._flowgraph = _Flowgraph()
        super().__init__(self._flowgraph.close)

    def aggregate(self, values: Iterable[ArrayLike | Mapping[Any, ArrayLike] | None]) -> Round:
        """Sends one round, devices × W. A row that is None or all masked sits it out."""
        # Names from a call that fails must not bind the next one.
        reader = copy.copy(self._reader)
        rows = reader.rows(values)
        if self._flowgraph.process != os.getpid() and self._close.alive:
            self._open(_without_recording(self._settings))
        if self._flowgraph.stepper is None and self._close.alive:
            self._flowgraph.stepper = self._call.stepwise(rows, self._seed, self._checkpoint)
        result = None if self._flowgraph.stepper is None else self._flowgraph.stepper.round(rows)
        if result is None:
            raise Error("this aggregator has been closed or interrupted: make another")
        fields, self._checkpoint = result
        self._reader = reader
        return round_of(fields)

    __call__ = aggregate

    def __setattr__(self, name: str, value: Any) -> None:
        # A subclass may have set the attribute before this class was initialized.
        if name in ASSIGNABLE and "_flowgraph" in vars(self):
            self._change(name, value)
        super().__setattr__(name, value)

    def __getattr__(self, name: str) -> Any:
        """A setting as it was given, or None."""
        if name in ASSIGNABLE and "_settings" in vars(self):
            return self._settings.get(name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _change(self, name: str, value: Any) -> None:
        if self._settings.get(name) is value:
            return
        if self._settings.get("record") is not None and self._flowgraph.stepper is not None:
            raise SettingError(f"{name} cannot change while the aggregator records: make another")
        settings = self._settings | {name: value}
        call = _arguments.call(settings)
        call.check()
        self._flowgraph.close()
        self._call = call
        self._settings = settings

    def __getstate__(self) -> dict[str, Any]:
        running = ("_call", "_flowgraph", "_close", "_reader")
        state = {name: value for name, value in vars(self).items() if name not in running}
        return {"version": STATE_VERSION, "attributes": state, "fields": self._reader.fields}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] != STATE_VERSION:
            raise Error("this aggregator was saved by a newer aircomp: upgrade")
        vars(self).update(state["attributes"])
        self._reader = RowReader("devices × W")
        self._reader.fields = state["fields"]
        self._open(_without_recording(self._settings))


def _without_recording(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name != "record"}
