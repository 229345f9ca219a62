"""Telling whether a model is the one whose calls a store holds, if possible without calling it."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from steinray._errors import ModelError
from steinray._jobs import pickling
from steinray._models.base import Target
from steinray._models.external.base import External

_PROBES = 3  # points at which the prior and the noise are compared. They cost no model call
_TOLERANCE = 1e-9  # relative: another machine's rounding, and nothing that a user would change


@dataclass(frozen=True)
class Identity:
    labels: list[str]
    calls_per_point: list[int]  # which shows what derivatives there are
    numbers: list[float]  # what the prior, the data and the noise give at a few fixed points
    code: str | None  # a digest of the user's functions and of all that they refer to. None if there can be none

    def difference(self, other: "Identity") -> str | None:
        """What differs for certain. A change of `code` may be harmless, so only calls can tell."""
        if self.labels != other.labels:
            return "parameters"
        if self.calls_per_point != other.calls_per_point:
            return "derivatives"
        same = len(self.numbers) == len(other.numbers)
        if not (same and np.allclose(self.numbers, other.numbers, rtol=_TOLERANCE, atol=0, equal_nan=True)):
            return "prior, bounds, data or noise"
        return None


def _numbers(target: Target) -> list[float]:
    description = target.description
    x = np.sin(np.arange(1, 1 + _PROBES * description.dimension)).reshape(_PROBES, -1)
    parts = [target.to_user(x).ravel(), *target.fixed.values()]
    if description.observations:
        predicted = 2 + np.cos(np.arange(_PROBES * description.observations)).reshape(_PROBES, -1)
        parts += [*target.misfit(x, predicted)[:2], *target.landmarks(x)]
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


def code_digest(target: Target) -> str | None:
    functions: list[Any] = [each._version() if isinstance(each, External) else each for each in target.functions]
    # The data's labels decide in what order a result is archived, as the code does.
    functions += [(labels.names, labels.values.tolist()) for labels in target.data_labels]
    try:
        return None if None in functions else hashlib.sha256(pickling.dumps(functions)).hexdigest()
    except ModelError:
        return None


def identity_of(target: Target) -> Identity:
    description = target.description
    return Identity(
        list(description.layout.labels), list(description.calls_per_point), _numbers(target), code_digest(target)
    )
