"""Markov moves that leave the posterior exactly invariant. Each is (rng, points) → (points, what happened)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from steinray._method.linalg import cholesky, covariance, dot, lower_inverse, spectral, tame
from steinray._method.mixtures import Mixture
from steinray._models.base import Order, Points
from steinray._types import Array

TRAJECTORY = 1.6  # in whitened units: about a quarter of a standard normal's period
_STEERED_STEPS, _MOST_STEPS = 8, 32
# From (rng, x) to a proposal for each x, and the logarithm of its Hastings correction.
Guide: TypeAlias = Callable[[np.random.Generator, Array], tuple[Array, Array]]


class Density(Protocol):
    """The model, through its rounds, or a stand-in for it."""

    def points(self, x: Array, order: Order) -> Points: ...


def covariances(points: Points) -> tuple[Array, Array]:
    """Of the positions, and of the gradients that are not wild."""
    positions = covariance(points.x)
    return positions, covariance(points.gradient[tame(points.gradient @ cholesky(positions))])


@dataclass(frozen=True)
class Whitening:
    """x = mean + factor z. Leapfrog steps are taken in z."""

    mean: Array
    factor: Array
    inverse: Array

    @classmethod
    def balancing(cls, mean: Array, positions: Array, gradients: Array) -> "Whitening":
        """factor factorᵀ is the geometric mean of the covariance of x and the inverse covariance of g."""
        root = cholesky(positions)
        # These eigenvalues are at least 1 for a smooth density. Walls can bring them down to 0.
        ratio = np.nan_to_num(root.T @ gradients @ root)
        factor = root @ cholesky(spectral(ratio, lambda e: np.maximum(e, 0.1) ** -0.5))
        return cls(mean, factor, lower_inverse(factor))

    @classmethod
    def of(cls, points: Points) -> "Whitening":
        return cls.balancing(points.x.mean(0), *covariances(points))

    def whiten(self, x: Array) -> Array:
        return (x - self.mean) @ self.inverse.T


@dataclass(frozen=True)
class Transition:
    jumped: Array  # (n,): the chain proposed a jump
    accepted: Array
    log_weights: Array  # (jumps,): log(density ÷ proposal) at each jump's target
    trial: Points


def _metropolis(rng: np.random.Generator, points: Points, trial: Points, log_correction: Array) -> Array:
    return np.log(rng.random(len(points))) < points.energy - trial.energy + log_correction


def steer(
    whitening: Whitening, field: Callable[[Array], Array], rng: np.random.Generator, x: Array
) -> tuple[Array, Array]:
    """Leapfrog along `field`. It is reversible and keeps volume under any fixed field, right or wrong."""
    z, momentum = whitening.whiten(x), rng.standard_normal(x.shape)
    step = TRAJECTORY / _STEERED_STEPS * rng.uniform(0.7, 1.3, (len(x), 1))
    kinetic = dot(momentum, momentum) / 2
    momentum = momentum - step / 2 * field(z)
    for remaining in reversed(range(_STEERED_STEPS)):
        z = z + step * momentum
        momentum = momentum - (step if remaining else step / 2) * field(z)
    return whitening.mean + z @ whitening.factor.T, kinetic - dot(momentum, momentum) / 2


def _leap(rng: np.random.Generator, x: Array, proposal: Mixture) -> tuple[Array, Array, Array]:
    """Independent proposals, the Hastings correction, and the proposal's log density at them.

    One that begins or ends outside the limits is NaN, and so is rejected with no model call.
    """
    trial = proposal.draw(rng, len(x))
    there = proposal.log_density(trial)
    trial[~(proposal.allows(x) & proposal.allows(trial))] = np.nan
    return trial, proposal.log_density(x) - there, there


def mixed(
    density: Density,
    rng: np.random.Generator,
    points: Points,
    proposal: Mixture,
    guide: Guide | None = None,
    share: float = 1,
    order: Order = Order.GRADIENT,
) -> tuple[Points, Transition]:
    """One round. Each chain jumps with chance `share`, and otherwise moves as `guide` proposes."""
    jumped = rng.random(len(points)) < share
    x, correction, there = np.empty_like(points.x), np.empty(len(points)), np.empty(0)
    if guide:
        x[~jumped], correction[~jumped] = guide(rng, points.x[~jumped])
    if jumped.any():
        x[jumped], correction[jumped], there = _leap(rng, points.x[jumped], proposal)
    trial = density.points(x, order)
    accepted = _metropolis(rng, points, trial, correction)
    return points.accept(accepted, trial), Transition(jumped, accepted, -trial.energy[jumped] - there, trial)


def leapfrog_steps(step: float) -> int:
    return min(max(1, round(TRAJECTORY / step + 0.25)), _MOST_STEPS)


def adapted(step: float, chance: float) -> float:
    """HMC's next step, on the way to an acceptance of 0.8."""
    return min(TRAJECTORY, step * math.exp(1.5 * (chance - 0.8)))


def hamiltonian(
    density: Density, rng: np.random.Generator, points: Points, whitening: Whitening, step: float, wary: float = 0
) -> tuple[Points, float]:
    """One HMC trajectory, with a round for each leapfrog step. Also gives the chance of acceptance.

    That chance is taken at the trajectory's last finite point, since a shorter step does not help at a wall. A share
    `wary` of the chains take much shorter steps, which can enter regions that are too stiff for the usual ones.
    """
    n, factor = len(points), whitening.factor
    steps, momentum = step * rng.uniform(0.7, 1.3, (n, 1)), rng.standard_normal(points.x.shape)
    if wary:
        steps *= np.where(rng.random((n, 1)) < wary, rng.uniform(0.2, 0.7, (n, 1)), 1)
    start, chance = points.energy + dot(momentum, momentum) / 2, np.full(n, np.nan)
    trial, alive = points, np.arange(n)
    for _ in range(leapfrog_steps(step)):
        h = steps[alive]
        halfway = momentum[alive] - h / 2 * (trial.gradient[alive] @ factor)
        reached = density.points(trial.x[alive] + h * (halfway @ factor.T), Order.GRADIENT)
        momentum[alive] = halfway - h / 2 * (reached.gradient @ factor)
        trial, alive = trial.put(alive, reached), alive[np.isfinite(reached.energy)]
        if not len(alive):
            break
        gain = start[alive] - trial.energy[alive] - dot(momentum[alive], momentum[alive]) / 2
        chance[alive] = np.nan_to_num(np.exp(np.minimum(0, gain)))
    accepted = np.isfinite(trial.energy) & (rng.random(n) < chance)
    return points.accept(accepted, trial), float(np.nanmean(chance)) if np.isfinite(chance).any() else 0.0
