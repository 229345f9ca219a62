"""What the stages and the moves ask of the density that they sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from steinray._models.base import Description, Order, Points, Target
from steinray._models.calls import Tally
from steinray._pool import Batch, Handle
from steinray._types import Array

# Simulators often hang at values that their prior all but forbids. Past this many prior sds, which hold all but two
# billionths of the prior, the model is called only where better points have led the way.
PLAUSIBLE_PRIOR_SDS = 6
SEEDS = 2**63  # a job on a worker draws its random numbers from a seed below this, which the coordinator has drawn


class Density(Protocol):
    """exp(−U), up to a constant: the true model, or an approximation of it. This is all that a move needs."""

    @property
    def description(self) -> Description: ...

    def points(self, x: Array, order: Order) -> Points:
        """U at each row of x, and its gradient if `order` asks for it. A row of NaN has density zero."""

    def apply(self, jobs: Sequence[Callable[[Target], Any]]) -> list[Any]:
        """Runs each job where the model's prior and noise are at hand. A job must not call the model."""


@dataclass(frozen=True)
class Altered:
    """The base of a density that differs from another only in its `points`."""

    density: Density

    @property
    def description(self) -> Description:
        return self.density.description

    def apply(self, jobs: Sequence[Callable[[Target], Any]]) -> list[Any]:
        return self.density.apply(jobs)


_MARGIN = 3  # sds of the draws


@dataclass(frozen=True)
class Nearby(Altered):
    """A density that is zero, and calls no model, where neither its prior nor some `draws` make a point plausible."""

    draws: Array

    def points(self, x: Array, order: Order) -> Points:
        limit = np.maximum(PLAUSIBLE_PRIOR_SDS, abs(self.draws).max(0) + _MARGIN * self.draws.std(0))
        wild = self.description.has_prior & (abs(x) > limit).any(1, keepdims=True)
        return self.density.points(np.where(wild, np.nan, x), order)


class ShardedDensity(Density, Protocol):
    """A density on workers, which also keep its curvature and do the arithmetic on it."""

    @property
    def tally(self) -> Tally:
        """The model calls so far."""

    def batch(self, x: Array, order: Order) -> Batch:
        """As `points`, with handles on the curvature."""

    def uncounted(self, x: Array, order: Order) -> Batch:
        """As `batch`, to restore curvature that was lost. Counting it would let a lost node change the draws."""

    def map(
        self, function: Callable[..., tuple[Any, Any]], tasks: Sequence[tuple[Any, ...]]
    ) -> list[tuple[Any, Handle]]:
        """Runs a pure `function(*task)` for each task. Its first result comes back, and its second stays."""

    def share(self, value: Any) -> Handle:
        """Sends a value to the workers once, for many tasks."""


_State = TypeVar("_State")


class Stage(Protocol[_State]):
    """One part of a run. Its state is a record, so a run can be saved and carried on after any step."""

    def step(self, density: ShardedDensity, rng: np.random.Generator, state: _State, /) -> _State:
        """The next state. It takes all its random numbers from `rng`, and leaves `state` as it was."""
