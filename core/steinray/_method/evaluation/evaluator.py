"""The true model as a `ShardedDensity`: it counts rounds and calls, and keeps them within their budgets."""

import time
from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Any

from steinray._models.base import Order, Points, Target
from steinray._models.calls import Tally
from steinray._pool import Batch, Handle, Poll, Workers
from steinray._records import record
from steinray._settings import Settings
from steinray._types import Array


class BudgetSpent(Exception):
    """The next round does not fit in the budget that `setting` names."""

    def __init__(self, setting: str) -> None:
        super().__init__(setting)
        self.setting = setting


@record("spent")
class Spent:
    rounds: int = 0
    tally: Tally = field(default_factory=Tally)


class Evaluator:
    """The method's only way to the model. Each call of `batch` or `points` is one round."""

    def __init__(self, workers: Workers, settings: Settings, poll: Poll, *, seconds_before: float = 0) -> None:
        self.description = workers.description
        self.spent = Spent()
        self.scale: Array | None = None  # each coordinate's conditional sd, which sizes finite differences
        self._workers, self._settings, self._outer_poll = workers, settings, poll
        self._began = time.monotonic() - seconds_before

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    @property
    def tally(self) -> Tally:
        return self.spent.tally

    def _poll(self) -> None:
        self._outer_poll()
        if self._settings.max_seconds is not None and self.seconds > self._settings.max_seconds:
            raise BudgetSpent("max_seconds")

    def batch(self, x: Array, order: Order) -> Batch:
        self._poll()
        limit, calls = self._settings.max_model_calls, len(x) * self.description.calls(order)
        if self.spent.rounds >= self._settings.max_rounds:
            raise BudgetSpent("max_rounds")
        if limit is not None and self.tally.calls + calls > limit:
            raise BudgetSpent("max_model_calls")
        batch = self.uncounted(x, order)
        self.spent = Spent(self.spent.rounds + 1, self.tally + batch.tally)
        return batch

    def points(self, x: Array, order: Order) -> Points:
        return self.batch(x, order).points

    def uncounted(self, x: Array, order: Order) -> Batch:
        return self._workers.evaluate(x, order, self.scale, self._poll)

    def apply(self, jobs: Sequence[Callable[[Target], Any]]) -> list[Any]:
        return self._workers.ask("apply", jobs, self._poll)

    def map(
        self, function: Callable[..., tuple[Any, Any]], tasks: Sequence[tuple[Any, ...]]
    ) -> list[tuple[Any, Handle]]:
        return self._workers.map(function, tasks, self._poll)

    def share(self, value: Any) -> Handle:
        return self._workers.share(value)
