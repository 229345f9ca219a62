"""The netCDF names of a result's variables and dimensions, and the labels along those dimensions."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from steinray._models.axes import Axis
from steinray._types import Array

_LEADING = ("chain", "draw", "particle")
_FORBIDDEN = re.compile(r"[/\x00-\x1f]|^\.$")


def variable_names(draws: Mapping[str, Array]) -> dict[str, str]:
    """A name that netCDF allows for each parameter. Nearly always it is the parameter's own."""
    taken = {*_LEADING} | {f"{name}_dim_{i}" for name, array in draws.items() for i in range(array.ndim - 1)}
    variables = {}
    for name in draws:
        variable = _FORBIDDEN.sub("_", name)
        while variable in taken or (variable != name and variable in draws):
            variable += "_"
        taken.add(variable)
        variables[name] = variable
    return variables


def storable(labels: Array) -> Array:
    """netCDF holds numbers, dates and text. Any other label becomes text."""
    return labels if labels.dtype.kind in "biufMm" else np.array([str(label) for label in labels], object)


def _comparable(labels: Array) -> Array:
    """NumPy finds no time in nanoseconds equal to a Timestamp, so PyMC would take such labels to have changed."""
    if labels.dtype.kind in "Mm" and np.array_equal(coarser := labels.astype(f"{labels.dtype.kind}8[us]"), labels):
        return coarser
    return labels


def dataset(
    arrays: Mapping[str, Array],
    variables: Mapping[str, str],
    axes: Mapping[str, tuple[Axis, ...]],
    leading: tuple[str, ...],
) -> xr.Dataset:
    """An axis keeps its own name, unless that is a variable's, or is already that of an axis with other labels."""
    coords: dict[str, Array] = {}
    contents = {}
    for name, array in arrays.items():
        dimensions, own = list(leading), array.shape[len(leading) :]
        for i, (size, (dimension, labels)) in enumerate(zip(own, axes.get(name) or [Axis()] * len(own), strict=True)):
            labels = _comparable(labels) if labels is not None and len(labels) == size else np.arange(size)
            taken = dimension in (*_LEADING, *dimensions, *variables.values())
            if not dimension or taken or _FORBIDDEN.search(dimension) or _differs(coords.get(dimension), labels):
                dimension = f"{variables[name]}_dim_{i}"
            dimensions.append(dimension)
            coords[dimension] = labels
        coords |= {dimension: np.arange(size) for dimension, size in zip(leading, array.shape, strict=False)}
        contents[variables[name]] = (dimensions, array)
    return xr.Dataset(contents, {dimension: (dimension, labels) for dimension, labels in coords.items()})


def _differs(known: Array | None, labels: Array) -> bool:
    return known is not None and list(map(str, known)) != list(map(str, labels))


def axes_in(group: Any, variables: Mapping[str, str]) -> dict[str, tuple[Axis, ...]]:
    """Those of each variable that has more to them than their sizes."""
    found = {}
    for name, variable in variables.items():
        axes = []
        for i, dimension in enumerate(each for each in group[variable].dims if each not in _LEADING):
            labels = group[dimension].to_numpy()
            counted = labels.dtype.kind == "i" and np.array_equal(labels, np.arange(len(labels)))
            axes.append(Axis(None if dimension == f"{variable}_dim_{i}" else dimension, None if counted else labels))
        if any(axis.name or axis.labels is not None for axis in axes):
            found[name] = tuple(axes)
    return found
