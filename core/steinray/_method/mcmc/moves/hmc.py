"""Hamiltonian Monte Carlo on the density's own gradients (Neal, 2011). Each leapfrog step is a round."""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from steinray._method.evaluation.density import Density
from steinray._method.mcmc.moves.base import Info, Training
from steinray._method.numerics.linalg import dot
from steinray._method.numerics.metric import Metric
from steinray._models.base import Order, Points
from steinray._records import record

TRAJECTORY = 1.6  # in whitened units: a quarter of a standard normal's period, by when x has forgotten its start
JITTER = (0.7, 1.3)  # the range of a random factor on each chain's step, so that no trajectory is periodic
_MOST_STEPS = 32  # bounds the rounds of one transition, however small the step has become
_ROUNDING = 0.25  # added to the count of steps before rounding, since a short trajectory loses more than a long one
_SHORT_STEPS = (0.2, 0.7)  # the range of a further factor, for the chains that take short steps
TARGET_ACCEPTANCE = 0.8  # Stan's default
DIVERGENT = 1000  # an error in the energy, as in Stan
_ADAPTATION_GAIN = 1.5  # a mean over many chains has little noise, so the step can follow it at once


def leapfrog_steps(step_size: float) -> int:
    return min(max(1, round(TRAJECTORY / step_size + _ROUNDING)), _MOST_STEPS)


@record("hmc")
class Hmc:
    mass_matrix: Metric
    step_size: float
    short_share: float = 0  # of the chains take much shorter steps, which can enter regions too stiff for the others

    @classmethod
    def fit(cls, density: Density, rng: np.random.Generator, training: Training) -> Self:
        return cls(training.mass_matrix, training.step_size)

    def adapted(self, info: Info, target: float = TARGET_ACCEPTANCE) -> Self:
        """This move, with a step size that should bring its acceptance nearer to the target."""
        factor = math.exp(_ADAPTATION_GAIN * (info.acceptance - target))
        return replace(self, step_size=min(TRAJECTORY, self.step_size * factor))

    def step(self, density: Density, rng: np.random.Generator, points: Points) -> tuple[Points, Info]:
        """One trajectory from `points`, which must hold their gradients.

        The acceptance that it reports is that of each trajectory's last finite point. A shorter step does not help
        at a wall, so hitting one must not shrink the step.
        """
        n, metric = len(points), self.mass_matrix
        sizes, momentum = self.step_size * rng.uniform(*JITTER, (n, 1)), rng.standard_normal(points.x.shape)
        if self.short_share:
            sizes *= np.where(rng.random((n, 1)) < self.short_share, rng.uniform(*_SHORT_STEPS, (n, 1)), 1)
        start, probability = points.energy + dot(momentum, momentum) / 2, np.full(n, np.nan)
        trial, finite, divergent = points, np.arange(n), np.zeros(n, bool)
        for _ in range(leapfrog_steps(self.step_size)):
            h = sizes[finite]
            halfway = momentum[finite] - h / 2 * metric.whiten_gradient(trial.gradient[finite])
            reached = density.points(trial.x[finite] + h * metric.unwhiten(halfway), Order.GRADIENT)
            momentum[finite] = halfway - h / 2 * metric.whiten_gradient(reached.gradient)
            trial, finite = trial.put(finite, reached), finite[np.isfinite(reached.energy)]
            if not len(finite):
                break
            gain = start[finite] - trial.energy[finite] - dot(momentum[finite], momentum[finite]) / 2
            probability[finite] = np.nan_to_num(np.exp(np.minimum(0, gain)))
            divergent[finite] = ~(gain > -DIVERGENT)
            if not len(finite := finite[~divergent[finite]]):  # going on would call the model at wild points
                break
        accepted = np.isfinite(trial.energy) & (rng.random(n) < probability)
        acceptance = float(np.nanmean(probability)) if np.isfinite(probability).any() else 0.0
        return points.accept(accepted, trial), Info(accepted, acceptance, divergent=int(divergent.sum()))
