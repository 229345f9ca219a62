"""A surrogate of the simulator within the subspace, learnt from adjoint products. It only ever proposes moves.

One adjoint product gives the whole gradient of one combination of the outputs. The outputs are turned so that a few
combinations hold most of the nonlinearity, and those get most of the products. Each combination is then a linear trend
and a Gaussian process with a squared-exponential kernel, fitted to its gradients:

    y(u) = Σᵢ αᵢ·(u − uᵢ) exp(−‖u − uᵢ‖² / 2)

Its system has a row for every entry of every gradient, but a product with it takes only two matrix products, so it is
solved iteratively. Conjugate residuals serve, since unlike conjugate gradients they fit better at every iteration.
"""

import zlib
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from steinray._method.numerics.linalg import dot, squared_distances
from steinray._method.subspace.informed import Subspace
from steinray._method.subspace.rounds import Solver
from steinray._models.base import Points
from steinray._models.tangent import Tangent
from steinray._records import record
from steinray._types import Array

_PRODUCTS = 4  # for each proposal that is learnt from. More would crowd the gradients onto too few points
_LINEAR = 1e-3  # a variance about the linear trend, in units of the noise's, that is not worth a product
_MOST_NODES = 800  # of one combination. A fit takes their number squared, so the oldest give way
_LENGTH = 2.0  # of the kernel, in root-mean-square distances from the centre
_NUGGET = 3e-3  # of a gradient's prior variance. The directions outside the subspace act on it as noise
_ITERATIONS = 80  # of a fit. The nodes are then met far better than the points between them
_LEAST_ACTIVE = 1e-8  # of the most active direction's share in the variation of the gradients


@record("gradient_samples")
class GradientSamples:
    """Gradients of combinations of the outputs, within the subspace. Each combination is in units of the noise."""

    combinations: Array  # (m, m), the most nonlinear first
    shares: Array  # (m,): the chance that each is learnt from at a point
    owners: Array  # (samples,): whose gradient each is
    coordinates: Array  # (samples, k)
    gradients: Array  # (samples, k)

    @classmethod
    def of(cls, subspace: Subspace) -> "GradientSamples":
        """From the whole Jacobians that gave the subspace."""
        (s, m, k), weights = subspace.roots.shape, subspace.weights
        jacobians = weights.mean(0) @ np.linalg.pinv(weights) @ subspace.roots
        varying = ((jacobians - jacobians.mean(0)) * subspace.sd).swapaxes(0, 1).reshape(m, -1)
        variances, turn = np.linalg.eigh(varying @ varying.T / s / 2)  # a quadratic's is half that of its gradient
        turn, owners = turn.T[::-1], np.tile(np.arange(m), s)
        coordinates, gradients = subspace.coordinates.repeat(m, 0), (turn @ jacobians).reshape(-1, k)
        return cls(turn @ weights.mean(0), _shares(variances[::-1]), owners, coordinates, gradients)


def _shares(variances: Array) -> Array:
    """A combination's squared error falls about as its variance over its samples, so it is sampled as its sd."""
    sd, shares = np.sqrt(np.where(variances > _LINEAR, variances, 0)), np.zeros(len(variances))
    left = float(min(_PRODUCTS, (sd > 0).sum()))
    for j in np.flatnonzero(sd):
        shares[j] = min(1.0, left * sd[j] / sd[j:].sum())
        left -= shares[j]
    return shares


def _sampled(combinations: Array, shares: Array, tangent: Tangent) -> tuple[None, tuple[Array, ...]]:
    """Systematic sampling. Its offset comes from the point, so that it does not matter which worker has that."""
    ends = np.cumsum(shares)
    marks = zlib.crc32(tangent.z.tobytes()) / 2**32 + np.arange(round(ends[-1]))
    owners = np.searchsorted(ends, marks).clip(max=len(ends) - 1)
    return None, (owners, tangent.transposed(combinations[owners]))


def _within(basis: Array, owners: Array, gradients: Array) -> tuple[Array, Array]:
    return owners, gradients @ basis.T


def learning_from(solver: Solver, basis: Array, samples: GradientSamples, x: Array) -> tuple[Points, GradientSamples]:
    """U at each row of x, and the samples with a few more gradients from each. It takes one round."""
    if not (count := round(samples.shares.sum())):
        return solver.values(x), samples
    points, kept = solver.at(x, partial(_sampled, samples.combinations, samples.shares), count)
    if len(rows := np.flatnonzero(points.smooth)):
        owners, gradients = map(np.concatenate, zip(*solver.read(kept, rows, _within, basis), strict=True))
        samples = replace(
            samples,
            owners=np.r_[samples.owners, owners],
            coordinates=np.r_[samples.coordinates, (x[rows] @ basis.T).repeat(count, 0)],
            gradients=np.r_[samples.gradients, gradients],
        )
    return points, samples


