"""A cheap stand-in for the gradient of U, interpolated from the gradients that are already known."""

from dataclasses import dataclass

import numpy as np

from steinray._method import radial
from steinray._types import Array

MOST_NODES = 1024
_LENGTH, _NUGGET = 2, 1e-8


@dataclass(frozen=True)
class Field:
    """A vector field in whitened coordinates: a linear trend, plus a kernel on each node."""

    nodes: Array  # (k, d)
    weights: Array  # (k, d)
    trend: Array  # (1 + d, d)

    @classmethod
    def through(cls, nodes: Array, gradients: Array) -> "Field":
        k, d = nodes.shape
        system = radial.system(nodes, radial.kernel(nodes, nodes, _LENGTH)[0], _NUGGET)
        try:
            solution = np.linalg.solve(system, np.r_[gradients, np.zeros((d + 1, d))])
        except np.linalg.LinAlgError:
            solution = np.full((k + d + 1, d), np.nan)
        if not np.isfinite(solution).all():  # any field keeps the move exact, so take a standard normal's
            solution = np.r_[np.zeros((k + 1, d)), np.eye(d)]
        return cls(nodes, solution[:k], solution[k:])

    def __call__(self, z: Array) -> Array:
        parts = np.array_split(z, max(1, len(z) // 128))  # each small enough to stay in the cache
        local = np.concatenate([radial.kernel(part, self.nodes, _LENGTH)[0] @ self.weights for part in parts])
        return local + self.trend[0] + z @ self.trend[1:]
