"""The likelihood's Gauss-Newton curvature at one point, as a root R with few rows: RᵀR ≈ (WJ)ᵀ(WJ)."""

import numpy as np

from steinray._method.subspace.sizes import MOST_RANK
from steinray._models.base import Description
from steinray._models.tangent import Tangent
from steinray._types import Array

FIRST_PROBES = 32
_SPARE_PROBES = 8  # a sketch finds its last few eigenvalues far too small
INFORMED = 0.05  # an eigenvalue. Below it, the data narrow a direction by under 2.5%
STIFF = 1.0  # an eigenvalue. Above it, the data say more than the prior, and a direction must be in the subspace


def is_whole(description: Description, probes: int) -> bool:
    """A sketch takes two products for each probe, so the whole Jacobian may be the cheaper."""
    return description.observations <= 2 * probes


def products(description: Description, probes: int) -> int:
    return min(description.observations, 2 * probes)


def rows(description: Description, probes: int) -> int:
    return description.observations if is_whole(description, probes) else min(probes, description.dimension)


def whole(tangent: Tangent) -> tuple[Array, Array]:
    """J and R = WJ, for an adjoint product for each observation."""
    jacobian = tangent.transposed(np.eye(len(tangent.predicted)))
    return jacobian, tangent.linearised(tangent.predicted).weigh(jacobian[None])[0]


def sketched(tangent: Tangent, probes: int, seed: int, step: float) -> Array:
    """R = QᵀWJ, where Q spans the products of WJ with random vectors (Halko, Martinsson and Tropp, 2011)."""
    d = len(tangent.z)
    images = tangent.times(np.random.default_rng(seed).standard_normal((min(probes, d), d)), step)
    weighed = tangent.linearised(tangent.predicted).weigh(images.T[None])[0]
    if not np.isfinite(weighed).all():
        return np.full((len(images), d), np.nan)
    return tangent.transposed(tangent.weigh_back(np.linalg.qr(weighed)[0].T))


def missed(eigenvalues: Array) -> float:
    """About the largest eigenvalue that is left out, by a sketch with these or by a subspace of the most rank."""
    return float(np.sort(eigenvalues)[::-1][:MOST_RANK][-_SPARE_PROBES:][0])


def more_probes(description: Description, probes: int, missed: float) -> int:
    """Twice as many, if a sketch with so many has `missed` a direction that matters, and may grow."""
    complete = is_whole(description, probes) or probes >= min(description.dimension, MOST_RANK)
    return probes if complete or missed <= INFORMED else 2 * probes


class RankTooHigh(Exception):
    """The data inform more directions than the subspace may have."""


def require_small(description: Description, rank: int, missed: float) -> None:
    """`missed` is the last eigenvalue within reach, of the `rank` that have been found."""
    if rank >= MOST_RANK and description.dimension > MOST_RANK and missed > STIFF:
        raise RankTooHigh