@record("surrogate")
class Surrogate:
    """The prediction (m,) as a function of the coordinates a (k,) in the subspace, with u = (a − centre) `scaling`."""

    centre: Array
    offset: Array  # (m,)
    slopes: Array  # (m, k), of the linear trend
    mixing: Array  # (q, m): from the q nonlinear combinations to the prediction
    scaling: Array  # (k, k)
    nodes: Array  # (samples, k): each uᵢ, combination by combination. This and the next are float32
    weights: Array  # each αᵢ
    counts: Array  # (q,): the nodes of each combination

    @cached_property
    def _constants(self) -> tuple[Array, Array]:
        return dot(self.nodes, self.nodes) / 2, dot(self.weights, self.nodes)

    def _terms(self, a: Array) -> tuple[Array, Array, Array]:
        u = ((a - self.centre) @ self.scaling).astype(np.float32)
        kernel = np.exp(u @ self.nodes.T - dot(u, u)[:, None] / 2 - self._constants[0])
        return u, kernel, u @ self.weights.T - self._constants[1]

    def at(self, a: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        """The predictions (n, m), and what `pull_back` and `jacobian` need."""
        linear, terms = self.offset + (a - self.centre) @ self.slopes.T, self._terms(a)
        if not len(self.counts):
            return linear, terms
        return linear + np.add.reduceat(terms[1] * terms[2], self.counts.cumsum() - self.counts, 1) @ self.mixing, terms

    def pull_back(self, terms: tuple[Array, Array, Array], by_prediction: Array) -> Array:
        """A gradient (n, m) in the prediction, as one in a."""
        u, kernel, along = terms
        kernel = kernel * (by_prediction @ self.mixing.T).astype(np.float32).repeat(self.counts, 1)
        bent = kernel * along
        by_u = kernel @ self.weights + bent @ self.nodes - bent.sum(1, keepdims=True) * u
        return by_prediction @ self.slopes + by_u @ self.scaling.T

    def jacobian(self, terms: tuple[Array, Array, Array], columns: slice) -> Array:
        """Of the predictions, by some of the coordinates: (n, m, ·)."""
        (u, kernel, along), back = terms, self.scaling[columns].T.astype(np.float32)
        u, weights, nodes, bent = u @ back, self.weights @ back, self.nodes @ back, kernel * along
        each = np.empty((len(u), len(self.counts), back.shape[1]))
        for j, own in enumerate(map(slice, self.counts.cumsum() - self.counts, self.counts.cumsum())):
            each[:, j] = kernel[:, own] @ weights[own] + bent[:, own] @ nodes[own] - bent[:, own].sum(1)[:, None] * u
        return self.slopes[:, columns] + self.mixing.T @ each


def _interpolate(u: Array, gradients: Array) -> Array:
    """The α whose y has these gradients at the nodes u. The kernel's own matrix preconditions the system."""
    kernel = np.exp(squared_distances(u, u, -0.5))
    inverse = cho_solve(cho_factor(kernel + _NUGGET * np.eye(len(u))), np.eye(len(u)))

    def times(alpha: Array) -> Array:
        bent = kernel * (u @ alpha.T - dot(alpha, u))
        return kernel @ alpha + bent @ u - bent.sum(1, keepdims=True) * u + _NUGGET * alpha

    alpha, residual = np.zeros_like(u), inverse @ gradients
    search, image = residual, times(residual)
    square = np.vdot(residual, image)
    for _ in range(_ITERATIONS):
        if not square > 0:
            break
        conditioned = inverse @ image
        step = square / np.vdot(image, conditioned)
        alpha, residual = alpha + step * search, residual - step * conditioned
        latest = np.vdot(residual, product := times(residual))
        search, image, square = residual + latest / square * search, product + latest / square * image, latest
    return alpha


def _scaling(samples: GradientSamples, varying: Array, sd: Array, centred: Array) -> Array:
    """A direction's length scale goes as the inverse root of how much the gradients vary along it.

    That is right for a quadratic whose coefficients are products of one number for each direction.
    """
    weighed = varying * sd / np.sqrt(np.bincount(samples.owners)[samples.owners])[:, None]
    activity, axes = np.linalg.eigh(weighed.T @ weighed)
    scaling = axes * np.maximum(activity / activity[-1], _LEAST_ACTIVE) ** 0.25 / sd[:, None]
    return scaling / np.sqrt(((centred @ scaling) ** 2).sum(1).mean()) / _LENGTH


def _fitted(u: Array, gradients: Array) -> tuple[Array, None]:
    return _interpolate(u, gradients).astype(np.float32), None


def fit(solver: Solver, subspace: Subspace, samples: GradientSamples, points: Points) -> Surrogate:
    """Gradients leave the offset open. It is set so that the mean error at `points` is zero."""
    a, (m, k) = points.x @ subspace.basis.T, subspace.roots.shape[1:]
    rows = [np.flatnonzero(samples.owners == j)[-_MOST_NODES:] for j in range(m)]
    slopes, back = np.array([samples.gradients[own].mean(0) for own in rows]), np.linalg.pinv(samples.combinations).T
    centre, rows, none = a.mean(0), rows[: int((samples.shares > 0).sum())], np.empty((0, k), np.float32)
    surrogate = Surrogate(centre, np.zeros(m), back.T @ slopes, back[:0], np.eye(k), none, none, np.zeros(0, int))
    if rows:
        varying, centred = samples.gradients - slopes[samples.owners], samples.coordinates - centre
        scaling = _scaling(samples, varying, subspace.sd, centred)
        u, by_u = centred @ scaling, np.linalg.solve(scaling, varying.T).T
        weights = np.concatenate([each for each, _ in solver.evaluator.map(_fitted, [(u[i], by_u[i]) for i in rows])])
        nodes, counts = u[np.concatenate(rows)].astype(np.float32), np.array([len(own) for own in rows])
        surrogate = replace(surrogate, mixing=back[: len(rows)], scaling=scaling, nodes=nodes, counts=counts)
        surrogate = replace(surrogate, weights=weights)
    return replace(surrogate, offset=(points.predicted - surrogate.at(a)[0]).mean(0))
