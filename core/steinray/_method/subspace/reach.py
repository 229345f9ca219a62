"""Whether the draws reach as far as the posterior does, along the watched directions.

Chains can agree, and mix quickly, inside a region at which all their proposals wrongly end. A surrogate knows nothing
of a plateau that no draw has visited, so it makes just such a wall. R-hat and ESS cannot see that, but the model can.

Shift a draw outwards along one direction. Then exp(−ΔU) is an importance estimate of the marginal density out there, as
a share of that where the draw lay. A ladder of such shifts covers the ground from the last draw to the prior's end.
"""

import numpy as np

from steinray._method.subspace.rounds import Solver
from steinray._models.base import Points
from steinray._types import Array

_SLAB = (0.7, 0.96)  # quantiles. Draws so far out have already followed a curved tail for a part of its way
_NEIGHBOURS = 0.03  # of the draws on each side of one, whose spread gives the density there
_TRIED, _CONFIRMED = 2, 16  # draws at each rung: at first, and again along a direction that those find wanting
_PRIOR_END = 4.5  # in prior sds, past which the prior holds too little for any plateau to matter
_RUNG_GROWTH = 3  # of the rungs' widths, the first of which is one posterior sd
_LARGEST_WEIGHT = 1  # the density is taken to fall outwards, so that no one point decides
# Of a direction's variance, times √ESS. At the usual ESS it is 5% of the sd, and well over what chance leaves out.
_MOST_MISSED = 3.2
_IN_A_ROUND = 2  # times the chains, which bounds the memory


def _rungs(last: float, sd: float, end: float) -> tuple[Array, Array]:
    """The middles and the widths of ever wider intervals, from `last` up to `end`."""
    edges = [last]
    while edges[-1] < end:
        edges.append(min(end, edges[-1] + sd * _RUNG_GROWTH ** (len(edges) - 1)))
    return np.array(edges[:-1]) + np.diff(edges) / 3, np.diff(edges)  # the prior leans the mass inwards


def _ladder(rng: np.random.Generator, column: Array, here: Array, count: int) -> list[tuple[int, float, float, float]]:
    """For the upper tail of the draws `column`, and the chains' places `here`, the shifts to try.

    Each has its chain, its length, the mass that it stands for if U does not change, and its squared distance in sds.
    """
    ranks, centre, sd = np.searchsorted(np.sort(column), here) / len(column), column.mean(), column.std()
    spreads = np.subtract(*np.quantile(column, np.clip([ranks + _NEIGHBOURS, ranks - _NEIGHBOURS], 0, 1)))
    outside = np.maximum(0, abs(ranks - np.mean(_SLAB)) - np.ptp(_SLAB) / 2)
    usable, shifts = np.flatnonzero((outside == outside.min()) & (spreads > 0)), []
    for place, width in zip(*_rungs(column.max(), sd, max(0, centre) + _PRIOR_END), strict=True):
        rows = rng.permutation(usable)[:count]
        masses = 2 * _NEIGHBOURS / spreads[rows] * width / max(1, len(rows))
        shifts += [
            (i, place - here[i], mass, ((place - centre) / sd) ** 2) for i, mass in zip(rows, masses, strict=True)
        ]
    return shifts


def _missed(solver: Solver, rng: np.random.Generator, points: Points, axes: Array, draws: Array, count: int) -> Array:
    """The mass past the draws along each axis, and its share of the variance."""
    here = points.x @ axes.T
    tails = [
        (j, side, *shift)
        for j in np.flatnonzero(draws.std(0) > 0)
        for side in (1, -1)
        for shift in _ladder(rng, side * draws[:, j], side * here[:, j], count)
    ]
    if not tails:
        return np.zeros((2, len(axes)))
    owners, sides, rows, lengths, masses, squares = map(np.array, zip(*tails, strict=True))
    parts = np.array_split(np.arange(len(rows)), -(-len(rows) // (_IN_A_ROUND * len(points))))
    energy = [solver.values(points.x[rows[i]] + (sides * lengths)[i, None] * axes[owners[i]]).energy for i in parts]
    masses = masses * np.minimum(_LARGEST_WEIGHT, np.exp(points.energy[rows] - np.concatenate(energy)))
    return np.array([np.bincount(owners, each, len(axes)) for each in (masses, masses * squares)])


def beyond(solver: Solver, rng: np.random.Generator, points: Points, axes: Array, draws: Array, ess: float) -> Array:
    """The mass past the draws (N, j) along each of the unit `axes` (j, d), or 0 where it would not change the sd."""
    mass = np.ones(len(axes))
    for count in (_TRIED, _CONFIRMED):
        found, variance = _missed(solver, rng, points, axes[mass > 0], draws[:, mass > 0], count)
        mass[mass > 0] = found * (variance > _MOST_MISSED / ess**0.5)
    return mass
