"""Devices' values as rows of floats. pandas' labels and the keys of a dict meet by name."""

from collections.abc import Hashable, Iterable, Mapping
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._results import SettingError

Fields: TypeAlias = list[tuple[Hashable, tuple[int, ...]]]
"""Each name, with the shape of its values."""


def array(values: Any) -> Any:
    if "bfloat16" not in str(getattr(values, "dtype", "")):
        # A PyTorch tensor converts only once it is off the graph and the GPU.
        values = np.asanyarray(values.detach().cpu() if hasattr(values, "detach") else values)
    if "bfloat16" in str(values.dtype):
        raise SettingError(
            "NumPy has no bfloat16: convert the values first, which loses nothing, "
            "with .float() in PyTorch or .astype(np.float32) elsewhere"
        )
    return values


def each_row(table: Any, axes: str) -> Iterable[Any]:
    """Iterating over a DataFrame would give its columns' names."""
    if hasattr(table, "iloc") and table.ndim == 2:
        return (table.iloc[index] for index in range(len(table)))
    if not np.iterable(table):
        raise SettingError(f"the values must be {axes}, but have too few axes")
    rows: Iterable[Any] = table
    return rows


def _finite(values: Any, place: str) -> NDArray[np.float64]:
    filled: NDArray[np.float64] = np.asarray(np.ma.filled(values.astype(np.float64), np.nan))
    if not np.isfinite(filled).all():
        index = tuple(np.argwhere(~np.isfinite(filled))[0])
        what = "masked" if np.ma.getmaskarray(values)[index] else filled[index]
        raise SettingError(
            f"{place}{''.join(f'[{own}]' for own in index)} is {what}, but every value must be finite: "
            "give None for a device that is to sit the round out"
        )
    return filled


class RowReader:
    """Puts every row that has names in the order of the first such row."""

    def __init__(self, axes: str, fields: Fields | None = None) -> None:
        """`fields` from an earlier call hold, unless the first names here are all new, as in a model's next part."""
        self.axes = axes
        self.fields = fields
        self._may_start_anew = fields is not None
        self._width = 0

    def rows(self, table: Any, place: str = "values") -> list[NDArray[np.float64]]:
        rows = [self.row(own, f"{place}[{index}]") for index, own in enumerate(each_row(table, self.axes))]
        for index, row in enumerate(rows):
            if row.size and row.size != (self._width or row.size):
                raise SettingError(f"{place}[{index}] has {row.size} values, and an earlier row has {self._width}")
            self._width = self._width or row.size
        return rows

    def row(self, values: Any, place: str) -> NDArray[np.float64]:
        """None, or a row that is all masked, is empty: it sits its round out.

        `place` is the row as the user would index it.
        """
        if values is None:
            return np.empty(0)
        if isinstance(values, Mapping) and values:
            fields = [own for name, layer in values.items() for own in self._fields(name, layer, f"{place}[{name!r}]")]
            order = self._order([(name, own.shape) for name, own in fields], place)
            return np.concatenate([own.ravel() for _, own in fields])[order]
        row = self._real(values, place)
        if row.ndim != 1 or row.size == 0:
            raise SettingError(f"the values must be real numbers, {self.axes}, but {place} is {row.dtype} {row.shape}")
        if np.ma.getmaskarray(row).all():
            return np.empty(0)
        if hasattr(values, "iloc"):
            return _finite(row, f"{place}.iloc")[self._order([(name, ()) for name in values.index], place)]
        return _finite(row, place)

    def _fields(self, name: Hashable, layer: Any, place: str) -> list[tuple[Hashable, NDArray[np.float64]]]:
        """One for an array, and one for each value that pandas has labelled."""
        values = _finite(self._real(layer, place), place)
        if not hasattr(layer, "iloc"):
            return [(name, values)]
        return [((name, *labels), own) for labels, own in zip(product(*layer.axes), values.reshape(-1, 1), strict=True)]

    def _real(self, values: Any, place: str) -> Any:
        own = array(values)
        if own.dtype.kind not in "biuf":
            raise SettingError(f"the values must be real numbers, {self.axes}, but {place} is {own.dtype} {own.shape}")
        return own

    def _order(self, own: Fields, place: str) -> list[int] | slice:
        """For each value of the first row, its place in a row of `own`."""
        if self._may_start_anew and dict(own).keys().isdisjoint(dict(self.fields or [])):
            self.fields = None
        self._may_start_anew = False
        if self.fields is None or own == self.fields:
            self.fields = own
            return slice(None)
        # Names that are equal, as 1 and 1.0 are, get one spelling.
        spelling = {name: repr(name) for name, _ in own + self.fields}
        try:
            return _native.order(*([(spelling[name], shape) for name, shape in each] for each in (own, self.fields)))
        except ValueError as difference:
            raise SettingError(
                f"{place} does not match the first row that had names: {difference}; plain arrays meet by position"
            ) from None
