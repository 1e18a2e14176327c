"""Python's arguments in the forms that the native half takes."""

import json
import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._results import SettingError

Path: TypeAlias = str | os.PathLike[str]
Detector: TypeAlias = Callable[[NDArray[np.complex64], NDArray[np.complex64], NDArray[np.float32], int], ArrayLike]
"""Takes P (L × Q), y (L × slots), each slot's noise power and K. Gives the counts z, Q × slots."""


def _array(values: Any) -> Any:
    # A PyTorch tensor converts only once it is off the graph and the GPU.
    return np.asanyarray(values.detach().cpu() if hasattr(values, "detach") else values)


def _json(value: object) -> object:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} is not a setting's value")


def _pair(key: str, value: object) -> str:
    try:
        return json.dumps([key, value], default=_json, allow_nan=False)
    except (TypeError, ValueError) as cause:
        raise SettingError(f"{key}: {cause}") from None


def _giving_counts(detector: Detector) -> Callable[..., NDArray[np.float32]]:
    def detect(*observation: Any) -> NDArray[np.float32]:
        counts = _array(detector(*observation))
        if counts.ndim != 2 or counts.dtype.kind not in "biuf":
            raise SettingError(f"a detector must give real counts, Q × slots, but gave {counts.dtype} {counts.shape}")
        return np.asarray(counts, dtype=np.float32)

    return detect


def call(settings: dict[str, Any]) -> _native.Call:
    keys = {key: value for key, value in settings.items() if value is not None}
    detector, functions = keys.pop("detector", None), keys.pop("functions", [])
    has_points = not isinstance(keys.get("centroids", ""), str | os.PathLike)
    asked = {
        "config": keys.pop("config", None),
        "functions": functions.split(",") if isinstance(functions, str) else list(functions),
        "stages": bool(keys.pop("stages", False)),
        "centroids": [own.tolist() for own in rows(keys.pop("centroids"), "Q × width")] if has_points else None,
        "detector": None if detector is None else _giving_counts(detector),
        "record": keys.pop("record", None),
        "force": bool(keys.pop("force", False)),
    }
    return _native.Call({**asked, "keys": f"[{','.join(_pair(*pair) for pair in keys.items())}]"})


def row(values: Any, axes: str) -> NDArray[np.float64]:
    """None, or a row that is all masked, is empty: it sits its round out."""
    if values is None:
        return np.empty(0)
    array = _array(values)
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "biuf":
        raise SettingError(f"the values must be real numbers, {axes}, but a row is {array.dtype} {array.shape}")
    if np.ma.getmaskarray(array).all():
        return np.empty(0)
    return np.asarray(np.ma.filled(array.astype(np.float64), np.nan))


def rows(values: Any, axes: str) -> list[NDArray[np.float64]]:
    if not np.iterable(values):
        raise SettingError(f"the values must be {axes}, but have too few axes")
    return [row(own, axes) for own in values]


def samples(source: Any) -> NDArray[np.complex64]:
    array = _array(source)
    if array.dtype.kind != "c" or array.ndim not in (1, 2):
        raise SettingError(f"the samples must be complex, time × antennas, but are {array.dtype} {array.shape}")
    return np.asarray(array[:, None] if array.ndim == 1 else array, dtype=np.complex64)
