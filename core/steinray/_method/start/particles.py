"""The first particles: distinct, and each with a finite density and finite derivatives."""

from collections.abc import Callable
from operator import methodcaller

import numpy as np

from steinray._errors import InputError
from steinray._method.evaluation.curvature import Curvature, evaluate, positive
from steinray._method.evaluation.density import ShardedDensity
from steinray._method.numerics.linalg import cholesky, lower_inverse
from steinray._method.start import model_checks
from steinray._models.base import Order, Points
from steinray._types import Array

_PLAIN_TRIES = 3  # before redrawn points begin to close in on good ones, each time by half
_TRIES = 50  # by then they are within rounding of those


def _replace(
    density: ShardedDensity,
    rng: np.random.Generator,
    placed: tuple[Points, Curvature],
    bad: Array,
    draw: Callable[[int], Array],
    finite: Array,
) -> tuple[Points, Curvature]:
    """Redraws the rows `bad`. Where that keeps failing, draws close in on good points, or else on `finite`."""
    points, curvature = placed
    for attempt in range(_TRIES):
        if not len(bad):
            return points, curvature
        x = draw(len(bad))
        anchors = np.delete(points.x, bad, 0) if len(bad) < len(points) else finite
        if attempt >= _PLAIN_TRIES and len(anchors):
            near = anchors[rng.integers(len(anchors), size=len(bad))]
            x = near + 0.5 ** (attempt + 1 - _PLAIN_TRIES) * (x - near)
        trial, trial_curvature = evaluate(density, x, Order.ROOT if curvature.as_root else Order.CURVATURE)
        points, curvature = points.put(bad, trial), curvature.put(bad, trial_curvature)
        bad = bad[~trial.smooth]
    if len(bad):
        raise model_checks.nowhere_finite(density, f"{len(bad)} of the first particles", points.values[bad])
    return points, curvature


def drawn(
    density: ShardedDensity,
    rng: np.random.Generator,
    draw: Callable[[int], Array],
    count: int,
    finite: Array,
    order: Order,
) -> tuple[Points, Curvature]:
    placed = evaluate(density, draw(count), order)
    return _replace(density, rng, placed, np.flatnonzero(~placed[0].smooth), draw, finite)


def given(density: ShardedDensity, rng: np.random.Generator, values: Array, order: Order) -> tuple[Points, Curvature]:
    """The user's particles. A copy, or one that is not finite, is redrawn from N(a good one, M⁻¹)."""
    x = density.apply([methodcaller("from_user", values)])[0]
    if not np.isfinite(x).all(1).any():
        point = density.description.layout.describe(values[0])
        raise InputError(f"init: no particle lies inside the parameters' bounds. The first is {point}.")
    points, curvature = evaluate(density, x, order)
    distinct = np.unique(x, axis=0, return_index=True)[1]
    good = np.sort(distinct[points.smooth[distinct]])
    if not len(good):
        raise model_checks.nowhere_finite(density, "any particle of init", values)
    bad = np.setdiff1d(np.arange(len(x)), good)
    if not len(bad):
        return points, curvature
    spread = lower_inverse(cholesky(positive(density, curvature.take(good), None)[1]))

    def draw(count: int) -> Array:
        return x[rng.choice(good, count)] + rng.standard_normal((count, x.shape[1])) @ spread

    return _replace(density, rng, (points, curvature), bad, draw, x[good])


_INSPECTED = 8  # points. A direction is called flat only if it is so at all of them


def inspect(density: ShardedDensity, points: Points, curvature: Curvature, *, derivatives: bool) -> None:
    """Checks the model at a few of the first particles."""
    if density.description.has_prior and not (derivatives and density.description.given_gradient):
        return
    rows = np.arange(min(model_checks.POINTS if density.description.has_prior else _INSPECTED, len(points)))
    hessians = curvature.fetch(density, rows)
    if derivatives:
        model_checks.check_derivatives(density, points.take(rows), hessians)
    if not density.description.has_prior:
        model_checks.refuse_flat(density, points.take(rows), hessians)
