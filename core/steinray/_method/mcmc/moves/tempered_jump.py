"""A jump between modes of different shapes, which tempers one into the other on the way.

In many dimensions, no proposal fits a skewed mode well enough to be accepted. But each mode has coordinates z in which
it is roughly a standard normal. Here a Hamiltonian trajectory in z begins under the U of its own mode, and ends under
that of another, with the power of the one density falling as that of the other rises. If the change is slow, the chain
arrives at a typical point. This is nonequilibrium candidate Monte Carlo (Nilmeier, Crooks, Minh and Chodera, 2011).
"""

from typing import Self

import numpy as np

from steinray._method.evaluation.density import Density
from steinray._method.mcmc.modes import Modes
from steinray._method.mcmc.moves import base
from steinray._method.mcmc.moves.hmc import DIVERGENT, JITTER, leapfrog_steps
from steinray._method.numerics.linalg import cholesky, dot, lower_inverse
from steinray._method.numerics.mass_matrix import MassMatrix
from steinray._models.base import Order, Points
from steinray._records import record
from steinray._types import Array

_SLOWNESS = 3  # times the length of HMC's trajectory, which is a quarter of a period
_STATES_PER_DIMENSION = 3  # distinct ones, from which a mode's own coordinates are better than Laplace's


def jump_steps(step_size: float) -> int:
    return leapfrog_steps(step_size / _SLOWNESS)


@record("tempered_jump")
class TemperedJump:
    """In mode k, x = means[k] + factors[k] z. A chain that chooses its own mode makes a plain trajectory there."""

    modes: Modes
    means: Array  # (k, d)
    factors: Array  # (k, d, d), triangular
    weights: Array  # (k,): the chance that each is chosen
    step_size: float

    @classmethod
    def fit(cls, density: Density, rng: np.random.Generator, training: base.Training) -> Self | None:
        if not (modes := training.modes):
            return None
        states, means = training.history, modes.x.copy()
        owner, factors = modes.nearest(states.x), np.array([lower_inverse(cholesky(each)).T for each in modes.hessians])
        for k in np.unique(owner):
            own = states.take(np.flatnonzero(owner == k))
            if len(np.unique(own.x, axis=0)) > _STATES_PER_DIMENSION * means.shape[1]:
                means[k], factors[k] = (fitted := MassMatrix.of(own)).mean, fitted.factor
        return cls(modes, means, factors, modes.weights(owner), training.step_size)

    def _at(self, density: Density, z: Array, first: Array, second: Array) -> tuple[Points, Points]:
        """The model at each z, in the mode `first` and in the mode `second`, in one round."""
        differs = np.flatnonzero(first != second)
        mode, both = np.r_[first, second[differs]], np.r_[z, z[differs]]
        points = density.points(self.means[mode] + (self.factors[mode] @ both[:, :, None])[:, :, 0], Order.GRADIENT)
        own = points.take(np.arange(len(z)))
        return own, own.put(differs, points.take(len(z) + np.arange(len(differs))))

    def _slope(self, points: Points, mode: Array) -> Array:
        return np.asarray((points.gradient[:, None, :] @ self.factors[mode])[:, 0])

    def step(self, density: Density, rng: np.random.Generator, points: Points) -> tuple[Points, base.Info]:
        n, count, old = len(points), jump_steps(self.step_size), self.modes.nearest(points.x)
        new, size = rng.choice(len(self.weights), n, p=self.weights), self.step_size * rng.uniform(*JITTER, (n, 1))
        z = np.linalg.solve(self.factors[old], (points.x - self.means[old])[:, :, None])[:, :, 0]
        momentum, going, arriving = rng.standard_normal(z.shape), np.arange(n), points
        kinetic = dot(momentum, momentum) / 2
        momentum -= size / 2 * self._slope(points, old)
        # The powers are symmetric in time, so the jump back retraces this one.
        for number, power in enumerate((1 - np.cos(np.linspace(0, np.pi, count + 1)[1:])) / 2, 1):
            z[going] += size[going] * momentum[going]
            last = number == count
            arriving, leaving = self._at(density, z[going], new[going], (new if last else old)[going])
            slope = power * self._slope(arriving, new[going]) + (1 - power) * self._slope(leaving, old[going])
            momentum[going] -= size[going] / (1 + last) * slope
            sane = arriving.smooth & leaving.smooth & ((momentum[going] ** 2).sum(1) / 2 < kinetic[going] + DIVERGENT)
            going, arriving = going[sane], arriving.take(np.flatnonzero(sane))
            if not len(going):
                break
        trial, per_choice = points.put(going, arriving), np.linalg.slogdet(self.factors)[1] - np.log(self.weights)
        correction = kinetic - dot(momentum, momentum) / 2 + per_choice[new] - per_choice[old]
        arrived = np.isin(np.arange(n), going) & (self.modes.nearest(trial.x) == new)
        accepted = arrived & base.accept(rng, points, trial, correction)
        return points.accept(accepted, trial), base.Info(accepted, float(accepted.mean()))
