"""Gaussian process regression with a polynomial trend, or universal kriging (Rasmussen and Williams, 2006, chapter 5).

All the outputs share one kernel, of the squared distance Δᵀ M Δ between two inputs. M is a multiple of the inputs'
inverse covariance, plus a weight on each input alone. So the kernel can vary quickly in the one parameter that a model
depends on sharply, and hardly at all in those that it depends on almost linearly, which saves most of the nodes.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from steinray._method.numerics import rbf
from steinray._method.numerics.linalg import SINGULAR, TINY, cholesky
from steinray._records import record
from steinray._types import Array


@record("kernel_shape")
class Shape:
    """The hyperparameters, as logarithms."""

    weights: Array  # (k + 1,): in M, of each input alone, in units of its sd; and last, of the whitened distance
    nugget: float  # the variance of every node's noise, relative to the kernel's
    discount: float  # a further variance, times each node's `remoteness`
    gaussian: bool  # otherwise the kernel is Matérn 5/2

    @classmethod
    def isotropic(cls, k: int, length: float, nugget: float, discount: float, *, gaussian: bool) -> "Shape":
        """`length` is in typical distances from the mean."""
        weight = -np.log(length**2 * k)
        return cls(np.r_[np.full(k, weight - _UNUSED), weight], np.log(nugget), np.log(discount), gaussian)

    def features(self, axes: Array) -> Array:
        """L with LLᵀ = M, for whitened inputs z. Row j of `axes` (k, k) takes z to input j, in its own sds."""
        weights = np.exp(self.weights)
        return cholesky((axes.T * weights[:-1]) @ axes + weights[-1] * np.eye(len(axes)))


_UNUSED = 12  # a weight this far below another's logarithm has no effect


def trend(z: Array, quadratic: bool) -> Array:
    """1, z, and if `quadratic`, each product zᵢzⱼ with i ≤ j."""
    i, j = np.triu_indices(z.shape[1] * quadratic)
    return np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]])


def trend_gradient(z: Array, coefficients: Array) -> Array:
    """The gradient in z of each row's own trend, from its `coefficients` (n, terms)."""
    n, k = z.shape
    if coefficients.shape[1] == 1 + k:
        return coefficients[:, 1:]
    upper = np.zeros((n, k, k))
    upper[:, *np.triu_indices(k)] = coefficients[:, 1 + k :]
    return coefficients[:, 1 : 1 + k] + ((upper + upper.swapaxes(1, 2)) @ z[:, :, None])[:, :, 0]


@dataclass(frozen=True)
class Nodes:
    z: Array  # (n, k), whitened
    axes: Array  # as in `Shape.features`
    remoteness: Array  # (n,): 0 where accuracy matters, and large where a node should only guide the fit
    quadratic: bool

    def take(self, rows: Array) -> "Nodes":
        return replace(self, z=self.z[rows], remoteness=self.remoteness[rows])

    @cached_property
    def trend(self) -> Array:
        return trend(self.z, self.quadratic)


