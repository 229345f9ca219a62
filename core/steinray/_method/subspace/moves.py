"""Hamiltonian moves whose step does not shrink as the mesh is refined (Beskos and others, 2011).

In whitened coordinates q, U is split into ‖q‖²/2, whose flow is an exact rotation, and a remainder, which kicks.
Outside the subspace the prior is already white, so the remainder there is only the misfit's faint tail.

The kicks come from the model, for an adjoint product each, or from a surrogate, for nothing. Either way the map keeps
volume and is reversible, and the true U decides at its end. So both moves leave the posterior exactly invariant.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from steinray._method.evaluation.density import PLAUSIBLE_PRIOR_SDS
from steinray._method.numerics.linalg import dot
from steinray._method.numerics.mass_matrix import MassMatrix
from steinray._method.subspace.informed import Subspace
from steinray._method.subspace.rounds import Solver, inverse
from steinray._method.subspace.surrogate import Surrogate
from steinray._models.base import Points, Target
from steinray._records import record
from steinray._types import Array

QUARTER_TURN = math.pi / 2  # takes a normal's draw to an independent one
MOST_STEPS = 64  # of a trajectory. A posterior that needs more gets shorter ones
_DIVERGED = 1000  # an error in energy, as in Stan
_FARTHEST = 2 * PLAUSIBLE_PRIOR_SDS  # that a coordinate may jump between two calls. The rule is its own reverse
# A few trajectories are short, and those let a chain leave a place where the long ones keep failing.
_SHORT_SHARE, _SHORT, _LONG = 0.1, (0.1, 0.7), (0.8, 1.4)
# Of a leg's last momentum, in the next. A chain then keeps its way along a ridge. With more, the misfit mixes slowly.
_KEPT = 0.7
_CHAINS_IN_A_JOB = 32
_KNOTS = np.linspace(-4, 4, 129)  # in prior sds: close enough to interpolate a noise parameter to a fraction of 1%


@dataclass(frozen=True)
class Proposal:
    """Where each chain would go. A row of NaN is a refusal."""

    x: Array
    kinetic: Array  # the rise in kinetic energy
    error: Array  # the integrator's own, in the energy that drove it. +inf where the model was not finite
    coordinates: Array  # (2, n, k): in the subspace, at the start and at the end
    gradients: Array  # of the energy that drove it, likewise
    points: Points | None = None  # at x, if they have been evaluated

    @property
    def divergent(self) -> int:
        return int((np.isfinite(self.error) & (self.error > _DIVERGED)).sum())


def steps_for(step: float) -> int:
    return min(MOST_STEPS, math.ceil(QUARTER_TURN / step))


def too_far(start: Array, end: Array) -> Array:
    """The rows at which the model is not to be called, those of NaN among them."""
    return ~(abs(end - start).max(1) <= _FARTHEST)


def _lengths(rng: np.random.Generator, n: int, step: float) -> Array:
    """Each chain's own step (n, 1)."""
    jitter = np.where(rng.random(n) < _SHORT_SHARE, rng.uniform(*_SHORT, n), rng.uniform(*_LONG, n))
    return min(step, QUARTER_TURN / steps_for(step)) * jitter[:, None]


def _rotated(q: Array, p: Array, angle: Array) -> tuple[Array, Array]:
    return np.cos(angle) * q + np.sin(angle) * p, np.cos(angle) * p - np.sin(angle) * q


def _trajectory(gradient: Callable[[Array], Array], q: Array, p: Array, first: Array, h: Array, steps: int) -> Array:
    """The last p. `gradient(q)` is that of U in q, and it is `first` at the start. The last q is its last argument."""
    kick = first - q
    for _ in range(steps):
        q, p = _rotated(q, p - h / 2 * kick, h)
        kick = gradient(q) - q
        p = p - h / 2 * kick
    return p


def by_model(
    solver: Solver, rng: np.random.Generator, subspace: Subspace, mass: MassMatrix, step: float, start: Points
) -> Proposal:
    """A round of gradients for each step. Here q has the size of z, and differs from it only within the subspace."""
    basis, end, wild = subspace.basis, start, np.zeros(len(start), bool)

    def whitened(points: Points) -> Array:
        within = points.gradient @ basis.T
        found = points.gradient + (mass.whiten_gradient(within) - within) @ basis
        return np.where(points.smooth[:, None], found, np.nan)

    def gradient(q: Array) -> Array:
        nonlocal end, wild
        within = q @ basis.T
        x = q + (mass.mean + mass.unwhiten(within) - within) @ basis
        wild |= abs(x - end.x).max(1) > _FARTHEST
        end = solver.gradients(np.where(wild[:, None], np.nan, x))
        return whitened(end)

    a, p = start.x @ basis.T, rng.standard_normal(start.x.shape)
    q = start.x + (mass.standardise(a) - a) @ basis
    last = _trajectory(gradient, q, p, whitened(start), _lengths(rng, len(q), step), steps_for(step))
    kinetic = np.where(end.smooth, (dot(last, last) - dot(p, p)) / 2, np.inf)
    error = np.where(wild, 2 * _DIVERGED, kinetic + end.energy - start.energy)
    gradients = np.array([start.gradient @ basis.T, end.gradient @ basis.T])
    return Proposal(end.x, kinetic, error, np.array([a, end.x @ basis.T]), gradients, end)


