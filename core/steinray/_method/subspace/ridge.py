"""Steps between the true ridge and the surrogate's, along the stiffest directions.

A surrogate's error is largest along those, where it shifts the ridge sideways. Given the other coordinates, they are
all but normal, so a step is stochastic Newton's (Martin, Wilcox, Burstedde and Ghattas, 2012). It takes the
surrogate's Jacobian, and the prediction of whichever ridge it is bound for.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from steinray._method.numerics.linalg import dot
from steinray._method.subspace.informed import Subspace
from steinray._method.subspace.moves import too_far
from steinray._method.subspace.rounds import Solver, inverse
from steinray._method.subspace.surrogate import Surrogate
from steinray._models.base import Points, Target
from steinray._types import Array

_MOST_STIFF = 32  # directions


def _stiffest(subspace: Subspace) -> slice:
    """A step of one sd along a precision λ bends the stiffest output by about √λ₁ / λ sds of the noise. Up to 1."""
    precision = 1 + subspace.eigenvalues[subspace.noise :][:_MOST_STIFF]
    return slice(subspace.noise, subspace.noise + int((precision**2 >= precision[0]).sum()))


@dataclass(frozen=True)
class Step:
    """From each of n points, the normal law of a step along the s stiffest directions."""

    mean: Array  # (n, s)
    root: Array  # (n, s, s): triangular, and rootᵀ root is the precision

    def draw(self, rng: np.random.Generator) -> Array:
        return self.mean + np.linalg.solve(self.root, rng.standard_normal((*self.mean.shape, 1)))[:, :, 0]

    def energy(self, step: Array) -> Array:
        z = (self.root @ (step - self.mean)[:, :, None])[:, :, 0]
        return dot(z, z) / 2 - np.log(abs(self.root.diagonal(0, 1, 2))).sum(1)


def _newton(a: Array, jacobian: Array, predicted: Array, noise: Array, target: Target) -> Step:
    """Where anything is not finite, the step is standard normal."""
    with np.errstate(all="ignore"):
        misfit = inverse(target).noise_alone.derivatives(predicted, noise)
        rows, gradient = misfit.weigh(jacobian), a + (misfit.by_prediction[:, None] @ jacobian)[:, 0]
    usable = np.isfinite(rows).all((1, 2)) & np.isfinite(gradient).all(1)
    rows, gradient = np.where(usable[:, None, None], rows, 0), np.where(usable[:, None], gradient, 0)
    root = np.linalg.qr(np.concatenate([rows, np.tile(np.eye(a.shape[1]), (len(a), 1, 1))], 1)).R
    return Step(-np.linalg.solve(root, np.linalg.solve(root.swapaxes(1, 2), gradient[:, :, None]))[:, :, 0], root)


@dataclass(frozen=True)
class Ridges:
    """As seen from some points."""

    to_true: Step
    to_surrogate: Step
    shift: Array  # (n,): between the two, in widths of the true one. It is 0 where the density is zero

    @classmethod
    def at(cls, solver: Solver, subspace: Subspace, surrogate: Surrogate, points: Points) -> "Ridges":
        a, stiff, noise = points.x @ subspace.basis.T, _stiffest(subspace), points.values[:, solver.description.noise]
        with np.errstate(all="ignore"):
            modelled, terms = surrogate.at(a)
            newton = partial(_newton, a[:, stiff], surrogate.jacobian(terms, stiff))
        true, own = solver.evaluator.apply([partial(newton, each, noise) for each in (points.predicted, modelled)])
        shift = np.linalg.norm(true.root @ (true.mean - own.mean)[:, :, None], axis=(1, 2))
        return cls(true, own, np.where(np.isfinite(points.energy), shift, 0))


def stepped(subspace: Subspace, x: Array, step: Array) -> Array:
    end = x + step @ subspace.basis[_stiffest(subspace)]
    end[too_far(x, end)] = np.nan
    return end
