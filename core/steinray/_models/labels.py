"""The labels of pandas and xarray objects, and lining one object up with another by them."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from steinray._types import Array

_ROUNDING = 1e-3  # of the least gap between labels: closer than this, two floats are one label, as 0.3 and 3 * 0.1 are


class Unmatched(Exception):
    """Two sets of labels cannot be paired. It is `partial` if the two differ in length too."""

    def __init__(self, message: str, *, partial: bool = False) -> None:
        super().__init__(message)
        self.partial = partial


def index_of(given: Any, axis: int) -> Any:
    """The pandas index along an axis of a Series, a DataFrame or a DataArray. None for anything else."""
    if not hasattr(given, "loc") or axis >= given.ndim:
        return None
    return given.get_index(given.dims[axis]) if hasattr(given, "get_index") else given.axes[axis]


def long_axis(given: Any) -> int:
    """The axis along which a vector lies, though it may be given as a row or a column."""
    return int(np.argmax(given.shape)) if hasattr(given, "loc") and given.ndim else 0


def is_default(index: Any) -> bool:
    """0, 1, 2... with no name is what pandas gives to values that have no labels."""
    return index.name is None and index.dtype.kind == "i" and np.array_equal(index, np.arange(len(index)))


@dataclass(frozen=True, eq=False)
class Labels:
    """An index in NumPy's terms, so that a pickled model does not depend on the version of pandas."""

    names: tuple[Any, ...]  # of its levels
    values: Array

    @classmethod
    def of(cls, given: Any, axis: int | None = None) -> "Labels | None":
        index = index_of(given, long_axis(given) if axis is None else axis)
        return None if index is None else cls(tuple(index.names), index.to_numpy(copy=True))

    @property
    def index(self) -> Any:
        return _as_index(self)


@functools.lru_cache(maxsize=256)
def _as_index(labels: Labels) -> Any:
    import pandas as pd

    values = labels.values.tolist() if labels.values.dtype == object else labels.values  # tuples make a MultiIndex
    return pd.Index(values).set_names(labels.names)


def _rounded_to(wanted: Any, given: Any) -> Any:
    """`given`, with each float that differs from one of `wanted` by rounding alone replaced by that one."""
    if {wanted.dtype.kind, given.dtype.kind} not in ({"f"}, {"f", "i"}):
        return given
    ticks, own = (index.dropna().unique().sort_values().astype(float) for index in (wanted, given))
    gap = min(np.r_[np.diff(ticks), np.diff(own)], default=0)
    given = given.astype(float)
    near = ticks.get_indexer(given, method="nearest", tolerance=_ROUNDING * gap)
    return given.where(near < 0, np.append(ticks, np.nan)[near])


def _levels_as_in(wanted: Any, given: Any) -> Any:
    swapped = given.nlevels > 1 and None not in given.names and set(given.names) == set(wanted.names)
    return given.reorder_levels(wanted.names) if swapped else given


def positions(given: Any, wanted: Any, needed: Array) -> Array | None:
    """Where each of the data's labels `wanted` lies in the index `given`. None if they pair by position.

    A label that is not `needed` may be absent, and then has the position −1.
    """
    if (given := _levels_as_in(wanted, given)).equals(wanted):
        return None
    if is_default(given) or is_default(wanted):
        other = wanted if is_default(given) else given
        if len(given) == len(wanted) and other.dtype.kind == "i" and np.array_equal(np.sort(other), range(len(other))):
            # Row numbers, of a table that has been sorted. The plain ones may be of that table, or of a new object.
            raise Unmatched(
                "its index holds the data's row numbers in another order, so they could pair by label or by position. "
                "Use .loc[data.index] for the first, or .to_numpy() for the second"
            )
        return None
    if (given := _rounded_to(wanted, given)).equals(wanted):
        return None
    advice, partial = "Give it the data's index, or use .to_numpy() to pair by position", len(given) != len(wanted)
    if not given.is_unique:
        twice = given[given.duplicated()].tolist()[0]
        raise Unmatched(f"its index is not the data's, and repeats the label {twice!r:.60}. {advice}", partial=partial)
    found: Array = given.to_flat_index().get_indexer(wanted.to_flat_index())
    if (lacking := (found < 0) & needed).any():
        first = wanted[lacking].tolist()[0]
        raise Unmatched(f"its index lacks the data's label {first!r:.60}. {advice}", partial=partial)
    return found


def taken(array: Array, at: Array, axis: int) -> Array:
    """The entries at these `positions`, with NaN for those that are absent."""
    padding = [(0, int(each == axis)) for each in range(array.ndim)]
    return np.pad(array.astype(np.result_type(array, float)), padding, constant_values=np.nan).take(at, axis)
