"""How named parameters lie in a flat vector."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from steinray._errors import InputError, listing, suggestion
from steinray._types import Array


def label_text(label: Any) -> str:
    """A group's label, as it stands in `ka[label]`. A whole number has no point, whatever its type."""
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


@dataclass(frozen=True)
class Layout:
    """Names and shapes, in the order of declaration. Each array is flattened in C order."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    entries: tuple[tuple[str, tuple[str, ...]], ...] = ()  # each grouped parameter, with the labels of its groups

    @classmethod
    def of(cls, shapes: Mapping[str, tuple[int, ...]]) -> "Layout":
        for name in shapes:
            if not isinstance(name, str) or not name:
                raise InputError(f"A parameter's name must be a string that is not empty, not {name!r}.")
        layout = cls(tuple(shapes), tuple(shapes.values()))
        if layout.size == 0:
            raise InputError("The model has no free parameter, so there is nothing to sample.")
        if len(set(layout.labels)) < layout.size:
            twice = next(label for label in layout.labels if layout.labels.count(label) > 1)
            raise InputError(f"Two parameters would both be reported as {twice!r}. Rename one.")
        return layout

    @cached_property
    def slices(self) -> dict[str, slice]:
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return {name: slice(start, end) for name, start, end in zip(self.names, ends, ends[1:], strict=False)}

    @cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """One label for each number: `sigma`, `beta[0]`, `w[1, 2]`, `ka[label]`."""
        entries = dict(self.entries)
        return tuple(
            f"{name}[{entries[name][index[0]] if name in entries else ', '.join(map(str, index))}]" if shape else name
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        )

    def split(self, flat: Array) -> dict[str, Array]:
        """(..., size) to a dict of (..., *shape)."""
        return {
            name: flat[..., self.slices[name]].reshape(flat.shape[:-1] + shape)
            for name, shape in zip(self.names, self.shapes, strict=True)
        }

    def join(self, named: Mapping[str, Any], field: str) -> Array:
        """A dict of (n, *shape) to (n, size). Errors blame `field`."""
        for name in named:
            if name not in self.names:
                raise InputError(f"{field}: the model has no parameter {name!r}. {suggestion(name, self.names)}")
        columns = []
        for name, shape in zip(self.names, self.shapes, strict=True):
            if name not in named:
                raise InputError(f"{field}: there are no values for the parameter {name!r}.")
            column = np.asarray(named[name], dtype=float)
            if column.ndim != len(shape) + 1 or column.shape[1:] != shape:
                expected = ", ".join(["particles", *map(str, shape)])
                raise InputError(f"{field}: {name!r} has shape {column.shape}, where ({expected}) was expected.")
            columns.append(column.reshape(len(column), -1))
        return np.hstack(columns)

    def plain(self, row: Array) -> dict[str, Any]:
        """One point, as floats and lists."""
        return {name: value.tolist() for name, value in self.split(row).items()}

    def describe(self, row: Array) -> str:
        """One point, for a sentence."""
        return listing([f"{label}={value:.6g}" for label, value in zip(self.labels, row, strict=True)], limit=10)
