"""Posteriors in the plane. Each has a standard normal prior, and one observation with noise 0.3."""

import numpy as np

from steinray._models.inverse import InverseProblem
from steinray._models.priors.joint import Gaussian
from steinray._types import Array


def _rosenbrock(x: Array) -> Array:
    return (1 - x[:, 0]) ** 2 + 100 * (x[:, 1] - x[:, 0] ** 2) ** 2


def _banana(x: Array) -> Array:
    return np.log(_rosenbrock(x))[:, None]


def _banana_jacobian(x: Array) -> Array:
    ridge = x[:, 1] - x[:, 0] ** 2
    gradient = np.column_stack([2 * (x[:, 0] - 1) - 400 * x[:, 0] * ridge, 200 * ridge])
    return (gradient / _rosenbrock(x)[:, None])[:, None, :]


def double_banana() -> InverseProblem:
    """Two curved ridges in the plane: the logarithm of Rosenbrock's function, observed once.

    F(x) = log((1 − x₁)² + 100 (x₂ − x₁²)²), with prior N(0, I), y = log 30 and noise 0.3.
    """
    prior = Gaussian(np.zeros(2), sd=1)
    return InverseProblem(_banana, [np.log(30)], prior, 0.3, jacobian=_banana_jacobian, vectorized=True)


def _cubic(x: Array) -> Array:
    return x[:, :1] ** 3 + x[:, 1:]


def _cubic_jacobian(x: Array) -> Array:
    return np.column_stack([3 * x[:, 0] ** 2, np.ones(len(x))])[:, None, :]


def nonlinear_regression() -> InverseProblem:
    """A ridge in the plane that follows a cubic.

    F(x) = x₁³ + x₂, with prior N(0, I), y = 1 and noise 0.3.
    """
    return InverseProblem(_cubic, [1], Gaussian(np.zeros(2), sd=1), 0.3, jacobian=_cubic_jacobian, vectorized=True)
