"""steinray, with its batches counted where they reach the model."""

from typing import Any

import steinray as sr
from benchmarks.peers.problem import Problem
from benchmarks.peers.record import HESSIAN, Outcome
from steinray._models.base import Order
from steinray._pool import Batch, LocalWorkers, Pool
from steinray._settings import Settings
from steinray._types import Array


class _CountingPool(Pool):
    def __init__(self) -> None:
        self.rounds: list[tuple[int, int]] = []

    def _open(self, model: Any, settings: Settings) -> LocalWorkers:
        rounds = self.rounds

        class Counting(LocalWorkers):
            def evaluate(self, x: Array, order: Order, *rest: Any, **named: Any) -> Batch:
                rounds.append((len(x), min(order, HESSIAN)))
                return super().evaluate(x, order, *rest, **named)

        return Counting(model, settings)


def run(problem: Problem, seed: int, **settings: Any) -> Outcome:
    pool = _CountingPool()
    result = sr.sample(problem.model, pool=pool, seed=seed, progress=False, **settings)
    return Outcome(pool.rounds, result.draws, result.verdict.status == "verified", helped=False)