@record("noise_table")
class NoiseTable:
    """The noise's parameters as piecewise linear functions of their coordinates. The prior itself would cost O(d)."""

    centre: Array  # (j,)
    values: Array  # (knots, j)

    @classmethod
    def about(cls, x: Array, target: Target) -> "NoiseTable":
        noise = target.description.noise
        if not len(noise):
            return cls(np.empty(0), np.empty((len(_KNOTS), 0)))
        shifted = np.zeros(len(x))
        shifted[noise] = 1
        return cls(x[noise], np.array([target.to_user((x + knot * shifted)[None])[0, noise] for knot in _KNOTS]))

    def at(self, z: Array) -> tuple[Array, Array]:
        """The values (n, j), and their derivatives."""
        spacing, columns = _KNOTS[1] - _KNOTS[0], np.arange(z.shape[1])
        place = np.nan_to_num((z - self.centre - _KNOTS[0]) / spacing)
        inside = place.clip(0, len(_KNOTS) - 1)
        below = inside.astype(int).clip(max=len(_KNOTS) - 2)
        rise = self.values[below + 1, columns] - self.values[below, columns]
        return self.values[below, columns] + (inside - below) * rise, rise / spacing * (inside == place)


def _on_surrogate(
    surrogate: Surrogate, table: NoiseTable, mass: MassMatrix, steps: int, a: Array, p: Array, h: Array, target: Target
) -> tuple[Array, ...]:
    """For some chains: the rise in kinetic energy, the error, and a and the gradient at each end.

    p is (1 + legs, n, k), and standard normal. The legs have no Metropolis test of their own, so the rises are summed,
    as in MALT (Riou-Durand and Vogrinc, 2022). A chain can then reach even what the surrogate rules out.
    """
    likelihood, j = inverse(target).noise_alone, len(table.centre)
    seen: list[tuple[Array, Array, Array]] = []  # a, the gradient and U: at the start, and at the latest point

    def gradient(q: Array) -> Array:
        a = mass.mean + mass.unwhiten(q)
        (predicted, terms), (noise, slope) = surrogate.at(a), table.at(a[:, :j])
        misfit = likelihood.derivatives(predicted, noise)
        found = a + surrogate.pull_back(terms, misfit.by_prediction)
        found[:, :j] += 0 if misfit.own is None else misfit.own[:, 0] * slope
        # Where the likelihood rules the surrogate's prediction out, the model's may be fine, so the chain coasts.
        found = np.where(np.isfinite(found).all(1, keepdims=True), found, mass.unwhiten_gradient(q))
        seen[1:] = [(a, found, likelihood.energy(predicted, noise) + dot(a, a) / 2)]
        return mass.whiten_gradient(found)

    with np.errstate(all="ignore"):
        gradient(mass.standardise(a))
        kinetic, last = np.zeros(len(a)), p[0]
        for fresh in p[1:]:
            first = _KEPT * last + math.sqrt(1 - _KEPT**2) * fresh
            q, force = mass.standardise(seen[-1][0]), mass.whiten_gradient(seen[-1][1])
            last = _trajectory(gradient, q, first, force, h, steps)
            kinetic += dot(last, last) - dot(first, first)
        coordinates, gradients, energy = map(np.array, zip(*seen, strict=True))
        return kinetic / 2, kinetic / 2 + energy[1] - energy[0], coordinates.swapaxes(0, 1), gradients.swapaxes(0, 1)


def by_surrogate(
    solver: Solver,
    rng: np.random.Generator,
    subspace: Subspace,
    mass: MassMatrix,
    step: float,
    surrogate: Surrogate,
    table: NoiseTable,
    legs: int,
    start: Array,
) -> Proposal:
    """So many `legs`, each a trajectory with a partly fresh momentum. It calls no model.

    The surrogate is flat outside the subspace, so there they are all one rotation.
    """
    basis, n, steps = subspace.basis, len(start), steps_for(step)
    a, p, h = start @ basis.T, rng.standard_normal(start.shape), _lengths(rng, n, step)
    within, groups = rng.standard_normal((1 + legs, *a.shape)), np.array_split(np.arange(n), -(-n // _CHAINS_IN_A_JOB))
    jobs = [partial(_on_surrogate, surrogate, table, mass, steps, a[rows], within[:, rows], h[rows]) for rows in groups]
    kinetic, error, coordinates, gradients = map(np.concatenate, zip(*solver.evaluator.apply(jobs), strict=True))
    outside, outside_p = start - a @ basis, p - p @ basis.T @ basis
    end, last = _rotated(outside, outside_p, np.minimum(QUARTER_TURN, legs * steps * h))
    x = end + coordinates[:, 1] @ basis
    wild = too_far(start, x)
    x[wild], error = np.nan, np.where(wild, 2 * _DIVERGED, np.where(np.isnan(error), np.inf, error))
    kinetic += (dot(last, last) - dot(outside_p, outside_p)) / 2
    return Proposal(x, kinetic, error, coordinates.swapaxes(0, 1), gradients.swapaxes(0, 1))
