"""The crest of a ridge: the least U in each of some planes, by a few rounds of preconditioned descent."""

import numpy as np

from steinray._method.evaluation.density import Density
from steinray._method.numerics.linalg import dot
from steinray._models.base import Order
from steinray._types import Array

_STEPS = 4
_WORTH = 0.5  # the least fall in U that a step must promise
_RETREAT = 4  # by which a step shrinks after one that found no gradient


def descend(density: Density, x: Array, covariances: list[Array], floor: float) -> tuple[Array, Array, Array]:
    """The best place found from each row of x, its U, and the fall. A singular covariance keeps each in its plane.

    The step's scale is Barzilai and Borwein's. It is at most Polyak's, with which a parabola would end at `floor`.
    """

    def conditioned(gradients: Array) -> Array:
        return np.array([covariance @ each for covariance, each in zip(covariances, gradients, strict=True)])

    best = first = density.points(x, Order.GRADIENT)
    scale = np.ones(len(x))
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            slope = dot(best.gradient, downhill := conditioned(best.gradient))
            scale = np.fmin(scale, 2 * (best.energy - floor) / slope)
            if not (going := best.smooth & (scale * slope / 2 > _WORTH)).any():
                break
            step = np.where(going[:, None], -scale[:, None] * downhill, np.nan)
            trial = density.points(best.x + step, Order.GRADIENT)
            change = trial.gradient - best.gradient
            secant = dot(step, change) / dot(change, conditioned(change))
            scale = np.where(trial.smooth & (secant > 0), secant, scale / _RETREAT)
            best = best.accept(trial.smooth & (trial.energy < best.energy), trial)
        falls = np.where(first.smooth, first.energy - best.energy, 0)
    return np.where(falls[:, None] > 0, best.x, x), best.energy, falls
