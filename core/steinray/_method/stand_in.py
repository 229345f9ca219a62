"""A stand-in for the model, interpolated from the points at which it has been evaluated.

Where there is a simulator, its output is interpolated, which is far smoother than U. The prior and the noise stay
exact. Otherwise U itself is interpolated, about that of a normal law.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from steinray._method import radial
from steinray._method.linalg import cholesky, covariance, dot, lower_inverse, spread_out
from steinray._method.moves import Whitening
from steinray._models.base import Order, Points, Target
from steinray._types import Array

_MOST_NODES = 512  # and up to twice as many for U itself
_LENGTH = 3
# Whether the kernel is Gaussian, and the nugget. A Gaussian kernel predicts a smooth model far beyond its nodes, and a
# Matérn kernel bears kinks. The larger nuggets smooth over an adaptive solver's noise.
_CANDIDATES = ((True, 1e-12), (True, 1e-9), (False, 1e-11), (False, 1e-8), (False, 1e-5))


@dataclass(frozen=True)
class StandIn:
    inputs: Array  # the coordinates that are interpolated over
    mean: Array
    inverse: Array  # z = (x[inputs] − mean) inverseᵀ
    nodes: Array  # (k, inputs), as z
    weights: Array  # (k + 1 + inputs, outputs): of a kernel on each node, and of a linear trend
    logged: Array  # (outputs,): the logarithm is interpolated
    gaussian: bool  # otherwise the kernel is Matérn 5/2
    error: float  # in U, typically, at a node that is left out


@dataclass(frozen=True)
class Imitation:
    """A stand-in, with the prior and the noise of its model."""

    stand_in: StandIn
    target: Target

    def points(self, x: Array, order: Order) -> Points:
        own, k = self.stand_in, len(self.stand_in.nodes)
        z = (x[:, own.inputs] - own.mean) @ own.inverse.T
        kernel, fall, scale = radial.kernel(z, own.nodes, _LENGTH, gaussian=own.gaussian)
        y = kernel @ own.weights[:k] + own.weights[k] + z @ own.weights[k + 1 :]
        energy, by_y, by_z, gradient = _energy(self.target, x, z, y, own.logged)
        fall *= by_y @ own.weights[:k].T
        by_z = by_z + by_y @ own.weights[k + 1 :].T + scale * (fall @ own.nodes - (fall @ np.ones((k, 1))) * z)
        gradient[:, own.inputs] += by_z @ own.inverse
        smooth = np.isfinite(energy) & np.isfinite(gradient).all(1)
        gradient[~smooth] = 0
        return Points(x, x[:, :0], np.where(smooth, energy, np.inf), gradient, smooth, x[:, :0])


def _energy(target: Target, x: Array, z: Array, y: Array, logged: Array) -> tuple[Array, Array, Array, Array]:
    """U from the interpolated y, and its partial slopes in y, z and x."""
    if not target.description.outputs:
        return y[:, 0] + dot(z, z) / 2, np.ones_like(y), z, np.zeros_like(x)
    predicted = np.where(logged, np.exp(y), y)
    energy, by_predicted, by_x = target.misfit(x, predicted)
    return energy, np.where(logged, predicted, 1) * by_predicted, np.zeros_like(z), by_x


def choose_nodes(rng: np.random.Generator, seen: Points, chains: Points, whitening: Whitening) -> Points:
    """Distinct points near the posterior: half of them spread as widely as can be, and half at random.

    The chains come first among the latter, since one may be stuck where the last stand-in was wrong.
    """
    d, simulated = chains.x.shape[1], bool(chains.predicted.shape[1])
    # U climbs steeply away from the posterior, and interpolating that would spoil the fit where it matters.
    margin, most = (20 + d, _MOST_NODES) if simulated else (2 + d**0.5, min(256 * d, 2 * _MOST_NODES))
    near = np.flatnonzero(seen.energy < np.quantile(chains.energy, 0.9) + margin)
    known = Points.concatenate([chains, seen.take(rng.permutation(near))])
    known = known.take(np.sort(np.unique(known.x, axis=0, return_index=True)[1]))
    if len(known) <= most:
        return known
    far = spread_out(whitening.whiten(known.x), most // 2)
    return known.take(np.r_[far, np.setdiff1d(np.arange(len(known)), far)[: most // 2]])


def _solve(system: Array, values: Array) -> tuple[Array, Array]:
    """The solution for each of `values`, and the inverse's diagonal, which gives the errors at nodes left out."""
    factors, pivots, _ = lapack.dgetrf(system)
    solutions = np.array([lapack.dgetrs(factors, pivots, each)[0] for each in values])
    return solutions, np.diag(lapack.dgetri(factors, pivots, lwork=64 * len(system), overwrite_lu=True)[0])


def fit(target: Target, nodes: Points, chains: Array, whitening: Whitening) -> StandIn:
    """The candidate with the least error."""
    description = target.description
    inputs, mean, inverse = np.arange(description.dimension), whitening.mean, whitening.inverse
    if description.outputs and description.inputs is not None:
        inputs = description.inputs
        mean, inverse = chains[:, inputs].mean(0), lower_inverse(cholesky(covariance(chains[:, inputs])))
    z, (k, d) = (nodes.x[:, inputs] - mean) @ inverse.T, (len(nodes), len(inputs))
    plain = nodes.predicted if description.outputs else (nodes.energy - dot(z, z) / 2)[:, None]
    positive = (plain > 0).all(0) & bool(description.outputs)
    both = np.stack([plain, np.log(np.where(positive, plain, 1))])
    kernels = {gaussian: radial.kernel(z, z, _LENGTH, gaussian=gaussian)[0] for gaussian in (True, False)}
    values, fits = np.concatenate([both, np.zeros((2, d + 1, both.shape[2]))], 1), []
    for gaussian, nugget in _CANDIDATES:
        weights, diagonal = _solve(radial.system(z, kernels[gaussian], nugget), values)
        misses = weights[:, :k] / diagonal[:k, None]
        logged = positive & (abs(misses[1] * plain).mean(0) < abs(misses[0]).mean(0))
        left_out = np.where(logged, both[1] - misses[1], both[0] - misses[0])
        error = np.nan_to_num(abs(_energy(target, nodes.x, z, left_out, logged)[0] - nodes.energy), nan=np.inf)
        chosen, typical = np.where(logged, weights[1], weights[0]), float(np.minimum(error, 2).mean())
        fits.append(StandIn(inputs, mean, inverse, z, chosen, logged, gaussian, typical))
    return min(fits, key=lambda each: each.error)
