"""Choosing the calls that will improve the emulator most."""

import numpy as np

from steinray._method.emulation.pool import Pool
from steinray._method.emulation.regions import Region
from steinray._method.emulator.density import Emulator, emulated_coordinates
from steinray._method.emulator.fit import fewest_nodes, quadratic_terms
from steinray._method.evaluation.density import PLAUSIBLE_PRIOR_SDS
from steinray._method.numerics.linalg import apart, cholesky, covariance, dot, lower_inverse
from steinray._models.base import Description, Points
from steinray._types import Array


def _spread_out(z: Array, nodes: Array, worth: Array, count: int) -> Array:
    """Rows of z, each with the greatest product of its `worth` and its distance from the nodes and those before it."""
    gap = np.array([dot(z - node, z - node) for node in nodes]).min(0, initial=np.inf) if len(nodes) else dot(z, z)
    chosen = np.empty(count, int)
    for i in range(count):
        chosen[i] = (np.sqrt(gap) * worth).argmax()
        gap = np.minimum(gap, dot(z - z[chosen[i]], z - z[chosen[i]]))
    return chosen


_TERMS_COVERED = 1.3  # times the terms of a quadratic, for the first fit of a bare density
_INSIDE = 2  # times the mean square distance of a tempered draw. A call of the search within that serves as a node


_APART = 0.5  # sds. Calls that are nearer than this, as the search's finite differences are, count as one


def first_size(description: Description) -> int:
    """The nodes of a patch's first fit."""
    k = len(emulated_coordinates(description))
    return fewest_nodes(k) + (k if description.outputs else round(_TERMS_COVERED * quadratic_terms(k)))


def first_design(description: Description, regions: tuple[Region, ...], calls: Points) -> Array:
    """Enough points for a first fit, beside those that lie in each region already."""
    inputs, wanted, parts = emulated_coordinates(description), first_size(description), []
    for region in regions:
        x = np.r_[region.draws, region.tempered]
        if description.has_prior:
            x = x[
                (abs(x) <= np.maximum(PLAUSIBLE_PRIOR_SDS, abs(region.draws.mean(0)) + 3 * region.draws.std(0))).all(1)
            ]
        mean, inverse = region.draws[:, inputs].mean(0), lower_inverse(cholesky(covariance(region.draws[:, inputs])))
        z, old = (x[:, inputs] - mean) @ inverse.T, (calls.x[np.isfinite(calls.energy)][:, inputs] - mean) @ inverse.T
        old = old[dot(old, old) < _INSIDE * dot(z, z).mean()]
        count = min(len(x), max(wanted // 2, wanted - len(old) // 3) * int(apart(old, _APART).sum() < wanted))
        parts.append(x[_spread_out(z, old, np.exp(-dot(z, z) / (2 * dot(z, z).mean())), count)])
    return np.concatenate(parts)


_FLATTENING = 0.25  # a power. A node helps over a neighbourhood whose error grows as about the fourth power of its size


def next_design(emulator: Emulator, pool: Pool, count: int) -> Array:
    """Points that are far from the nodes, as the kernel measures it, where an error is both likely and harmful."""
    harm = pool.weight * pool.influence.max(1) * pool.expected_error
    shares = np.sqrt(np.bincount(pool.patch, harm, len(emulator.patches)))
    parts = []
    for number, patch in enumerate(emulator.patches):
        rows = np.flatnonzero(pool.patch == number)
        if own := min(len(rows), round(count * shares[number] / shares.sum())):
            z, features = patch.scales.whiten(pool.x[rows]), patch.features
            nodes = np.r_[patch.nodes, patch.failed] @ features
            parts.append(pool.x[rows[_spread_out(z @ features, nodes, harm[rows] ** _FLATTENING, own)]])
    return np.concatenate(parts)
