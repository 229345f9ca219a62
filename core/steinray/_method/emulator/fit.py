"""An emulator of the model: a radial basis function interpolant through the points at which it has been evaluated.

Where there is a simulator, its output is interpolated, which is far smoother than U. The prior and the noise stay
exact. Otherwise U itself is interpolated, less the U of a standard normal in whitened coordinates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from steinray._method.numerics import rbf
from steinray._method.numerics.linalg import cholesky, covariance, dot, farthest_points, lower_inverse
from steinray._method.numerics.mass_matrix import MassMatrix
from steinray._models.base import Description, Order, Points, Target
from steinray._records import record
from steinray._types import Array

_LENGTH = 3  # of the kernel, in typical distances from the mean. A model changes slowly on the posterior's own scale


@record("emulator")
class Emulator:
    inputs: Array  # the coordinates that are interpolated over
    mean: Array
    inverse: Array  # z = (x[inputs] − mean) inverseᵀ
    nodes: Array  # (k, inputs), as z
    weights: Array  # (k + 1 + inputs, outputs): of a kernel on each node, and of a linear trend
    logged: Array  # (outputs,): the logarithm is interpolated
    gaussian: bool  # otherwise the kernel is Matérn 5/2
    error: float  # the mean leave-one-out error in U


@dataclass(frozen=True)
class EmulatedDensity:
    """An emulator, with the prior and the noise of its model, as a `Density`. It always gives the gradient."""

    emulator: Emulator
    target: Target

    @property
    def description(self) -> Description:
        return self.target.description

    def apply(self, jobs: Sequence[Callable[[Target], Any]]) -> list[Any]:
        return [job(self.target) for job in jobs]

    def points(self, x: Array, order: Order) -> Points:
        own, k = self.emulator, len(self.emulator.nodes)
        z = (x[:, own.inputs] - own.mean) @ own.inverse.T
        kernel, fall, scale = rbf.kernel(z, own.nodes, _LENGTH, gaussian=own.gaussian)
        y = kernel @ own.weights[:k] + own.weights[k] + z @ own.weights[k + 1 :]
        energy, by_y, by_z, gradient = _energy(self.target, x, z, y, own.logged)
        fall *= by_y @ own.weights[:k].T
        by_z = by_z + by_y @ own.weights[k + 1 :].T + scale * (fall @ own.nodes - (fall @ np.ones((k, 1))) * z)
        gradient[:, own.inputs] += by_z @ own.inverse
        smooth = np.isfinite(energy) & np.isfinite(gradient).all(1)
        gradient[~smooth] = 0
        return Points(x, x[:, :0], np.where(smooth, energy, np.inf), gradient, smooth, x[:, :0])


def _energy(target: Target, x: Array, z: Array, y: Array, logged: Array) -> tuple[Array, Array, Array, Array]:
    """U from the interpolated y, and its partial gradients in y, z and x."""
    if not target.description.outputs:
        return y[:, 0] + dot(z, z) / 2, np.ones_like(y), z, np.zeros_like(x)
    predicted = np.where(logged, np.exp(y), y)
    energy, by_predicted, by_x = target.misfit(x, predicted)
    return energy, np.where(logged, predicted, 1) * by_predicted, np.zeros_like(z), by_x


_MOST_NODES = 512  # a fit takes the cube of this in time. U itself, being rougher than outputs, may have twice as many
_NODES_PER_DIMENSION = 256  # for U itself. More would only make the system singular
# A node's U may exceed this quantile of the chains' by a margin. Outputs stay smooth far from the posterior, so theirs
# is wide. U itself climbs steeply there, which would spoil the fit where it matters, so its margin is about two sds.
_HIGH_QUANTILE, _OUTPUT_MARGIN, _ENERGY_MARGIN = 0.9, 20, 2


def choose_nodes(rng: np.random.Generator, evaluated: Points, chains: Points, mass_matrix: MassMatrix) -> Points:
    """Distinct points near the posterior: half of them spread as widely as can be, and half at random.

    The chains come first among the latter, since one may be stuck where the last emulator was wrong.
    """
    d = chains.x.shape[1]
    if chains.predicted.shape[1]:
        margin, most = float(_OUTPUT_MARGIN + d), _MOST_NODES
    else:
        margin, most = _ENERGY_MARGIN + d**0.5, min(_NODES_PER_DIMENSION * d, 2 * _MOST_NODES)
    near = np.flatnonzero(evaluated.energy < np.quantile(chains.energy, _HIGH_QUANTILE) + margin)
    known = Points.concatenate([chains, evaluated.take(rng.permutation(near))])
    known = known.take(np.sort(np.unique(known.x, axis=0, return_index=True)[1]))
    if len(known) <= most:
        return known
    far = farthest_points(mass_matrix.standardise(known.x), most // 2)
    return known.take(np.r_[far, np.setdiff1d(np.arange(len(known)), far)[: most // 2]])


_LAPACK_BLOCK = 64  # the workspace, in columns, that lets LAPACK invert by blocks


def _solve(system: Array, values: Array) -> tuple[Array, Array]:
    """The solution for each of `values`, and the diagonal of the inverse.

    A weight divided by its entry of that diagonal is the error at that node, had it been left out (Rippa, 1999).
    """
    factors, pivots, _ = lapack.dgetrf(system)
    solutions = np.array([lapack.dgetrs(factors, pivots, each)[0] for each in values])
    return solutions, np.diag(lapack.dgetri(factors, pivots, lwork=_LAPACK_BLOCK * len(system), overwrite_lu=True)[0])


# Whether the kernel is Gaussian, and the nugget. A Gaussian kernel predicts a smooth model far beyond its nodes, and a
# Matérn kernel bears kinks. The larger nuggets smooth over an adaptive solver's noise.
_CANDIDATES = ((True, 1e-12), (True, 1e-9), (False, 1e-11), (False, 1e-8), (False, 1e-5))
_WORST_ERROR = 2  # in U. A move is rejected about as surely there as at any larger error, so none counts for more


def fit(target: Target, nodes: Points, chains: Array, mass_matrix: MassMatrix) -> Emulator:
    """The candidate with the least leave-one-out error. Each positive output is tried as its logarithm too."""
    description = target.description
    inputs, mean, inverse = np.arange(description.dimension), mass_matrix.mean, mass_matrix.inverse
    if description.outputs and description.inputs is not None:
        inputs = description.inputs
        mean, inverse = chains[:, inputs].mean(0), lower_inverse(cholesky(covariance(chains[:, inputs])))
    z, (k, d) = (nodes.x[:, inputs] - mean) @ inverse.T, (len(nodes), len(inputs))
    plain = nodes.predicted if description.outputs else (nodes.energy - dot(z, z) / 2)[:, None]
    positive = (plain > 0).all(0) & bool(description.outputs)
    both = np.stack([plain, np.log(np.where(positive, plain, 1))])
    kernels = {gaussian: rbf.kernel(z, z, _LENGTH, gaussian=gaussian)[0] for gaussian in (True, False)}
    values, fits = np.concatenate([both, np.zeros((2, d + 1, both.shape[2]))], 1), []
    for gaussian, nugget in _CANDIDATES:
        weights, diagonal = _solve(rbf.system(z, kernels[gaussian], nugget), values)
        misses = weights[:, :k] / diagonal[:k, None]
        logged = positive & (abs(misses[1] * plain).mean(0) < abs(misses[0]).mean(0))
        left_out = np.where(logged, both[1] - misses[1], both[0] - misses[0])
        error = np.nan_to_num(abs(_energy(target, nodes.x, z, left_out, logged)[0] - nodes.energy), nan=np.inf)
        chosen, typical = np.where(logged, weights[1], weights[0]), float(np.minimum(error, _WORST_ERROR).mean())
        fits.append(Emulator(inputs, mean, inverse, z, chosen, logged, gaussian, typical))
    return min(fits, key=lambda each: each.error)
