"""The live server and device. Each takes the path of a radio set-up, or a ready one's name."""

from collections.abc import Callable, Iterable, Iterator, Sized
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _arguments, _native
from ._arguments import Path
from ._results import Closing, Error, SettingError, Stream
from ._values import RowReader, each_row


def need_radios() -> None:
    if not _native.HAS_RADIOS:
        raise Error(
            "this aircomp was built without radio support: install SoapySDR (libsoapysdr-dev on Debian), "
            'then install again with MATURIN_PEP517_ARGS="--features soapy"'
        )


class Server(Stream):
    """Sends beacons from now on, and gives the rounds as they end. Read them steadily, or some are dropped.

    With `send_means`, each round's result goes back to the devices.
    """

    def __init__(self, hw: Path, *, send_means: bool = False, **settings: Any) -> None:
        need_radios()
        super().__init__(_native.serve(_arguments.call(settings), hw, bool(send_means)))


@dataclass(frozen=True)
class Delivery:
    """What became of one row. The fields are those of `transmit --json`."""

    row: int
    round: int
    status: Literal["sent", "late", "slipped", "missed"]
    levels: int
    offset_hz: float
    clamped: int
    backoff_db: float
    beacon_snr_db: float | None = None
    rx_gain_db: float | None = None


@dataclass(frozen=True, eq=False)
class Means:
    """One round's result, as a server with `send_means` sent it back."""

    round: int
    status: Literal["ok", "suspect", "lost"] | None = None
    """None if this device missed the result."""
    devices: int | None = None
    mean: NDArray[np.float64] | None = None
    was_counted: bool | None = None
    """Whether this device's row is in the mean. None if it cannot tell."""


def _taking_fields(on_means: Callable[[Means], object]) -> Callable[[dict[str, Any]], None]:
    if not callable(on_means):
        raise SettingError(f"on_means is {on_means!r}, but must be a function that takes a Means")

    def take(fields: dict[str, Any]) -> None:
        mean = fields.pop("mean", None)
        on_means(Means(**fields, mean=None if mean is None else np.asarray(mean, dtype=np.float64)))

    return take


class Device(Closing, Iterator[Delivery]):
    """Follows the beacon, and gives what became of each row.

    Another thread reads `values` a few rows ahead, so it may be a generator that waits for its next one.
    With `by_round`, row n goes into round n or is dropped. That is the default for values that have a length.
    Another thread calls `on_means` with each result that the server sends back.
    """

    def __init__(
        self,
        hw: Path,
        values: Iterable[ArrayLike | None],
        *,
        by_round: bool | None = None,
        on_means: Callable[[Means], object] | None = None,
        **settings: Any,
    ) -> None:
        need_radios()
        reader = RowReader("rounds × W")
        rows = (reader.row(own, f"values[{index}]") for index, own in enumerate(each_row(values, reader.axes)))
        take = None if on_means is None else _taking_fields(on_means)
        is_bound = isinstance(values, Sized) if by_round is None else by_round
        self._deliveries = _native.follow(_arguments.call(settings), hw, rows, is_bound, take)
        super().__init__(self._deliveries.close)

    def __next__(self) -> Delivery:
        fields = self._deliveries.next()
        if fields is None:
            self.close()
            raise StopIteration
        return Delivery(**fields)
