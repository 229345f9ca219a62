"""A move for a chain that has come to where the surrogate errs: it draws only its stiffest coordinates afresh.

An error e of the surrogate, in units of the noise, is largest along the stiffest directions, where it shifts the ridge.
A trajectory's chance then depends on r·e, where r is the chain's residual. Trajectories alone never change r without
leaving, so a chain waits some exp(‖e‖²) transitions. If r is redrawn between them, the wait grows only as exp(‖e‖²/8).

Given the other coordinates, the stiffest are all but normal, so the proposal is stochastic Newton's (Martin, Wilcox,
Burstedde and Ghattas, 2012), from the true prediction and the surrogate's Jacobian. It takes a trajectory's place and
its one solve, with a chance that grows with the error. That chance enters the Hastings ratio of both moves.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from steinray._method.numerics.linalg import dot
from steinray._method.subspace.informed import Subspace
from steinray._method.subspace.moves import Proposal, too_far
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
class _Conditional:
    """At each of n points, the normal that stands for the law of its s stiffest coordinates, given the others."""

    here: Array  # (n, s): the point's own
    mean: Array
    root: Array  # (n, s, s): triangular, and rootᵀ root is the precision
    chance: Array  # (n,): that the point is redrawn

    def draw(self, rng: np.random.Generator) -> Array:
        return self.mean + np.linalg.solve(self.root, rng.standard_normal((*self.mean.shape, 1)))[:, :, 0]

    def energy(self, a: Array) -> Array:
        z = (self.root @ (a - self.mean)[:, :, None])[:, :, 0]
        return dot(z, z) / 2 - np.log(abs(self.root.diagonal(0, 1, 2))).sum(1)


def _newton(a: Array, predicted: Array, noise: Array, jacobian: Array, error: Array, target: Target) -> _Conditional:
    """Where anything is not finite, the chance is 0."""
    with np.errstate(all="ignore"):
        misfit = inverse(target).noise_alone.derivatives(predicted, noise)
        weighed = misfit.weigh(np.concatenate([jacobian, error[:, :, None]], 2))
        gradient = a + (misfit.by_prediction[:, None] @ jacobian)[:, 0]
        usable = np.isfinite(weighed).all((1, 2)) & np.isfinite(gradient).all(1)
        weighed[~usable], gradient[~usable] = 0, 0
        rows, prior = weighed[:, :, :-1], np.tile(np.eye(a.shape[1]), (len(a), 1, 1))
        turn, root = np.linalg.qr(np.concatenate([rows, prior], 1))
        step = np.linalg.solve(root, np.linalg.solve(root.swapaxes(1, 2), gradient[:, :, None]))[:, :, 0]
        along = (weighed[:, None, :, -1] @ turn[:, : rows.shape[1]])[:, 0]  # its length is the sd of r·e over redraws
        # Below an sd of 1 a chain soon leaves anyway. Far above, it needs the two moves in turn.
        return _Conditional(a, a - step, root, (1 - 1 / (1 + dot(along, along) ** 2)) / 2)


def _conditional(solver: Solver, subspace: Subspace, surrogate: Surrogate, points: Points) -> _Conditional:
    a, stiff = points.x @ subspace.basis.T, _stiffest(subspace)
    with np.errstate(all="ignore"):
        predicted, terms = surrogate.at(a)
        jacobian, error = surrogate.jacobian(terms, stiff), predicted - points.predicted
    job = partial(_newton, a[:, stiff], points.predicted, points.values[:, solver.description.noise], jacobian, error)
    found: _Conditional = solver.evaluator.apply([job])[0]
    return found


def among(
    solver: Solver,
    rng: np.random.Generator,
    subspace: Subspace,
    surrogate: Surrogate,
    start: Points,
    proposal: Proposal,
) -> tuple[Points, Array, Array]:
    """One round, in which some of the trajectories give way to redraws.

    It returns the points, what each one's Metropolis test adds to the rise in U, and which are redraws.
    """
    there = _conditional(solver, subspace, surrogate, start)
    redrawn, drawn = rng.random(len(start)) < there.chance, there.draw(rng)
    x = np.where(redrawn[:, None], start.x + (drawn - there.here) @ subspace.basis[_stiffest(subspace)], proposal.x)
    x[too_far(start.x, x)] = np.nan
    end = solver.values(x)
    back = _conditional(solver, subspace, surrogate, end)
    with np.errstate(all="ignore"):
        by_redraw = back.energy(there.here) - there.energy(drawn) + np.log(there.chance / back.chance)
    by_trajectory = proposal.kinetic + np.log((1 - there.chance) / (1 - back.chance))
    return end, np.where(redrawn, by_redraw, by_trajectory), redrawn
