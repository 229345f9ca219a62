"""Surrogate-gradient HMC: leapfrog steps along an interpolant of the gradients that are already known.

Leapfrog is reversible and keeps volume under any fixed vector field, right or wrong. So one true U at the end of the
trajectory makes the move exact (Rasmussen, 2003).
"""

from collections.abc import Callable
from typing import Self

import numpy as np

from steinray._method.evaluation.density import Density
from steinray._method.mcmc.moves.base import MetropolisHastings, Training
from steinray._method.mcmc.moves.hmc import JITTER, TRAJECTORY
from steinray._method.numerics import rbf
from steinray._method.numerics.linalg import dot
from steinray._method.numerics.mass_matrix import MassMatrix
from steinray._records import record
from steinray._types import Array

_LENGTH = 2  # of the kernel, in typical distances from the mean
_NUGGET = 1e-8  # keeps the system solvable where nodes almost coincide
_CACHED_ROWS = 128  # their kernel against a thousand nodes is 1 MB, which stays in the processor's cache
_LEAPFROG_STEPS = 8  # they cost no model call, and at this length their error is far below the field's own


@record("gradient_field")
class GradientField:
    """A vector field in whitened coordinates: a linear trend, plus a kernel on each node."""

    nodes: Array  # (k, d)
    weights: Array  # (k, d)
    trend: Array  # (1 + d, d)

    @classmethod
    def through(cls, nodes: Array, gradients: Array) -> "GradientField":
        k, d = nodes.shape
        system = rbf.system(nodes, rbf.kernel(nodes, nodes, _LENGTH)[0], _NUGGET)
        try:
            solution = np.linalg.solve(system, np.r_[gradients, np.zeros((d + 1, d))])
        except np.linalg.LinAlgError:
            solution = np.full((k + d + 1, d), np.nan)
        if not np.isfinite(solution).all():  # any field keeps the move exact, so take a standard normal's
            solution = np.r_[np.zeros((k + 1, d)), np.eye(d)]
        return cls(nodes, solution[:k], solution[k:])

    def __call__(self, z: Array) -> Array:
        parts = np.array_split(z, max(1, len(z) // _CACHED_ROWS))
        local = np.concatenate([rbf.kernel(part, self.nodes, _LENGTH)[0] @ self.weights for part in parts])
        return local + self.trend[0] + z @ self.trend[1:]


@record("surrogate_hmc")
class SurrogateHmc(MetropolisHastings):
    mass_matrix: MassMatrix
    field: Callable[[Array], Array]  # from z to the whitened gradient

    @classmethod
    def fit(cls, density: Density, rng: np.random.Generator, training: Training) -> Self:
        mass_matrix = training.mass_matrix
        nodes = mass_matrix.standardise(training.gradient_x)
        return cls(mass_matrix, GradientField.through(nodes, mass_matrix.whiten_gradient(training.gradients)))

    def propose(self, density: Density, rng: np.random.Generator, x: Array) -> tuple[Array, Array]:
        """The Hastings correction is the fall in kinetic energy."""
        z, momentum = self.mass_matrix.standardise(x), rng.standard_normal(x.shape)
        size = TRAJECTORY / _LEAPFROG_STEPS * rng.uniform(*JITTER, (len(x), 1))
        kinetic = dot(momentum, momentum) / 2
        momentum = momentum - size / 2 * self.field(z)
        for remaining in reversed(range(_LEAPFROG_STEPS)):
            z = z + size * momentum
            momentum = momentum - (size if remaining else size / 2) * self.field(z)
        return self.mass_matrix.mean + self.mass_matrix.unwhiten(z), kinetic - dot(momentum, momentum) / 2
