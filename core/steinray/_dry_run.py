"""A dry run: a few calls of a model, to learn its shapes, its speed, and whether it repeats itself."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from steinray._errors import ModelError
from steinray._models.base import Description, Order, Target
from steinray._models.calls import CallLog, Failure
from steinray._types import Array

_POINTS = 3  # enough to see whether the time or the success of a call depends on the point
_MOST_POINTS = 12  # tried, while the model fails at them
_SPREAD = 0.5  # on the unconstrained scale: near the prior's centre, where a model is most likely to work


@dataclass(frozen=True)
class DryRun:
    description: Description
    seconds: list[float]  # of each call that worked
    failures: list[Failure]
    repeat_difference: float  # in U, between two calls at one point

    @property
    def calls(self) -> int:
        return len(self.seconds) + len(self.failures)


def _timed(target: Target, x: Array) -> tuple[float, float, Failure | None]:
    began = time.perf_counter()
    points, tally, _ = target.evaluate(x[None], Order.VALUE, None, CallLog())
    seconds, energy = time.perf_counter() - began, float(points.energy[0])
    failures: Any = (
        *tally.broken_examples,
        *tally.not_finite_examples,
        Failure(points.values[0], "the density is zero"),
    )
    return energy, seconds, None if np.isfinite(energy) else failures[0]


def dry_run(target: Target) -> DryRun:
    """It raises ModelError if the model returns the wrong shape, or works at none of the points."""
    description, rng = target.description, np.random.default_rng(0)
    worked: list[tuple[Array, float, float]] = []
    failures: list[Failure] = []
    while len(worked) < _POINTS and len(worked) + len(failures) < _MOST_POINTS:
        x = _SPREAD * rng.standard_normal(description.dimension)
        energy, seconds, failure = _timed(target, x)
        failures.append(failure) if failure else worked.append((x, energy, seconds))
    if not worked:
        first, layout = failures[0], description.layout
        raise ModelError(
            f"The model failed at all {len(failures)} points. At {layout.describe(first.values)}, {first.what}.",
            parameters=layout.plain(first.values),
            traceback=first.traceback,
        )
    again, seconds, _ = _timed(target, worked[0][0])
    return DryRun(description, [*(each[2] for each in worked), seconds], failures, abs(again - worked[0][1]))
