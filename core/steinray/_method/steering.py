"""A cheap stand-in for the gradient of U, interpolated from the gradients that are already known."""

from dataclasses import dataclass

import numpy as np

from steinray._method.linalg import squared_distances
from steinray._types import Array

MOST_NODES = 1024


def _matern(z: Array, nodes: Array) -> Array:
    """Matérn 5/2, of length 2√d."""
    square = squared_distances(z, nodes) / (4 * z.shape[1])
    r = np.sqrt(square)
    return (1 + r + square / 3) * np.exp(-r)


@dataclass(frozen=True)
class Field:
    """A vector field in whitened coordinates: a linear trend, plus a kernel on each node."""

    nodes: Array  # (k, d)
    weights: Array  # (k, d)
    trend: Array  # (1 + d, d)

    @classmethod
    def through(cls, nodes: Array, gradients: Array) -> "Field":
        k, d = nodes.shape
        basis = np.c_[np.ones(k), nodes]
        system = np.block([[_matern(nodes, nodes) + 1e-8 * np.eye(k), basis], [basis.T, -1e-12 * np.eye(d + 1)]])
        try:
            solution = np.linalg.solve(system, np.r_[gradients, np.zeros((d + 1, d))])
        except np.linalg.LinAlgError:
            solution = np.full((k + d + 1, d), np.nan)
        if not np.isfinite(solution).all():  # any field keeps the move exact, so take a standard normal's
            solution = np.r_[np.zeros((k + 1, d)), np.eye(d)]
        return cls(nodes, solution[:k], solution[k:])

    def __call__(self, z: Array) -> Array:
        parts = np.array_split(z, max(1, len(z) // 128))  # each small enough to stay in the cache
        local = np.concatenate([_matern(part, self.nodes) @ self.weights for part in parts])
        return local + self.trend[0] + z @ self.trend[1:]
