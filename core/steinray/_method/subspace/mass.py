"""The mass matrix in the subspace: the mean curvature, corrected in the few directions where the draws say otherwise.

Where a stiff direction turns from particle to particle, the mean curvature is stiff in every direction that it visits,
and the posterior is far wider there than that says.
"""

import numpy as np

from steinray._method.numerics.linalg import covariance
from steinray._method.numerics.mass_matrix import MassMatrix
from steinray._method.subspace.informed import Subspace
from steinray._types import Array

_RIDGE = 0.1  # added to both whitened covariances, so that a direction which the draws have not seen is left alone
_NOTABLE = 1.2  # times the variance. A smaller correction is mostly noise
_WILD = 25  # times the median: a squared gradient that would swamp the covariance of the others


def _scaled(mean: Array, sd: Array, axes: Array, variances: Array) -> MassMatrix:
    factor = sd[:, None] * axes * np.sqrt(variances)
    return MassMatrix(mean, factor, (axes / np.sqrt(variances)).T / sd)


def by_curvature(subspace: Subspace, coordinates: Array, gradients: Array) -> MassMatrix:
    """The centre is a Newton step from the particles' mean, which is exact for a normal posterior."""
    sd = subspace.sd
    return _scaled(coordinates.mean(0) - sd**2 * gradients.mean(0), sd, np.eye(len(sd)), np.ones(len(sd)))


def by_draws(subspace: Subspace, coordinates: Array, gradients: Array) -> MassMatrix:
    """From draws (N, k) and their gradients.

    The axes are those of the Fisher estimate F, which has no sampling noise where the posterior is normal. Where it is
    curved, the true variance lies between F and F², and the draws' own says where.
    """
    sd, k = subspace.sd, len(subspace.sd)
    x, g = coordinates / sd, gradients * sd
    tame = (g * g).sum(1) <= _WILD * np.median((g * g).sum(1))
    x, g = x[tame], g[tame]
    fisher = MassMatrix.from_covariances(
        x.mean(0), *(np.atleast_2d(covariance(v)) + _RIDGE * np.eye(k) for v in (x, g))
    )
    estimate, axes = np.linalg.eigh(fisher.factor @ fisher.factor.T)
    variances = (x @ axes).var(0).clip(*np.sort([estimate, estimate**2], 0))
    variances = np.where(abs(np.log(estimate)) > np.log(_NOTABLE), variances, 1)
    return _scaled(sd * (x.mean(0) - g.mean(0) @ axes * variances @ axes.T), sd, axes, variances)
