"""Small dense linear algebra that several stages use."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from steinray._types import Array

TINY = 1e-300  # a floor for a divisor that may be zero
SINGULAR = 1e-12  # an eigenvalue of a matrix with a unit diagonal, below which rounding decides its size and sign
_JITTERS = (0, *np.logspace(-14, 2, 9))  # on a unit diagonal: from rounding error, to more than any correlation
_LARGEST, _HUGE = 1e300, 1e100  # these stand in for infinity. The second can still be squared


def dot(a: Array, b: Array) -> Array:
    """Inner products along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def covariance(x: Array) -> Array:
    centred = x - x.mean(0)
    return centred.T @ centred / (len(x) - 1)


def as_rows(a: Array) -> Array:
    """The left factor of `squared_distances`, for points along the last axis."""
    return np.concatenate([a, dot(a, a)[..., None], np.ones((*a.shape[:-1], 1))], -1)


def as_columns(b: Array, scale: float = 1) -> Array:
    """Its right factor."""
    return scale * np.vstack([-2 * b.T, np.ones(len(b)), dot(b, b)])


def squared_distances(a: Array, b: Array, scale: float = 1) -> Array:
    """(len(a), len(b)), times `scale`, by one product. The points should be centred. A zero may round either way."""
    return as_rows(a) @ as_columns(b, scale)


def apart(z: Array, distance: float) -> Array:
    """Which rows lie at least that far from every earlier one."""
    return np.asarray(~np.tril(squared_distances(z, z) < distance**2, -1).any(1))


def cholesky(matrix: Array) -> Array:
    """The lower factor. A matrix that is only semidefinite gets the least jitter that works, in its own units."""
    matrix = np.nan_to_num(matrix, posinf=_LARGEST, neginf=-_LARGEST)
    size = np.sqrt(abs(np.diag(matrix)))
    size[size == 0] = 1
    unit = matrix / size / size[:, None]
    for jitter in _JITTERS:
        factor, failed = lapack.dpotrf(unit + jitter * np.eye(len(unit)), lower=True)
        if not failed:
            return np.ascontiguousarray(size[:, None] * factor)
    return np.diag(size)


def lower_inverse(factor: Array) -> Array:
    return np.ascontiguousarray(lapack.dtrtri(factor, lower=True)[0])


def spectral(matrix: Array, function: Callable[[Array], Array]) -> Array:
    """`function` applied to the eigenvalues of a symmetric matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T


@dataclass(frozen=True)
class ScaledEigen:
    """H = S V diag(e) Vᵀ S for a stack of matrices, with S = √|diag H|. It does not depend on the units."""

    size: Array  # (n, d)
    values: Array  # (n, d), rising
    vectors: Array  # (n, d, d)

    @classmethod
    def of(cls, matrices: Array) -> "ScaledEigen":
        size = np.sqrt(abs(np.einsum("nii->ni", matrices)))
        size[size == 0] = 1
        unit = np.nan_to_num(matrices / size[:, :, None] / size[:, None, :]).clip(-_HUGE, _HUGE)
        return cls(size, *np.linalg.eigh(unit))

    def project(self, gradient: Array) -> Array:
        """Vᵀ S⁻¹ g."""
        return ((gradient / self.size)[:, None, :] @ self.vectors)[:, 0]

    def expand(self, coefficients: Array) -> Array:
        """S⁻¹ V c."""
        return (self.vectors @ coefficients[:, :, None])[:, :, 0] / self.size

    def absolute(self) -> Array:
        """The matrices, with their eigenvalues made positive."""
        basis = self.vectors * self.size[:, :, None]
        return (basis * np.maximum(abs(self.values), SINGULAR)[:, None]) @ basis.swapaxes(1, 2)


def farthest_points(z: Array, count: int) -> Array:
    """Farthest-point sampling: rows of z, each as far as can be from the origin and from those before it."""
    gap, chosen = dot(z, z), np.empty(count, int)
    for i in range(count):
        chosen[i] = gap.argmax()
        offsets = z - z[chosen[i]]
        gap = np.minimum(gap, dot(offsets, offsets))
    return chosen


def outlying(states: Array, count: int) -> Array:
    """States that lie far from the centre and from each other, in units of their sds."""
    return states[farthest_points((states - states.mean(0)) / np.maximum(states.std(0), TINY), count)]


_OUTLIER = 6  # times the upper quartile of the lengths. That is 7 sds for a normal variable, and more for a vector


def inliers(vectors: Array) -> Array:
    """Which are not far longer than most. A gradient from beside a pole would spoil any fit to the others."""
    size = np.linalg.norm(vectors, axis=1)
    return ~(size > _OUTLIER * np.quantile(size, 0.75)) if len(size) else np.empty(0, bool)
