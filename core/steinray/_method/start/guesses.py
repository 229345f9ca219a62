"""The user's own starting points for the search."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from steinray._errors import field_error, suggestion
from steinray._method.evaluation.density import Density
from steinray._models.base import Target
from steinray._types import Array


def guessed(density: Density, guess: Sequence[Mapping[str, Any]] | None) -> Array:
    """The setting `guess`, as rows of x. A parameter that it leaves out starts in the middle of its range."""
    if not guess:
        return np.empty((0, density.description.dimension))
    x: Array = density.apply([partial(_unconstrained, guess)])[0]
    return x


def _unconstrained(guess: Sequence[Mapping[str, Any]], target: Target) -> Array:
    values = np.concatenate([_rows(target, entry) for entry in guess])
    with np.errstate(all="ignore"):
        x = target.from_user(values)
    if len(outside := np.flatnonzero(~np.isfinite(x).all(1))):
        point = target.description.layout.describe(values[outside[0]])
        raise field_error("guess", f"The point {point} is not strictly inside the parameters' bounds.")
    return x


def _rows(target: Target, entry: Mapping[str, Any]) -> Array:
    """One point, or several if its values have a leading axis, as draws do."""
    layout, columns = target.description.layout, {}
    for name in (name for name in entry if name not in target.fixed):
        if name not in layout.names:
            raise field_error("guess", f"The model has no parameter {name!r}. {suggestion(name, layout.names)}")
        value, shape = np.asarray(entry[name], float), layout.shapes[layout.names.index(name)]
        if shape not in (value.shape, value.shape[1:]):
            raise field_error("guess", f"{name!r} has shape {value.shape}, where {shape} was expected.")
        columns[name] = value.reshape(-1, int(np.prod(shape)))
    if len(counts := {len(column) for column in columns.values()} - {1}) > 1:
        raise field_error("guess", "Every parameter needs one value, or the same number of them.")
    rows = target.to_user(np.zeros((max(counts, default=1), target.description.dimension)))
    for name, column in columns.items():
        rows[:, layout.slices[name]] = column
    return rows
