"""A frame as OFDM symbols, for a channel of your own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _arguments
from ._results import Round, SettingError, round_of
from ._values import RowReader, array


@dataclass(frozen=True, eq=False)
class DeviceSymbols:
    """What one device sends on the 48 subcarriers, at unit mean power."""

    levels: NDArray[np.int64]
    """The level that each slot's value was rounded to."""
    training: NDArray[np.complex64]
    """T × 48."""
    blocks: NDArray[np.complex64]
    """Blocks × (1 + L) × 48: a pilot of ones, and then √L times each slot's codeword."""


def encode(values: ArrayLike, **settings: Any) -> DeviceSymbols:
    """One device's symbols for a row of `dimension` values. Give each device and each frame its own seed."""
    return DeviceSymbols(**_arguments.call(settings).encode(RowReader("one row of W").row(values, "values")))


def _symbols(values: ArrayLike, name: str, axes: tuple[str, ...]) -> NDArray[np.complex64]:
    own = array(values)
    if own.dtype.kind not in "iufc" or own.ndim != len(axes):
        raise SettingError(f"{name} must be numbers, {' × '.join(axes)}, not {own.dtype} {own.shape}")
    return np.asarray(own, dtype=np.complex64)


def decode(training: ArrayLike, blocks: ArrayLike, noise: ArrayLike, **settings: Any) -> Round:
    """Runs the receiver on one frame as M antennas received it. The counts are in the round's `stages`.

    `training` is T × M × 48, and `blocks` is blocks × (1 + L) × M × 48. `noise` is the noise power in one entry:
    one number, or one for each antenna. No header tells the format, so give the settings that `encode` had.
    """
    powers = array(noise)
    if powers.dtype.kind not in "iuf" or powers.ndim > 1:
        raise SettingError(f"noise must be one real power, or one for each antenna, not {powers.dtype} {powers.shape}")
    fields = _arguments.call(settings).decode(
        _symbols(training, "training", ("T", "M", "48")),
        _symbols(blocks, "blocks", ("blocks", "(1 + L)", "M", "48")),
        np.asarray(powers, dtype=np.float32).reshape(-1),
    )
    return round_of(fields)
