"""Rounds of model evaluation: their count, and the budgets that end them."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from steinray._models.base import Order, Points, Target
from steinray._models.calls import Tally
from steinray._pool import Batch, Handle, Poll, Workers
from steinray._settings import Settings
from steinray._types import Array


class BudgetSpent(Exception):
    """The next round does not fit in the budget that `setting` names."""

    def __init__(self, setting: str) -> None:
        super().__init__(setting)
        self.setting = setting


@dataclass(frozen=True)
class Spent:
    rounds: int = 0
    tally: Tally = field(default_factory=Tally)


class Rounds:
    """The method's only way to the workers."""

    def __init__(self, workers: Workers, settings: Settings, poll: Poll, *, seconds_before: float = 0) -> None:
        self.description = workers.description
        self.spent = Spent()
        self.scale: Array | None = None  # conditional sds, for finite differences
        self._workers, self._settings, self._outer_poll = workers, settings, poll
        self._began = time.monotonic() - seconds_before

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def _poll(self) -> None:
        self._outer_poll()
        if self._settings.max_seconds is not None and self.seconds > self._settings.max_seconds:
            raise BudgetSpent("max_seconds")

    def batch(self, x: Array, order: Order) -> Batch:
        """One round."""
        self._poll()
        limit, calls = self._settings.max_model_calls, len(x) * self.description.calls(order)
        if self.spent.rounds >= self._settings.max_rounds:
            raise BudgetSpent("max_rounds")
        if limit is not None and self.spent.tally.calls + calls > limit:
            raise BudgetSpent("max_model_calls")
        batch = self.uncounted(x, order)
        self.spent = Spent(self.spent.rounds + 1, self.spent.tally + batch.tally)
        return batch

    def points(self, x: Array, order: Order) -> Points:
        return self.batch(x, order).points

    def uncounted(self, x: Array, order: Order) -> Batch:
        """A round that only restores what was lost. Counting it would let a failure change the draws."""
        return self._workers.evaluate(x, order, self.scale, self._poll)

    def from_user(self, values: Array) -> Array:
        return self._workers.ask("from_user", [values], self._poll)[0]

    def apply(self, jobs: Sequence[Callable[[Target], Any]]) -> list[Any]:
        """Runs each job beside the model, which it must not call."""
        return self._workers.ask("apply", jobs, self._poll)

    def map(
        self, function: Callable[..., tuple[Any, Any]], tasks: Sequence[tuple[Any, ...]]
    ) -> list[tuple[Any, Handle]]:
        return self._workers.map(function, tasks, self._poll)

    def share(self, value: Any) -> Handle:
        return self._workers.share(value)
