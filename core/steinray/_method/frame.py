"""What the coordinator broadcasts in an iteration, and the kernel sums that every method and solver starts from."""

from dataclasses import dataclass

import numpy as np

from steinray._method.linalg import cholesky, dot, lower_inverse
from steinray._types import Array


@dataclass(frozen=True)
class Metric:
    """M = LLᵀ. Whitening takes a position x to Lᵀx, and a gradient g to L⁻¹g. None stands for the identity."""

    factor: Array | None = None
    inverse: Array | None = None

    @classmethod
    def of(cls, matrix: Array) -> "Metric":
        factor = cholesky(matrix)
        return cls(factor, lower_inverse(factor))

    def whiten(self, x: Array) -> Array:
        return x if self.factor is None else x @ self.factor

    def unwhiten(self, z: Array) -> Array:
        return z if self.inverse is None else z @ self.inverse

    def whiten_gradient(self, gradient: Array) -> Array:
        return gradient if self.inverse is None else gradient @ self.inverse.T

    def unwhiten_gradient(self, gradient: Array) -> Array:
        return gradient if self.factor is None else gradient @ self.factor.T


@dataclass(frozen=True)
class Frame:
    """The ensemble, centred and whitened, with its kernel kₛⱼ = exp(−(zₛ − zⱼ)ᵀ P (zₛ − zⱼ) / 2).

    y = Pz holds all that is needed of P. The gradient of kₛⱼ with respect to zⱼ is kₛⱼ (yₛ − yⱼ).
    """

    z: Array  # (n, d)
    y: Array
    gradient: Array
    metric: Metric  # without its factor, which workers do not need
    power: int = 1  # of k in the blocks: the paper has 2

    def kernel(self, rows: Array) -> Array:
        """(rows, n)."""
        half = dot(self.z, self.y) / 2
        exponent = self.z[rows] @ self.y.T - half - half[rows, None]
        exponent[np.arange(len(rows)), rows] = 0
        return np.exp(np.minimum(exponent, 0, out=exponent), out=exponent)

    def force(self, rows: Array, kernel: Array) -> Array:
        """Gₛ = Σⱼ kₛⱼ (−gⱼ + yₛ − yⱼ): the pull towards high density, and the repulsion."""
        return kernel.sum(1, keepdims=True) * self.y[rows] - kernel @ (self.y + self.gradient)
