"""Radial basis function interpolation: a linear trend, plus a kernel on each node (Wendland, 2005)."""

import numpy as np

from steinray._method.numerics.linalg import SINGULAR, squared_distances
from steinray._types import Array


def square_scale(*, gaussian: bool) -> float:
    """What `of_squares` wants a squared distance multiplied by."""
    return -1 / 2 if gaussian else 1


def fall_scale(*, gaussian: bool) -> float:
    """The c of `kernel`, at length 1."""
    return 1 if gaussian else 1 / 3


def of_squares(values: Array, *, gaussian: bool) -> tuple[Array, Array]:
    """The kernel and its f, from scaled squared distances.

    Most of the time spent on an emulator goes here, so it works in place, and a Gaussian's f is the kernel itself.
    """
    if gaussian:
        np.exp(values, out=values)
        return values, values
    fall = np.sqrt(np.abs(values, out=values))
    decay = np.negative(fall)
    np.exp(decay, out=decay)
    fall += 1
    fall *= decay
    values *= decay
    values *= 1 / 3
    values += fall
    return values, fall


def kernel(
    z: Array, nodes: Array, length: float | None = None, *, gaussian: bool = False
) -> tuple[Array, Array, float]:
    """The kernel (n, k), and f and c such that its gradient in z is c f (node − z).

    It is Matérn 5/2 unless `gaussian`, and its length is `length` × √d, or else 1.
    """
    unit = 1 if length is None else 1 / (length**2 * z.shape[1])
    squares = squared_distances(z, nodes, unit * square_scale(gaussian=gaussian))
    return *of_squares(squares, gaussian=gaussian), unit * fall_scale(gaussian=gaussian)


def system(nodes: Array, among_nodes: Array, nugget: float) -> Array:
    """The matrix that takes the k + 1 + d weights to the k values at the nodes, and then 1 + d zeros."""
    (k, d), basis = nodes.shape, np.c_[np.ones(len(nodes)), nodes]
    return np.block([[among_nodes + nugget * np.eye(k), basis], [basis.T, -SINGULAR * np.eye(d + 1)]])
