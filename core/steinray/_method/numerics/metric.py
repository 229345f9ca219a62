"""Metrics: linear changes of coordinates under which a posterior is about a standard normal."""

from dataclasses import dataclass
from typing import Protocol

from steinray._method.numerics.linalg import cholesky, lower_inverse
from steinray._types import Array


class Metric(Protocol):
    """For M = LLᵀ, whitening takes a displacement v to Lᵀv, and a gradient g to L⁻¹g. Each is a row of an array.

    Code that uses only these four products works however M is stored.
    """

    def whiten(self, v: Array, /) -> Array: ...

    def unwhiten(self, z: Array, /) -> Array: ...

    def whiten_gradient(self, gradient: Array, /) -> Array: ...

    def unwhiten_gradient(self, gradient: Array, /) -> Array: ...


@dataclass(frozen=True)
class DenseMetric:
    """A metric that is given by L, the lower Cholesky factor of M, and by L⁻¹. None stands for the identity."""

    factor: Array | None = None
    inverse: Array | None = None

    @classmethod
    def of(cls, matrix: Array) -> "DenseMetric":
        factor = cholesky(matrix)
        return cls(factor, lower_inverse(factor))

    def whiten(self, v: Array) -> Array:
        return v if self.factor is None else v @ self.factor

    def unwhiten(self, z: Array) -> Array:
        return z if self.inverse is None else z @ self.inverse

    def whiten_gradient(self, gradient: Array) -> Array:
        return gradient if self.inverse is None else gradient @ self.inverse.T

    def unwhiten_gradient(self, gradient: Array) -> Array:
        return gradient if self.factor is None else gradient @ self.factor.T
