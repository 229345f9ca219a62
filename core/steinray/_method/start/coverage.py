"""When a search has seen enough. No fixed number of starts can know that, but the starts' own ends show it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from steinray._models.base import Points, Target
from steinray._types import Array

MATTERS = 15  # above the lowest U. An optimum higher than that has under a millionth of its density
ONE_MODE = 9  # a squared distance. Optima within three sds of each other are sampled as one
_LUCK = 0.05  # a quantile of U over the starting region: a fit that chance alone gives


def rival_ceiling(best: float, at_random: Array) -> float:
    """The highest U of a rival to the best optimum: one that has come half the way to it from what chance gives.

    A real model has many poor optima, such as plateaus. Only the rivals say whether a better one may be left.
    """
    finite = at_random[np.isfinite(at_random)]
    return best + max(2 * MATTERS, (float(np.quantile(finite, _LUCK)) - best) / 2 if len(finite) else 0)


_IDLE, _STRONG = 2, 100  # the curvature along a parameter, of which its prior gives 1


def is_suspect(best: Points, curvature: Array, strongest: Array, target: Target) -> bool:
    """Whether the data reject the `best` fit, while a parameter that had a strong effect elsewhere has none there.

    A wrong model fits badly with all that it has. A fit that has switched a mechanism off may only have missed the
    narrow region in which that works, such as the one in which a network oscillates. `strongest` is the greatest
    curvature that the search has seen along each coordinate.
    """
    switched_off = ((np.diag(curvature) < _IDLE) & (strongest > _STRONG))[target.description.model_inputs]
    return bool(best.predicted.size and switched_off.any() and target.fit_warnings(best.x, best.predicted))


def greatest_curvature(curvatures: Iterable[Array], earlier: Array | float = 0) -> Array:
    """Along each coordinate."""
    return np.asarray(reduce(np.fmax, map(np.diag, curvatures), np.asarray(earlier)))


_HEAVY = 5  # above the lowest U: about a hundredth of its density
_ENOUGH_HITS = 3  # starts that reach a heavy optimum. Another with a basin like it is missed one time in twenty
_MOST_ALONE = 0.1  # of the starts. It estimates the chance that one more would find a new rival (Good, 1953)
_NARROW = 0.05  # of the starts, which reach one optimum
_MANY = 10  # rivals. An optimum that has left all but a few behind is not just one of them
_MOST_UNSEEN = 0.02  # rivals, for each that has been seen
# The fewest starts: where there are rivals, where the model folds but no twin has been found, and where most starts end
# at a poor optimum. In the last case, they find a basin that covers 5% of the starting region in 96 runs of 100.
_WITH_RIVALS, _WITH_A_FOLD, RUGGED_STARTS = 16, 32, 64
_IF_SUSPECT = 256  # starts. They find a basin of 1%, and so show whether there are rivals


@dataclass(frozen=True)
class Coverage:
    """Where the starts have ended."""

    energy: Array  # of each distinct optimum
    hits: Array  # the starts that reached it
    starts: int  # all of them, with those that reached none
    ceiling: float  # as `rival_ceiling` gives it
    folded: bool = False  # the model has shown signs of a mirror image of its best fit
    if_rugged: int = RUGGED_STARTS
    under_way: int = 0  # starts that are taken to end wherever they are most needed
    log_mass: Array | None = None  # of each optimum, by Laplace's method, if its curvature is well known
    suspect: bool = False  # as `is_suspect` says of the best optimum

    def trusting(self, guessed: Array) -> "Coverage":
        """For a search that has made its most starts: the `guessed` optima need no other start to reach them.

        Until then they do. A guess at the wrong one of many narrow optima must not end the search for the right one.
        """
        return replace(self, hits=self.hits + _ENOUGH_HITS * guessed)

    @property
    def _heavy(self) -> Array:
        """A hierarchy has many optima in the necks of its funnels, which are low and yet hold no mass."""
        low = self.energy < self.energy.min(initial=np.inf) + _HEAVY
        return (
            low if self.log_mass is None else low & (self.log_mass > self.log_mass[low].max(initial=-np.inf) - _HEAVY)
        )

    @property
    def rare(self) -> int:
        """The heavy optima that too few starts have reached."""
        return int((self.hits[self._heavy] < _ENOUGH_HITS).sum())

    @property
    def alone(self) -> int:
        """The rivals that only one start has reached."""
        return int(((self.energy < self.ceiling) & (self.hits == 1)).sum())

    @property
    def rivals(self) -> int:
        return max(0, int((self.energy < self.ceiling).sum()) - 1)

    @property
    def settled(self) -> bool:
        """Enough, and no better optimum is likely to be among the rivals that no start has reached.

        Where the best optimum is as narrow as its many rivals, its three starts may have been luck. Their hits say
        more of how many such optima are unseen (Chao, 1987), and any of those is as likely to be the best. A
        suspect optimum that has rivals is never settled, since one start in hundreds may reach a far better one.
        """
        if self.suspect and (self.rivals or self.starts < _IF_SUSPECT):
            return False
        hits = self.hits[self.energy < self.ceiling]
        unseen = self.alone * (self.alone - 1) / (2 * ((hits == 2).sum() + 1))
        narrow = self.hits[self._heavy].max(initial=0) < _NARROW * self.starts
        return self.enough and not (narrow and len(hits) >= _MANY and unseen > _MOST_UNSEEN * len(hits))

    @property
    def enough(self) -> bool:
        heavy = self.hits[self._heavy]
        fewest = _WITH_RIVALS if self.rivals else _WITH_A_FOLD * self.folded
        if self.rivals and heavy.sum() + self.under_way < self.starts / 2:
            fewest = self.if_rugged
        lacking = max(np.maximum(0, _ENOUGH_HITS - heavy).sum(), self.alone - _MOST_ALONE * self.starts)
        return bool(lacking <= self.under_way and self.starts >= fewest)
