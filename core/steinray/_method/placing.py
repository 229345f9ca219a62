"""The first particles: distinct, and each with a finite density and finite derivatives."""

from collections.abc import Callable

import numpy as np

from steinray._errors import InputError
from steinray._method import checks
from steinray._method.curvature import Curvature, evaluate, positive
from steinray._method.linalg import cholesky, lower_inverse
from steinray._method.rounds import Rounds
from steinray._models.base import Order, Points
from steinray._types import Array

_TRIES = 50
_PLAIN_TRIES = 3
_INSPECTED = 8


def _replace(
    rounds: Rounds,
    rng: np.random.Generator,
    placed: tuple[Points, Curvature],
    bad: Array,
    draw: Callable[[int], Array],
    refuge: Array,
) -> tuple[Points, Curvature]:
    """Redraws the rows `bad`. Where that keeps failing, draws close in on good points, or else on `refuge`."""
    points, curvature = placed
    for attempt in range(_TRIES):
        if not len(bad):
            return points, curvature
        x = draw(len(bad))
        anchors = np.delete(points.x, bad, 0) if len(bad) < len(points) else refuge
        if attempt >= _PLAIN_TRIES and len(anchors):
            near = anchors[rng.integers(len(anchors), size=len(bad))]
            x = near + 0.5 ** (attempt + 1 - _PLAIN_TRIES) * (x - near)
        trial, trial_curvature = evaluate(rounds, x, Order.ROOT if curvature.as_root else Order.CURVATURE)
        points, curvature = points.put(bad, trial), curvature.put(bad, trial_curvature)
        bad = bad[~trial.smooth]
    if len(bad):
        raise checks.nowhere_finite(rounds, f"{len(bad)} of the first particles", points.values[bad])
    return points, curvature


def drawn(
    rounds: Rounds, rng: np.random.Generator, draw: Callable[[int], Array], count: int, refuge: Array, order: Order
) -> tuple[Points, Curvature]:
    placed = evaluate(rounds, draw(count), order)
    return _replace(rounds, rng, placed, np.flatnonzero(~placed[0].smooth), draw, refuge)


def given(rounds: Rounds, rng: np.random.Generator, values: Array, order: Order) -> tuple[Points, Curvature]:
    """The user's particles. A copy, or one that is not finite, is redrawn from N(a good one, M⁻¹)."""
    x = rounds.from_user(values)
    if not np.isfinite(x).all(1).any():
        point = rounds.description.layout.describe(values[0])
        raise InputError(f"init: no particle lies inside the parameters' bounds. The first is {point}.")
    points, curvature = evaluate(rounds, x, order)
    distinct = np.unique(x, axis=0, return_index=True)[1]
    good = np.sort(distinct[points.smooth[distinct]])
    if not len(good):
        raise checks.nowhere_finite(rounds, "any particle of init", values)
    bad = np.setdiff1d(np.arange(len(x)), good)
    if not len(bad):
        return points, curvature
    spread = lower_inverse(cholesky(positive(rounds, curvature.take(good), None)[1]))

    def draw(count: int) -> Array:
        return x[rng.choice(good, count)] + rng.standard_normal((count, x.shape[1])) @ spread

    return _replace(rounds, rng, (points, curvature), bad, draw, x[good])


def inspect(rounds: Rounds, points: Points, curvature: Curvature, *, derivatives: bool) -> None:
    """Checks the model at a few of the first particles."""
    if rounds.description.has_prior and not (derivatives and rounds.description.given_gradient):
        return
    rows = np.arange(min(3 if rounds.description.has_prior else _INSPECTED, len(points)))
    hessians = curvature.fetch(rounds, rows)
    if derivatives:
        checks.check_derivatives(rounds, points.take(rows), hessians)
    if not rounds.description.has_prior:
        checks.refuse_flat(rounds, points.take(rows), hessians)
