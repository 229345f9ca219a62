"""The ground that a run's chains cover, which keeps the runs about a population's optima apart."""

from dataclasses import dataclass

import numpy as np

from steinray._diagnostics.criteria import Window
from steinray._method.numerics.linalg import cholesky, covariance, dot, lower_inverse
from steinray._types import Array


@dataclass(frozen=True)
class Ground:
    """The ellipsoid of the draws' shared coordinates, out to the furthest of them."""

    shared: Array
    centre: Array
    inverse: Array
    square: float

    @classmethod
    def of(cls, window: Window, shared: Array) -> "Ground":
        draws = np.concatenate(window.x)[:, shared]
        inverse = lower_inverse(cholesky(covariance(draws))) if len(shared) else np.eye(0)
        whitened = (draws - draws.mean(0)) @ inverse.T
        return cls(shared, draws.mean(0), inverse, dot(whitened, whitened).max())

    def holds(self, x: Array) -> Array:
        whitened = (x[:, self.shared] - self.centre) @ self.inverse.T
        return np.asarray(dot(whitened, whitened) <= self.square)


def outside(grounds: list[Ground], x: Array) -> Array:
    return ~np.any([np.zeros(len(x), bool), *(ground.holds(x) for ground in grounds)], 0)
