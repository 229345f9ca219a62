"""Radial basis function interpolation: a linear trend, plus a kernel on each node (Wendland, 2005)."""

import numpy as np

from steinray._method.numerics.linalg import SINGULAR, squared_distances
from steinray._types import Array


def kernel(
    z: Array, nodes: Array, length: float | None = None, *, gaussian: bool = False
) -> tuple[Array, Array, float]:
    """The kernel (n, k), and f and c such that its gradient in z is c f (node − z).

    It is Matérn 5/2 unless `gaussian`, and its length is `length` × √d, or else 1. Most of the time spent on an
    emulator goes here, so it works in place, and a Gaussian's f is the kernel itself.
    """
    unit = 1 if length is None else 1 / (length**2 * z.shape[1])
    values = squared_distances(z, nodes, -unit / 2 if gaussian else unit)
    if gaussian:
        np.exp(values, out=values)
        return values, values, unit
    fall = np.sqrt(np.abs(values, out=values))
    decay = np.negative(fall)
    np.exp(decay, out=decay)
    fall += 1
    fall *= decay
    values *= decay
    values *= 1 / 3
    values += fall
    return values, fall, unit / 3


def system(nodes: Array, among_nodes: Array, nugget: float) -> Array:
    """The matrix that takes the k + 1 + d weights to the k values at the nodes, and then 1 + d zeros."""
    (k, d), basis = nodes.shape, np.c_[np.ones(len(nodes)), nodes]
    return np.block([[among_nodes + nugget * np.eye(k), basis], [basis.T, -SINGULAR * np.eye(d + 1)]])
