"""Trajectories on a surrogate, with a detour at either end at which its ridge is shifted from the true one.

Where the shift is σ widths, a plain trajectory leaves only once in some exp(σ²) tries. With a detour, the chain first
steps over to the surrogate's ridge, and at the far end it steps back. The model is solved at each corner of that path,
which gives the density of the reverse path. The last corner waits for the one before it, so it takes a second round.

Few moves need that, and the others do not wait for them. Rounds come in pairs, and each leaves the joint law of a chain
and its proposal invariant:

1. Every chain draws a proposal. Those with no detour are tested.
2. Those with a detour are finished and tested. The other chains draw another proposal. If that needs a detour, they
   keep the one that they had, since the test is exact only on a proposal drawn from among those that need none.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from steinray._method.subspace.informed import Subspace
from steinray._method.subspace.moves import Proposal
from steinray._method.subspace.ridge import Ridges, stepped
from steinray._method.subspace.rounds import Solver
from steinray._method.subspace.surrogate import Surrogate
from steinray._models.base import Points
from steinray._records import record
from steinray._types import Array

# In widths, the range of the shift past which a move takes a detour. Under 1, a plain trajectory leaves as soon.
# A detour fails if its corners lie either side of the limit, so a fixed one would trap a chain whose shift is near it.
_SHIFTED = (0.5, 1.5)
# The share of moves that take no detour anywhere. Where Newton's steps are poor, only those succeed.
_PLAIN = 1 / 3


@record("proposed_ends")
class Ends:
    """Where each chain's move has got to."""

    points: Points
    added: Array  # (n,): what the Metropolis test adds to the rise in U
    waiting: Array  # (n,): the move has a detour, and is not to be tested yet
    limit: Array  # (n,): the shift past which it takes one

    def after(self, start: Points, accepted: Array) -> "Ends":
        """A chain that has moved now has the way back for its proposal."""
        return replace(self, points=self.points.accept(accepted, start), added=np.where(accepted, -1, 1) * self.added)


@dataclass(frozen=True)
class Detours:
    """`trajectories` leads from given positions, on the surrogate."""

    solver: Solver
    subspace: Subspace
    surrogate: Surrogate
    trajectories: Callable[[Array], Proposal]

    @property
    def _ridges(self) -> Callable[[Points], Ridges]:
        return partial(Ridges.at, self.solver, self.subspace, self.surrogate)

    def first(self, rng: np.random.Generator, start: Points) -> tuple[Proposal, Ends]:
        n, here = len(start), self._ridges(start)
        limit = np.where(rng.random(n) < _PLAIN, np.inf, rng.uniform(*_SHIFTED, n))
        shifted, step = here.shift > limit, here.to_surrogate.draw(rng)
        x = np.where(shifted[:, None], stepped(self.subspace, start.x, step), start.x)
        proposal = self.trajectories(x)
        solved = self.solver.values(np.r_[proposal.x, x[shifted]])
        end, added = solved.take(np.arange(n)), proposal.kinetic
        if shifted.any():
            corner = self._ridges(start.put(np.flatnonzero(shifted), solved.take(np.arange(n, len(solved)))))
            back = np.where(corner.shift > limit, corner.to_true.energy(-step), np.inf)  # or the reverse takes none
            added = added + np.where(shifted, back - here.to_surrogate.energy(step), 0)
        return proposal, Ends(end, added, shifted | (self._ridges(end).shift > limit), limit)

    def second(self, rng: np.random.Generator, start: Points, ends: Ends) -> tuple[Proposal, Ends]:
        proposal, corner = self.trajectories(start.x), self._ridges(ends.points)
        step, shifted = corner.to_true.draw(rng), ends.waiting & (corner.shift > ends.limit)
        x = np.where(ends.waiting[:, None], np.nan, proposal.x)
        x[shifted] = stepped(self.subspace, ends.points.x[shifted], step[shifted])
        solved = self.solver.values(x)
        there = self._ridges(solved)
        back = np.where(there.shift > ends.limit, there.to_surrogate.energy(-step), np.inf)
        added = np.where(shifted, ends.added + back - corner.to_true.energy(step), proposal.kinetic)
        new = np.where(ends.waiting, shifted, ~(there.shift > ends.limit))
        points, added = ends.points.accept(new, solved), np.where(new, added, ends.added)
        return proposal, Ends(points, added, np.zeros_like(new), ends.limit)
