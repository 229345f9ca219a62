"""Markov moves that leave the posterior exactly invariant. Each is (rng, points) → (points, what happened)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from steinray._method.linalg import cholesky, dot, lower_inverse, spectral
from steinray._method.mixtures import Mixture
from steinray._method.rounds import Rounds
from steinray._models.base import Order, Points
from steinray._types import Array

TRAJECTORY = 1.6  # in whitened units: about a quarter of a standard normal's period
_STEERED_STEPS = 8
_MOST_STEPS = 32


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

    def whiten(self, x: Array) -> Array:
        return (x - self.mean) @ self.inverse.T


@dataclass(frozen=True)
class Transition:
    jumped: Array  # (n,): the chain proposed a jump
    accepted: Array
    log_weights: Array  # (jumps,): log(density ÷ proposal) at each jump's target


def _metropolis(rng: np.random.Generator, points: Points, trial: Points, log_correction: Array) -> Array:
    return np.log(rng.random(len(points))) < points.energy - trial.energy + log_correction


def _steer(
    rng: np.random.Generator, x: Array, whitening: Whitening, field: Callable[[Array], Array]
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


def cheap(
    rounds: Rounds,
    rng: np.random.Generator,
    points: Points,
    proposal: Mixture,
    whitening: Whitening,
    field: Callable[[Array], Array],
    share: float,
) -> tuple[Points, Transition]:
    """One round of U alone. Each chain jumps with chance `share`, and otherwise follows the field."""
    jumped = rng.random(len(points)) < share
    x, correction, there = np.empty_like(points.x), np.empty(len(points)), np.empty(0)
    x[~jumped], correction[~jumped] = _steer(rng, points.x[~jumped], whitening, field)
    if jumped.any():
        x[jumped], correction[jumped], there = _leap(rng, points.x[jumped], proposal)
    trial = rounds.points(x, Order.VALUE)
    accepted = _metropolis(rng, points, trial, correction)
    return points.accept(accepted, trial), Transition(jumped, accepted, -trial.energy[jumped] - there)


def jump(rounds: Rounds, rng: np.random.Generator, points: Points, proposal: Mixture) -> tuple[Points, Transition]:
    """Independence Metropolis for every chain, with gradients, so that `hamiltonian` can follow."""
    x, correction, there = _leap(rng, points.x, proposal)
    trial = rounds.points(x, Order.GRADIENT)
    accepted = _metropolis(rng, points, trial, correction)
    return points.accept(accepted, trial), Transition(np.ones(len(points), bool), accepted, -trial.energy - there)


def leapfrog_steps(step: float) -> int:
    return min(math.ceil(TRAJECTORY / step), _MOST_STEPS)


def hamiltonian(
    rounds: Rounds, rng: np.random.Generator, points: Points, whitening: Whitening, step: float
) -> tuple[Points, float]:
    """One HMC trajectory on true gradients, a round for each leapfrog step. Also gives the chance of acceptance.

    That chance is taken at the trajectory's last finite point, since a shorter step does not help at a wall.
    """
    n, factor = len(points), whitening.factor
    steps, momentum = step * rng.uniform(0.7, 1.3, (n, 1)), rng.standard_normal(points.x.shape)
    start, chance = points.energy + dot(momentum, momentum) / 2, np.full(n, np.nan)
    trial, alive = points, np.arange(n)
    for _ in range(leapfrog_steps(step)):
        h = steps[alive]
        halfway = momentum[alive] - h / 2 * (trial.gradient[alive] @ factor)
        reached = rounds.points(trial.x[alive] + h * (halfway @ factor.T), Order.GRADIENT)
        momentum[alive] = halfway - h / 2 * (reached.gradient @ factor)
        trial, alive = trial.put(alive, reached), alive[np.isfinite(reached.energy)]
        if not len(alive):
            break
        gain = start[alive] - trial.energy[alive] - dot(momentum[alive], momentum[alive]) / 2
        chance[alive] = np.nan_to_num(np.exp(np.minimum(0, gain)))
    accepted = np.isfinite(trial.energy) & (rng.random(n) < chance)
    return points.accept(accepted, trial), float(np.nanmean(chance)) if np.isfinite(chance).any() else 0.0
