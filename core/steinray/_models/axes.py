"""The names and labels of a parameter's axes, which ArviZ calls dims and coords."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from steinray._errors import InputError
from steinray._models.labels import index_of, is_default
from steinray._types import Array


class Axis(NamedTuple):
    name: str | None = None
    labels: Array | None = None


@dataclass(frozen=True)
class Annotations:
    """What ArviZ needs beside the draws. `constants` are the data that a PyMC model's priors depend on."""

    axes: Mapping[str, tuple[Axis, ...]] = field(default_factory=dict)  # of parameters and constants
    constants: Mapping[str, Array] = field(default_factory=dict)


def _axis(index: Any) -> Axis:
    if index is None or is_default(index):
        return Axis()
    return Axis(index.name if isinstance(index.name, str) else None, index.to_numpy(copy=True))


def of_prior(prior: Any) -> Annotations | None:
    """A scipy.stats law with a labelled argument, such as a Series of means, has that argument's axes."""
    axes = {}
    for name, law in prior.items() if isinstance(prior, Mapping) else ():
        arguments = [*getattr(law, "args", ()), *getattr(law, "kwds", {}).values()]
        labelled = [each for each in arguments if index_of(each, 0) is not None]
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        if whole := [each for each in labelled if each.shape == shape]:
            axes[name] = tuple(_axis(index_of(whole[0], i)) for i in range(len(shape)))
            _require_one_order(name, whole)
    return Annotations(axes) if axes else None


def _require_one_order(name: str, arguments: list[Any]) -> None:
    """scipy pairs a law's arguments by position."""
    for axis in range(arguments[0].ndim):
        indexes = [index for each in arguments if not is_default(index := index_of(each, axis))]
        if any(not index.equals(indexes[0]) for index in indexes):
            raise InputError(
                f"prior[{name!r}]: its arguments have different labels, or the same in another order. "
                "Give them one index, or use .to_numpy() to pair by position."
            )
