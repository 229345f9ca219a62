"""The mass matrix of Hamiltonian moves, estimated from positions and gradients together.

The estimate minimises the Fisher divergence between the whitened posterior and a standard normal, as nutpie's does.
For a normal posterior it is exact from any d + 1 points, where the covariance of the positions alone is very noisy.
"""

import numpy as np

from steinray._method.numerics.linalg import cholesky, covariance, inliers, lower_inverse, spectral
from steinray._models.base import Points
from steinray._records import record
from steinray._types import Array

# The eigenvalues of cov(x) cov(g) are at least 1 for a smooth density. Beside a wall, where the density drops to zero
# with no gradient to show it, they can be 0. This floor bounds how far such a direction is stretched.
_LEAST_EIGENVALUE = 0.1


def covariances(points: Points) -> tuple[Array, Array]:
    """The covariance of the positions, and that of the gradients, without their outliers."""
    positions = covariance(points.x)
    return positions, covariance(points.gradient[inliers(points.gradient @ cholesky(positions))])


def misfit(points: Points) -> float:
    """d plus half the Fisher divergence from a standard normal, under the best mass matrix."""
    root = cholesky(covariance(points.x))
    ratio = root.T @ covariance(points.gradient) @ root
    return float(np.sqrt(abs(np.linalg.eigvalsh(ratio))).sum()) if np.isfinite(ratio).all() else np.inf


@record("mass_matrix")
class MassMatrix:
    """A `Metric` with a centre: x = mean + factor z, where z is about standard normal."""

    mean: Array
    factor: Array  # lower triangular. The mass matrix is the inverse of factor factorᵀ
    inverse: Array  # of `factor`

    @classmethod
    def from_covariances(cls, mean: Array, positions: Array, gradients: Array) -> "MassMatrix":
        """Makes factor factorᵀ the geometric mean of cov(x) and the inverse of cov(g)."""
        root = cholesky(positions)
        ratio = np.nan_to_num(root.T @ gradients @ root)
        factor = root @ cholesky(spectral(ratio, lambda e: np.maximum(e, _LEAST_EIGENVALUE) ** -0.5))
        return cls(mean, factor, lower_inverse(factor))

    @classmethod
    def of(cls, points: Points) -> "MassMatrix":
        return cls.from_covariances(points.x.mean(0), *covariances(points))

    def standardise(self, x: Array) -> Array:
        """z, for the positions x."""
        return self.whiten(x - self.mean)

    def whiten(self, v: Array) -> Array:
        return v @ self.inverse.T

    def unwhiten(self, z: Array) -> Array:
        return z @ self.factor.T

    def whiten_gradient(self, gradient: Array) -> Array:
        return gradient @ self.factor

    def unwhiten_gradient(self, gradient: Array) -> Array:
        return gradient @ self.inverse
