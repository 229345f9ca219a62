"""steinray at its defaults, with its batches counted where they reach the model."""

from typing import Any

import steinray as sr
from benchmarks.peers.meter import Meter
from benchmarks.peers.problem import Problem
from benchmarks.peers.record import HESSIAN, VALUE, Outcome
from steinray._models.base import Order
from steinray._pool import Batch, LocalWorkers, Pool
from steinray._settings import Settings
from steinray._types import Array


class _CountingPool(Pool):
    """Notes the points, the highest derivative and the calls of the model's function in each round."""

    def __init__(self) -> None:
        self.meter = Meter()
        self.rounds: list[tuple[int, int, int]] = []

    def _open(self, model: Any, settings: Settings) -> LocalWorkers:
        meter, rounds = self.meter, self.rounds

        class Counting(LocalWorkers):
            def evaluate(self, x: Array, order: Order, *rest: Any, **named: Any) -> Batch:
                before = meter.calls
                batch = super().evaluate(x, order, *rest, **named)
                rounds.append((len(x), min(max(order, VALUE), HESSIAN), meter.calls - before))
                return batch

        workers = Counting(model, settings)
        called = workers._target.model_function
        # The record is frozen, and the target holds it under several names, so it is changed in place.
        object.__setattr__(called, "function", meter.around(called.function))
        return workers


def run(problem: Problem, seed: int, derivatives: bool = False) -> Outcome:
    """A black box's calls are counted. A model's own derivatives are priced as differences, like the peers'."""
    model = problem.model if derivatives else problem.black_box()
    pool = _CountingPool()
    result = sr.sample(model, pool=pool, seed=seed, progress=False)
    seconds, verified = pool.meter.own_seconds, result.verdict.status == "verified"
    if derivatives:
        return Outcome([(points, order) for points, order, _ in pool.rounds], result.draws, verified, helped=False)
    counted, stated = sum(calls for _, _, calls in pool.rounds), result.stats.model_calls
    assert counted == stated == pool.meter.calls, (
        f"{counted} calls in rounds, {pool.meter.calls} in all, {stated} stated"
    )
    return Outcome(pool.rounds, result.draws, verified, helped=False, own_seconds=seconds)
