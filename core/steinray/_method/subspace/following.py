"""Brings shifted points back to a ridge that bends.

A straight shift falls off a narrow ridge that turns, however much mass lies along it. Steps along the other axes then
restore the prediction that the point had, as far as they can. They are Broyden's, from one Jacobian by differences, so
they rest neither on the surrogate nor on the mean curvature, which know nothing of a bend that no draw has reached.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from steinray._method.numerics.linalg import dot
from steinray._method.subspace.moves import too_far
from steinray._method.subspace.rounds import Solver, inverse
from steinray._models.base import Points, Target
from steinray._types import Array

_DIFFERENCE = 0.2  # posterior sds
_STEPS = 4  # each takes a round
_WORTH = 0.5  # the least fall in U that a step must promise


def _weighed(predicted: Array, noise: Array, changes: Array, target: Target) -> Array:
    """Changes (n, m) of one point's prediction, in sds of the noise."""
    with np.errstate(all="ignore"):
        return inverse(target).noise_alone.derivatives(predicted[None], noise[None]).weigh(changes.T[None])[0].T


def _in_sds(solver: Solver, origins: Points, changes: Array) -> Array:
    first = origins.predicted[0], origins.values[0, solver.description.noise]
    return solver.evaluator.apply([partial(_weighed, *first, changes)])[0]


@dataclass(frozen=True)
class Follower:
    """For shifts of the `origins`, along unit `axes` (j, d). The Jacobian is that at the first origin."""

    solver: Solver
    axes: Array
    origins: Points
    slopes: Array  # (j, ·): of the prediction along each axis, in sds of the noise

    @classmethod
    def of(cls, solver: Solver, x: Array, axes: Array, sd: Array) -> "Follower":
        """It takes a round."""
        steps = _DIFFERENCE * np.where(sd > 0, sd, 1)[:, None]
        solved = solver.predictions(np.r_[x, x[0] + steps * axes])
        differences = np.nan_to_num(solved.predicted[len(x) :] - solved.predicted[0], posinf=0, neginf=0) / steps
        return cls(solver, axes, solved.take(np.arange(len(x))), _in_sds(solver, solved, differences))

    def best(self, rows: Array, held: Array, x: Array) -> tuple[Array, Array]:
        """The place and the U of the best point found from each x, which is origin `rows` shifted along axis `held`."""
        eye, slopes = np.eye(len(self.axes)), self.slopes
        free = eye - (self.axes @ self.axes.T)[held, :, None] * eye[held, None]  # each axis, less its part along `held`
        matrix = free @ (slopes @ slopes.T) @ free.swapaxes(1, 2) + eye
        best, least, solved = x.copy(), np.full(len(x), np.inf), self.solver.predictions(x)
        moved, step, before = np.zeros((3, len(x), len(eye)))
        for left in range(_STEPS, -1, -1):
            better = solved.energy < least
            best[better], least[better] = solved.x[better], solved.energy[better]
            with np.errstate(all="ignore"):
                mismatch = _in_sds(self.solver, self.origins, solved.predicted - self.origins.predicted[rows])
                gradient = moved + (free @ (mismatch @ slopes.T)[:, :, None])[:, :, 0]
                surprise = gradient - before - (matrix @ step[:, :, None])[:, :, 0]
                update = surprise[:, :, None] * step[:, None] / dot(step, step)[:, None, None]
                matrix += np.nan_to_num(update, posinf=0, neginf=0)
                step, before = -(np.linalg.pinv(matrix) @ gradient[:, :, None])[:, :, 0], gradient
                moved = moved + step
                ends = x + (moved[:, None] @ free)[:, 0] @ self.axes
                ends[too_far(x, ends) | ~(abs(dot(step, gradient)) / 2 > _WORTH)] = np.nan
            if not left or np.isnan(ends).all():
                break
            solved = self.solver.predictions(ends)
        return best, least
