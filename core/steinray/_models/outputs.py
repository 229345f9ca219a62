"""The data of an inverse problem, and how a simulator's outputs line up with them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from steinray._errors import InputError, listing
from steinray._models.calls import WrongResult, numbers, shaped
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
    """`data[key]` is each output's vector. An only output with no name has the key None."""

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
        # The index of a pandas object, which a plot takes as its axis.
        index: dict[Any, Any] = {key: getattr(part, "index", None) for key, part in parts.items()}
        self.index = {key: (at.name, at.to_numpy()) for key, at in index.items() if _is_axis(at)}

    def join(self, result: Any, before: tuple[int, ...], after: tuple[int, ...] = ()) -> Any:
        """A function's `result` for every output, as one array (*before, size, *after)."""
        if not self.named or (not keyed(result) and (len(self.data) == 1 or after)):
            return result  # a Jacobian may come stacked already
        names = listing([repr(key) for key in self.data])
        if not keyed(result):
            raise WrongResult(f"a dict with the keys {names}", result)
        parts = []
        for key, data in self.data.items():
            if key not in result:
                raise WrongResult(f"a dict with the keys {names}", described=f"one without {key!r}")
            parts.append(shaped(result[key], (*before, len(data), *after), key=key))
        return np.concatenate(parts, len(before))

    def split(self, flat: Array) -> Any:
        """One whole prediction, laid out as the data were given: a vector, or a dict of them."""
        parts = np.split(flat, np.cumsum([len(part) for part in self.data.values()])[:-1])
        return dict(zip(self.data, parts, strict=True)) if self.named else flat


def _is_axis(index: Any) -> bool:
    return getattr(index, "nlevels", None) == 1
