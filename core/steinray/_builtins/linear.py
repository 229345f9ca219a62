"""Gaussian posteriors in any dimension: one linear observation y = 1, with noise 0.3."""

from dataclasses import dataclass

import numpy as np

from steinray._builtins.arguments import whole
from steinray._models.inverse import InverseProblem
from steinray._models.priors.joint import Gaussian
from steinray._types import Array


@dataclass(frozen=True)
class _Functional:
    weights: Array

    def __call__(self, x: Array) -> Array:
        return (x * self.weights).sum(1, keepdims=True)

    def jacobian(self, x: Array) -> Array:
        return np.broadcast_to(self.weights, (len(x), 1, len(self.weights)))


def _problem(weights: Array, prior: Gaussian) -> InverseProblem:
    forward = _Functional(weights)
    return InverseProblem(forward, [1], prior, 0.3, jacobian=forward.jacobian, vectorized=True)


def linear_laplacian(*, dimension: int = 40) -> InverseProblem:
    """A smooth function on (0, 1), at `dimension` grid points, observed through its integral against sin(πs).

    With h = 1/(d + 1), the prior's precision is tridiag(−1, 2, −1)/h, and F(x) = h Σ sin(πih) xᵢ.
    """
    d = whole("dimension", dimension, 1, 1000)
    h = 1 / (d + 1)
    precision = (2 * np.eye(d) - np.eye(d, k=1) - np.eye(d, k=-1)) / h
    return _problem(h * np.sin(np.pi * h * np.arange(1, d + 1)), Gaussian(np.zeros(d), precision=precision))


def linear_identity(*, dimension: int = 40, seed: int = 0) -> InverseProblem:
    """Independent standard normals, observed through one weighted sum.

    F(x) = aᵀx, where a is `numpy.random.default_rng(seed).uniform(2, 10, dimension)`.
    """
    d = whole("dimension", dimension, 1, 10_000)
    weights = np.random.default_rng(whole("seed", seed, 0, 2**53)).uniform(2, 10, d)
    return _problem(weights, Gaussian(np.zeros(d), sd=1))
