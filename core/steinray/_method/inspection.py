"""Naming what makes a model hard, before the budget is spent on it.

It takes one round, and only if the search has shown a symptom: a parameter with no slope, or no optimum that converged.
"""

from dataclasses import replace
from operator import methodcaller

import numpy as np

from steinray._errors import listing
from steinray._method.evaluation.density import Density
from steinray._models.base import Order, Points
from steinray._records import record
from steinray._types import Array


@record("inspection")
class Inspection:
    inert: Array  # coordinates that change nothing
    stepped: Array  # those that change U only in jumps
    scatter: float | None = None  # the sd of U over calls at one point. None if that has not been tried

    @classmethod
    def none(cls) -> "Inspection":
        return cls(np.empty(0, int), np.empty(0, int))

    @property
    def rough(self) -> bool:
        """The model's gradients are no use."""
        return bool(len(self.stepped) or self.scatter)

    def warnings(self, labels: tuple[str, ...]) -> list[str]:
        warnings = []
        if len(self.inert):
            warnings.append(
                f"The model does not change with {listing([labels[j] for j in self.inert])} near its best fit, so "
                "those draws only repeat the prior. Check that it uses them."
            )
        if len(self.stepped):
            warnings.append(
                f"The model changes with {listing([labels[j] for j in self.stepped])} only in steps, so it was sampled "
                "without gradients. That is exact, but slower."
            )
        if self.scatter:
            warnings.append(
                f"The model's output is random: calls at the same point change the log density by {self.scatter:.2g} "
                "(sd). That widens the posterior and slows the chains. Fix the model's random seed, or average more."
            )
        return warnings


_NO_SLOPE = 1e-7  # a gradient that rounding alone can give
_NEARLY_ALL = 0.75  # a difference falls across a step now and then


def without_slope(density: Density, points: Points) -> Array:
    """The coordinates in which the model's own part of U is flat at nearly all of the points."""
    if not len(points := points.take(points.smooth)):
        return np.empty(0, int)
    known = density.apply([methodcaller("known_energy", points.x)])[0][1]
    return np.flatnonzero((abs(points.gradient - known) < _NO_SLOPE).mean(0) > _NEARLY_ALL)


_NO_CURVATURE = 1e-4  # beside the prior's own 1


def without_curvature(density: Density, hessian: Array) -> Array:
    """The same, going by an optimum alone. Only a prior's curvature is known."""
    return np.flatnonzero((abs(np.diag(hessian) - 1) < _NO_CURVATURE) & density.description.has_prior)


_MOST_SUSPECTS = 16
_PLACES = np.array([-2.5, -1, -0.3, 0.3, 1, 2.5])  # across a prior. With none, they are measured from the point
_BESIDE = 1e-4  # the distance of each place's neighbour. A smooth model changes over it, and a step seldom falls in it
# Repeats differ by this share, so that no record of calls answers for the model. A smooth model changes a million
# times less over it than counts as random.
_REPEATS, _ALMOST_SAME, _RANDOM = 6, 1e-11, 1e-3
_ROUNDING = 1e-13  # of U


def inspected(density: Density, known: Inspection, best: Array, suspects: Array, *, repeat: bool) -> Inspection:
    """Tries each of the `suspects` across its range, and if `repeat`, calls the model several times at `best`."""
    suspects = np.setdiff1d(suspects, np.r_[known.inert, known.stepped])[:_MOST_SUSPECTS]
    repeats = _REPEATS if repeat and known.scatter is None else 1
    if repeats == 1 and not len(suspects):
        return known
    same = best + _ALMOST_SAME * np.arange(repeats)[:, None] * (1 + abs(best))
    moved = np.tile(best, (len(suspects), 2, len(_PLACES), 1))
    for row, j in enumerate(suspects):
        moved[row, :, :, j] = (0 if density.description.has_prior else best[j]) + _PLACES + [[0], [_BESIDE]]
    x = np.r_[same, moved.reshape(-1, len(best))]
    energy = density.points(x, Order.VALUE).energy
    own = np.nan_to_num(energy - density.apply([methodcaller("known_energy", x)])[0][0], posinf=np.finfo(float).max)
    if repeats > 1:
        random = len(np.unique(own[:repeats].round(9))) > repeats / 2 and np.isfinite(energy[:repeats]).all()
        scatter = float(own[:repeats].std(ddof=1)) if random else 0.0
        known = replace(known, scatter=scatter if scatter > _RANDOM else 0.0)
    if known.scatter:  # which hides both
        return known
    here, beside = own[repeats:].reshape(len(suspects), 2, len(_PLACES)).swapaxes(0, 1)
    rounding = _ROUNDING * np.maximum(abs(energy[0]) + len(best), np.minimum(abs(here), abs(beside)))
    differs, level = abs(here - own[0]) > rounding, abs(here - beside) <= rounding
    inert, stepped = ~differs.any(1), (~level).sum(1) < np.minimum(2, differs.sum(1) / 2)
    return replace(known, inert=np.r_[known.inert, suspects[inert]], stepped=np.r_[known.stepped, suspects[stepped]])
