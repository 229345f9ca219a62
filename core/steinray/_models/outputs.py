"""The data of an inverse problem, and how a simulator's outputs line up with them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from steinray._errors import InputError, listing
from steinray._models.calls import WrongResult, numbers, shaped
from steinray._models.labels import Labels, Unmatched, index_of, long_axis, positions, taken
from steinray._types import Array


def keyed(given: Any) -> bool:
    """A dict, or a table whose columns have names."""
    return isinstance(given, Mapping) or hasattr(given, "columns")


def _vector(field: str, given: Any) -> Array:
    data = np.atleast_1d(numbers(field, given))
    if data.size not in data.shape:
        raise InputError(f"{field} must be a vector, but its shape is {data.shape}. Flatten it, and forward's result.")
    if np.isinf(data).any():
        raise InputError(f"{field}[{np.isinf(data).argmax()}] is infinite. Mark a missing value with NaN.")
    return data.ravel()


def data_field(key: Any) -> str:
    return "data" if key is None else f"data[{key!r}]"


class Outputs:
    """`data[key]` is each output's vector, and `labels[key]` its index if it came with one.

    An only output with no name has the key None.
    """

    def __init__(self, given: Any) -> None:
        self.named = keyed(given)
        parts = dict(given.items()) if self.named else {None: given}
        if self.named and len(parts) < len(list(given.items())):
            raise InputError("data has two columns with one name. Each output needs its own.")
        self.data = {key: _vector(data_field(key), part) for key, part in parts.items()}
        flat = np.concatenate([np.empty(0), *self.data.values()])
        self.size, self.seen = len(flat), ~np.isnan(flat)
        if not self.seen.any():
            raise InputError("data holds no observation.")
        self.labels = {key: labels for key, part in parts.items() if (labels := Labels.of(part))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        earlier = {key: Labels((name,), values) for key, (name, values) in state.pop("index", {}).items()}
        vars(self).update({"labels": earlier} | state)

    def axis(self, key: Any) -> tuple[Any, Array] | None:
        """The name and the values of an output's index, if it has one level, and so can be an axis."""
        labels = self.labels.get(key)
        return (labels.names[0], labels.values) if labels and len(labels.names) == 1 else None

    def _positions(self, key: Any, index: Any) -> Array | None:
        if index is None or key not in self.labels:
            return None
        return positions(index, self.labels[key].index, ~np.isnan(self.data[key]))

    def in_order(self, key: Any, field: str, array: Array, *axes: Labels | None) -> Array:
        """An argument that has an entry for each observation along these `axes`, in the order of the data."""
        for axis, labels in enumerate(axes):
            try:
                at = self._positions(key, labels.index if labels and array.size > 1 else None)
            except Unmatched as unmatched:
                raise InputError(f"{field} does not line up with {data_field(key)}: {unmatched}.") from None
            array = array if at is None else taken(array, at, axis)
        return array

    def aligned(self, key: Any, part: Any, before: tuple[int, ...], after: tuple[int, ...]) -> Any:
        """One output's result (*before, m, *after), in the order of its data if both have labels."""
        if key not in self.labels:
            return part
        axis = len(before) if before or after else long_axis(part)
        try:
            at = self._positions(key, index_of(part, axis))
        except Unmatched as unmatched:
            expected = f"values that line up with {data_field(key)}"
            described = f"a {type(part).__name__} that does not: {unmatched}"
            raise WrongResult(expected, described=described, cut_short=unmatched.partial) from None
        return part if at is None else taken(shaped(part, None, key=key, points=math.prod(before)), at, axis)

    def join(self, result: Any, before: tuple[int, ...], after: tuple[int, ...] = ()) -> Any:
        """A function's `result` for every output, as one array (*before, size, *after) in the order of the data."""
        if not self.named or (not keyed(result) and len(self.data) == 1):
            return self.aligned(next(iter(self.data)), result, before, after)
        names = listing([repr(key) for key in self.data])
        if not keyed(result):
            raise WrongResult(f"a dict with the keys {names}", result)
        parts = []
        for key, data in self.data.items():
            if key not in result:
                raise WrongResult(f"a dict with the keys {names}", described=f"one without {key!r}")
            part = self.aligned(key, result[key], before, after)
            parts.append(shaped(part, (*before, len(data), *after), key=key, points=math.prod(before)))
        return np.concatenate(parts, len(before))

    def join_jacobian(self, result: Any, before: tuple[int, ...], labels: Sequence[str], used: Array) -> Any:
        """The Jacobians of all the outputs as one array, with only the columns `used` of the parameters `labels`."""
        wanted = [labels[i] for i in used]

        def trimmed(part: Any) -> Any:
            columns = index_of(part, len(before) + 1)
            if columns is not None and columns.is_unique and set(wanted) <= set(columns):
                return part.loc[(*[slice(None)] * (len(before) + 1), wanted)]
            shape = np.shape(part) if not isinstance(part, list | tuple) else np.array(part, object).shape
            if shape[len(before) + 1 :] != (len(labels),) or len(used) == len(labels):
                return part
            if hasattr(part, "iloc"):
                return part.iloc[:, used]
            return (np.asarray(part) if columns is None else part)[..., used]

        if self.named and keyed(result) and (isinstance(result, Mapping) or self.data.keys() <= set(result.columns)):
            return self.join({key: trimmed(part) for key, part in result.items()}, before, (len(used),))
        if len(self.data) > 1:  # stacked already
            return trimmed(result)
        return self.aligned(next(iter(self.data)), trimmed(result), before, (len(used),))

    def split(self, flat: Array) -> Any:
        """One whole prediction, laid out as the data were given: a vector, or a dict of them."""
        parts = np.split(flat, np.cumsum([len(part) for part in self.data.values()])[:-1])
        return dict(zip(self.data, parts, strict=True)) if self.named else flat
