"""The kernel geometry: what the coordinator broadcasts in an iteration, and the sums that every solver starts from."""

from dataclasses import dataclass

import numpy as np

from steinray._method.numerics.linalg import dot
from steinray._method.numerics.metric import DenseMetric
from steinray._types import Array


@dataclass(frozen=True)
class Geometry:
    """The ensemble, centred and whitened, with its kernel kₛⱼ = exp(−(zₛ − zⱼ)ᵀ P (zₛ − zⱼ) / 2).

    y = Pz holds all that is needed of P. The gradient of kₛⱼ with respect to zⱼ is kₛⱼ (yₛ − yⱼ).
    """

    z: Array  # (n, d)
    y: Array
    gradient: Array
    metric: DenseMetric  # without its factor, which workers do not need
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