def _inverse(matrix: Array) -> tuple[Array, float]:
    """Of a positive definite matrix, with the logarithm of its determinant."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        factor = cholesky(matrix)
    lower = lapack.dpotri(factor, lower=True)[0]
    return lower + np.tril(lower, -1).T, 2 * float(np.log(np.diag(factor)).sum())


_REFINEMENTS = 2  # solves. With a small nugget the first leaves a rounding error that no leave-one-out error shows


class System:
    """The kriging equations for some nodes and a shape, solved for any values."""

    def __init__(self, nodes: Nodes, shape: Shape) -> None:
        self.nodes, self.shape, self.features = nodes, shape, shape.features(nodes.axes)
        t = nodes.z @ self.features
        kernel, self._fall, self._scale = rbf.kernel(t, t, gaussian=shape.gaussian)
        self._noise = np.exp(shape.nugget), np.exp(shape.discount) * nodes.remoteness
        self._covariance = kernel + np.diag(self._noise[0] + self._noise[1])
        inverse, log_determinant = _inverse(self._covariance)
        weighted = inverse @ nodes.trend
        gram = nodes.trend.T @ weighted
        gram_inverse, gram_log_determinant = _inverse(gram + SINGULAR * np.diag(np.diag(gram)))
        self._to_trend = gram_inverse @ weighted.T
        self._to_kernel = inverse - weighted @ self._to_trend
        self._log_determinant = log_determinant + gram_log_determinant

    def weights(self, values: Array) -> Array:
        """(n + terms, outputs): of a kernel on each node, and then of the trend."""
        # The trend is taken out first, since it can be so much larger than the rest that rounding would swamp that.
        on_trend = np.linalg.lstsq(self.nodes.trend, values, rcond=None)[0]
        on_nodes = np.zeros_like(values)
        for _ in range(_REFINEMENTS):
            rest = values - self.nodes.trend @ on_trend - self._covariance @ on_nodes
            on_nodes, on_trend = on_nodes + self._to_kernel @ rest, on_trend + self._to_trend @ rest
        return np.r_[on_nodes, on_trend]

    def left_out_errors(self, weights: Array) -> Array:
        """By how much each node's values would be missed, had it been left out (Dubrule, 1983)."""
        return weights[: len(self._to_kernel)] / np.maximum(np.diag(self._to_kernel), TINY)[:, None]

    def cost(self, values: Array) -> tuple[float, Array]:
        """−log of the restricted likelihood, at the best amplitude; and its gradient in the hyperparameters."""
        z, (n, terms) = self.nodes.z, self.nodes.trend.shape
        alpha = self._to_kernel @ values
        misfit = max(float(np.vdot(values, alpha)), TINY)
        by_kernel = (self._to_kernel - (n - terms) / misfit * alpha @ alpha.T) / 2
        by_noise = np.diag(by_kernel).copy()
        by_square = by_kernel * self._fall
        by_metric = -self._scale * ((z.T * by_square.sum(1)) @ z - z.T @ by_square @ z)
        by_weights = np.r_[np.einsum("ij,jk,ik->i", self.nodes.axes, by_metric, self.nodes.axes), np.trace(by_metric)]
        gradient = np.r_[
            by_weights * np.exp(self.shape.weights), by_noise.sum() * self._noise[0], by_noise @ self._noise[1]
        ]
        return ((n - terms) * np.log(misfit) + self._log_determinant) / 2, gradient


_WEIGHT_BOUNDS = (-16, 2)  # lengths from 3,000 sds, which is linear, to a third of a sd, which no design could resolve
_NOISE_BOUNDS = (np.log(1e-11), np.log(10))  # the lower is as much as float64 can solve for
_PULL = 0.02  # towards the starting shape, per unit of a logarithm squared. It only settles what the nodes leave open


def optimised(nodes: Nodes, values: Array, start: Shape, evaluations: int) -> Shape:
    """The shape of the greatest restricted likelihood, as far as that many evaluations of it can find."""
    rest = values - nodes.trend @ np.linalg.lstsq(nodes.trend, values, rcond=None)[0]
    bounds = np.array([*[_WEIGHT_BOUNDS] * len(start.weights), _NOISE_BOUNDS, _NOISE_BOUNDS])
    first = np.r_[start.weights, start.nugget, start.discount].clip(*bounds.T)

    def shape_of(vector: Array) -> Shape:
        return Shape(vector[:-2], float(vector[-2]), float(vector[-1]), start.gaussian)

    def objective(vector: Array) -> tuple[float, Array]:
        cost, gradient = System(nodes, shape_of(vector)).cost(rest)
        total = cost + _PULL * ((vector - first) ** 2).sum(), gradient + 2 * _PULL * (vector - first)
        return total[0] / len(rest), np.nan_to_num(total[1]) / len(rest)

    options = {"maxfun": evaluations, "maxls": 4, "ftol": 1e-4, "gtol": 1e-3}  # rounding leaves no more digits
    return shape_of(minimize(objective, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x)
