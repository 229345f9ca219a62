"""Whether the draws reach as far as the posterior does, along the watched directions.

Chains can agree, and mix quickly, inside a region at which all their proposals wrongly end. A surrogate knows nothing
of a plateau that no draw has visited, so it makes just such a wall. R-hat and ESS cannot see that, but the model can.

Shift a draw outwards along one direction. Then exp(−ΔU) is an importance estimate of the marginal density out there, as
a share of that where the draw lay. A ladder of such shifts covers the ground from the last draw to the prior's end.

On the first rung, the other directions follow the ridge if it bends. The mass there can be slight and still lie far out
along one of those, so it is judged by what it adds to the variance of any direction.
"""

import numpy as np

from steinray._method.subspace.following import Follower
from steinray._method.subspace.rounds import Solver
from steinray._models.base import Points
from steinray._types import Array

_SLAB = (0.7, 0.96)  # quantiles. Draws so far out have already followed a curved tail for a part of its way
_NEIGHBOURS = 0.03  # of the draws on each side of one, whose spread gives the density there
_TRIED, _CONFIRMED = 2, 16  # draws at each rung: at first, and again along a direction that those find wanting
_PRIOR_END = 4.5  # in prior sds, past which the prior holds too little for any plateau to matter
_RUNG_GROWTH = 3  # of the rungs' widths, the first of which is one posterior sd
_LARGEST_WEIGHT = 1  # the density is taken to fall outwards, so that no one point decides
# A quantile of a tail's weights, to which higher ones are cut. Following does not keep volume, so a few are far too high.
_LUCKY = 0.75
# Of a direction's variance, times √ESS. At the usual ESS it is 5% of the sd, and well over what chance leaves out.
_MOST_MISSED = 3.2
_IN_A_ROUND = 2  # times the chains, which bounds the memory


def _rungs(last: float, sd: float, end: float) -> tuple[Array, Array]:
    """The middles and the widths of ever wider intervals, from `last` up to `end`."""
    edges = [last]
    while edges[-1] < end:
        edges.append(min(end, edges[-1] + sd * _RUNG_GROWTH ** (len(edges) - 1)))
    return np.array(edges[:-1]) + np.diff(edges) / 3, np.diff(edges)  # the prior leans the mass inwards


def _ladder(rng: np.random.Generator, column: Array, here: Array, count: int) -> list[tuple[int, int, float, float]]:
    """For the upper tail of the draws `column`, and the chains' places `here`, the shifts to try.

    Each has its rung, its chain, its length, and the mass that it stands for if U does not change.
    """
    ranks, centre, sd = np.searchsorted(np.sort(column), here) / len(column), column.mean(), column.std()
    spreads = np.subtract(*np.quantile(column, np.clip([ranks + _NEIGHBOURS, ranks - _NEIGHBOURS], 0, 1)))
    outside = np.maximum(0, abs(ranks - np.mean(_SLAB)) - np.ptp(_SLAB) / 2)
    usable, shifts = np.flatnonzero((outside == outside.min()) & (spreads > 0)), []
    places, widths = _rungs(column.max(), sd, max(0, centre) + _PRIOR_END)
    for rung, (place, width) in enumerate(zip(places, widths, strict=True)):
        rows = rng.permutation(usable)[:count]
        masses = 2 * _NEIGHBOURS / spreads[rows] * width / max(1, len(rows))
        shifts += [(rung, i, place - here[i], mass) for i, mass in zip(rows, masses, strict=True)]
    return shifts


def _missed(follower: Follower, rng: np.random.Generator, draws: Array, probed: Array, count: int) -> Array:
    """The mass past the draws along each axis, and the largest share that it adds to the variance along any."""
    points, axes, sd = follower.origins, follower.axes, draws.std(0)
    here = points.x @ axes.T
    tails = [
        (j, side, *shift)
        for j in np.flatnonzero(probed & (sd > 0))
        for side in (1, -1)
        for shift in _ladder(rng, side * draws[:, j], side * here[:, j], count)
    ]
    if not tails:
        return np.zeros((2, len(axes)))
    owners, sides, rungs, rows, lengths, masses = map(np.array, zip(*tails, strict=True))
    ends, rises = np.empty((len(rows), len(axes))), np.empty(len(rows))
    for follows, shifts in ((True, np.flatnonzero(rungs == 0)), (False, np.flatnonzero(rungs > 0))):
        for start in range(0, len(shifts), size := _IN_A_ROUND * len(points)):
            i = shifts[start : start + size]
            x = points.x[rows[i]] + (sides * lengths)[i, None] * axes[owners[i]]
            x, energy = follower.best(rows[i], owners[i], x) if follows else (x, follower.solver.values(x).energy)
            ends[i], rises[i] = x @ axes.T, energy - points.energy[rows[i]]
    weights = np.exp(np.minimum(np.log(_LARGEST_WEIGHT), -rises))
    for j, side in set(zip(owners, sides, strict=True)):
        if (followed := (owners == j) & (sides == side) & (rungs == 0)).any():
            weights[followed] = np.minimum(weights[followed], np.quantile(weights[followed], _LUCKY))
    squares, masses = ((ends - draws.mean(0)) / np.where(sd > 0, sd, np.inf)) ** 2, masses * weights
    variances = np.zeros((len(axes), len(axes)))
    np.add.at(variances, owners, masses[:, None] * squares)
    return np.array([np.bincount(owners, masses, len(axes)), variances.max(1)])


def beyond(solver: Solver, rng: np.random.Generator, points: Points, axes: Array, draws: Array, ess: float) -> Array:
    """The mass past the draws (N, j) along each of the unit `axes` (j, d), or 0 where it would not change a sd."""
    follower, mass = Follower.of(solver, points.x, axes, draws.std(0)), np.ones(len(axes))
    for count in (_TRIED, _CONFIRMED):
        found, variance = _missed(follower, rng, draws, mass > 0, count)
        mass = found * (variance > _MOST_MISSED / ess**0.5)
    return mass
