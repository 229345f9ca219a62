"""Whether the draws reach as far as the posterior does, along the watched directions.

Chains can agree, and mix quickly, inside a region at which all their proposals wrongly end. A surrogate knows nothing
of a plateau that no draw has visited, so it makes just such a wall. R-hat and ESS cannot see that, but the model can.

Shift a draw outwards along one direction. Then exp(−ΔU) is an importance estimate of the marginal density out there, as
a share of that where the draw lay. A ladder of such shifts covers the ground from the last draw to the prior's end.

On the first rung, the other directions follow the ridge if it bends. The mass there can be slight and still lie far out
along one of those, so it is judged by what it adds to the variance of any direction.
"""

from dataclasses import dataclass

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
# The quantile of a tail's weights at which they are capped. Following does not keep volume, so a few are far too high.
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


@dataclass(frozen=True)
class Probe:
    """From the chains' `points`, along unit `axes` (j, d), for the `draws` (N, j) along those."""

    solver: Solver
    points: Points
    axes: Array
    draws: Array

    def _shifted(self, follower: Follower | None, rows: Array, owners: Array, lengths: Array) -> Array:
        """For each shift, the rise in U, and then the place along every axis."""
        found, size = np.empty((len(rows), 1 + len(self.axes))), _IN_A_ROUND * len(self.points)
        for i in (slice(start, start + size) for start in range(0, len(rows), size)):
            x = self.points.x[rows[i]] + lengths[i, None] * self.axes[owners[i]]
            x, energy = follower.best(rows[i], owners[i], x) if follower else (x, self.solver.values(x).energy)
            found[i] = np.c_[energy - self.points.energy[rows[i]], x @ self.axes.T]
        return found

    def _missed(self, rng: np.random.Generator, follower: Follower | None, probed: Array, count: int) -> Array:
        """The mass past the draws along each axis, and the largest share that it adds to the variance along any."""
        here, sd, size = self.points.x @ self.axes.T, self.draws.std(0), len(self.axes)
        tails = [
            (j, side, *shift)
            for j in np.flatnonzero(probed & (sd > 0))
            for side in (1, -1)
            for shift in _ladder(rng, side * self.draws[:, j], side * here[:, j], count)
        ]
        if not tails:
            return np.zeros((2, size))
        owners, sides, rungs, rows, lengths, masses = map(np.array, zip(*tails, strict=True))
        followed, found = (rungs == 0) & (follower is not None), np.empty((len(rows), 1 + size))
        for own, i in ((follower, followed), (None, ~followed)):
            found[i] = self._shifted(own, rows[i], owners[i], (sides * lengths)[i])
        weights = np.exp(np.minimum(np.log(_LARGEST_WEIGHT), -found[:, 0]))
        for j, side in set(zip(owners[followed], sides[followed], strict=True)):
            i = followed & (owners == j) & (sides == side)
            weights[i] = np.minimum(weights[i], np.quantile(weights[i], _LUCKY))
        squares = ((found[:, 1:] - self.draws.mean(0)) / np.where(sd > 0, sd, np.inf)) ** 2
        by_axis = (owners == np.arange(size)[:, None]) * masses * weights
        return np.array([by_axis.sum(1), (by_axis @ squares).max(1)])

    def beyond(self, rng: np.random.Generator, ess: float, *, follows: bool) -> Array:
        """The mass past the draws along each axis, or 0 where it would not change a sd."""
        follower = Follower.of(self.solver, self.points.x, self.axes, self.draws.std(0)) if follows else None
        mass = np.ones(len(self.axes))
        for count in (_TRIED, _CONFIRMED):
            found, variance = self._missed(rng, follower, mass > 0, count)
            mass = found * (variance > _MOST_MISSED / ess**0.5)
        return mass
