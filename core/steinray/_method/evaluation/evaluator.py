"""The true model as a `ShardedDensity`: it looks in the archive first, counts calls, and keeps the budgets."""

import hashlib
import time
from collections.abc import Callable, Sequence
from dataclasses import field, replace
from functools import partial
from typing import Any

import numpy as np

from steinray._method.evaluation.archive import Archive
from steinray._models.base import Frame, Job, Order, Points, Target
from steinray._models.calls import Tally
from steinray._models.memo import MODEL_FUNCTIONS, Call
from steinray._pool import Batch, Handle, Ledger, Poll, Workers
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


def fingerprints(x: Array, inputs: Array | None) -> list[bytes]:
    """Of each point's `inputs`, the coordinates that the model's function sees. None stands for all."""
    seen = np.ascontiguousarray(x if inputs is None else x[:, inputs], "<f8")
    return [hashlib.blake2b(row.data, digest_size=8).digest() for row in seen]


class Evaluator:
    """The method's only way to the model. Each call of `batch` or `points` is one round."""

    def __init__(
        self, workers: Workers, settings: Settings, poll: Poll, archive: Archive, *, seconds_before: float = 0
    ) -> None:
        self.description, self.archive = workers.description, archive
        self.spent = Spent()
        self.scale: Array | None = None  # each coordinate's conditional sd, which sizes finite differences
        self.turns: Array | None = None  # of the circles of periodic parameters
        self.ledger: Ledger | None = None  # of the round under way
        self._workers, self._settings, self._outer_poll = workers, settings, poll
        self._began = time.monotonic() - seconds_before

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    @property
    def tally(self) -> Tally:
        return self.spent.tally

    @property
    def spent_so_far(self) -> Spent:
        """With the calls that the next round has made already, since it began or before an interruption."""
        calls = self.tally.calls + self.archive.model_calls_in(self.spent.rounds + 1)
        return replace(self.spent, tally=replace(self.tally, calls=calls))

    def _poll(self) -> None:
        self.archive.sync()
        self._outer_poll()
        if self._settings.max_seconds is not None and self.seconds > self._settings.max_seconds:
            raise BudgetSpent("max_seconds")

    def batch(self, x: Array, order: Order, job: Job | None = None, calls: int = 0) -> Batch:
        """A `job` takes the place of the model's own evaluation, and makes at most so many `calls` at each point."""
        self._poll()
        if self.spent.rounds >= self._settings.max_rounds:
            raise BudgetSpent("max_rounds")
        number, rows = self.spent.rounds + 1, None
        if not self.description.vectorized:  # whose batches stay whole, since their rounding may depend on it
            x, rows = _distinct(x)
        ledger = self._ledger(x, number, since=number if self.description.vectorized else 0)
        limit = self._settings.max_model_calls
        if limit is not None:
            new = int(np.isfinite(x).all(1).sum()) * calls if job else self._new_calls(x, order, ledger)
            if self.tally.calls + new > limit:
                raise BudgetSpent("max_model_calls")
        batch = self._evaluate(x, order, ledger, job)
        self.spent = Spent(number, self.tally + batch.tally)
        return batch if rows is None else replace(batch, points=batch.points.take(rows), rows=rows)

    def points(self, x: Array, order: Order) -> Points:
        return self.batch(x, order).points

    def uncounted(self, x: Array, order: Order) -> Batch:
        return self._evaluate(x, order, self._ledger(x, self.spent.rounds, since=0))

    def _ledger(self, x: Array, number: int, *, since: int) -> Ledger:
        """For round `number`, which may recall the calls of the rounds from `since` on."""
        points = fingerprints(x, self.description.inputs)

        def known(rows: slice) -> list[Call]:
            calls = [] if self.archive.empty else self.archive.at(set(points[rows]))
            return [call for call in calls if call.round >= since]

        return Ledger(points, number, known, self.archive.add)

    def _new_calls(self, x: Array, order: Order, ledger: Ledger) -> int:
        """The model calls that the round will count, unless a density's finite differences must search for a step."""
        old = {
            call.point
            for call in ledger.known(slice(None))
            if call.function in MODEL_FUNCTIONS and call.round < ledger.round
        }
        return int(np.isfinite(x).all(1).sum()) * self.description.calls(order) - len(old)

    def _evaluate(self, x: Array, order: Order, ledger: Ledger, job: Job | None = None) -> Batch:
        self.ledger = ledger
        try:
            return self._workers.evaluate(x, order, Frame(self.scale, self.turns, job), self._poll, ledger)
        finally:
            self.ledger = None

    def apply(self, jobs: Sequence[Callable[[Target], Any]], *, timed: bool = True) -> list[Any]:
        """Jobs that are not `timed` are made even if the run's time is up."""
        poll = self._poll if timed else self._outer_poll
        poll()
        return self._workers.ask("apply", [partial(Frame(turns=self.turns).apply, job) for job in jobs], poll)

    def map(
        self, function: Callable[..., tuple[Any, Any]], tasks: Sequence[tuple[Any, ...]]
    ) -> list[tuple[Any, Handle]]:
        return self._workers.map(function, tasks, self._poll)

    def share(self, value: Any) -> Handle:
        return self._workers.share(value)


_ROUNDING_BITS = 10  # points that differ only in these last bits, 2e-13 of their size, were meant to be the same


def _distinct(x: Array) -> tuple[Array, Array | None]:
    """The distinct rows of x, in their order, and which of them each row is. That is None if none repeats."""
    numbers: dict[bytes, int] = {}
    rows = np.array(
        [
            numbers.setdefault(row.tobytes(), len(numbers))
            for row in np.ascontiguousarray(x).view(np.int64) >> _ROUNDING_BITS
        ]
    )
    return (x, None) if len(numbers) == len(x) else (x[np.unique(rows, return_index=True)[1]], rows)
