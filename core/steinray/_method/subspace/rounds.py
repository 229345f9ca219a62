"""Rounds of forward solves and of products with the Jacobian. What is as large as a Jacobian stays on the workers.

The archive is left out: a field's calls would fill a disk, and none is ever asked for twice.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from steinray._method.evaluation.curvature import Curvature, matrices
from steinray._method.evaluation.evaluator import Evaluator
from steinray._models.base import Description, Order, Points, Target
from steinray._models.calls import CallLog, Tally
from steinray._models.inverse import InverseTarget
from steinray._models.tangent import Tangent
from steinray._types import Array

# What to compute at a point: the gradient of U, or None, and arrays that stay on the worker.
Task = Callable[[Tangent], tuple[Array | None, tuple[Array, ...]]]


def inverse(target: Target) -> InverseTarget:
    assert isinstance(target, InverseTarget)
    return target


def _values(order: Order, target: Target, x: Array, log: CallLog) -> tuple[Points, Tally, Any]:
    log.memo = None
    return target.evaluate(x, order, None, log)


def _each_point(task: Task, target: Target, x: Array, log: CallLog) -> tuple[Points, Tally, Any]:
    """Point by point, so that a Jacobian can reuse the factorisation of the forward solve just before it."""
    log.memo = None
    with np.errstate(all="ignore"):
        points = Points.rejected(x, target.to_user(x), target.description.outputs)
        kept: list[tuple[Array, ...]] = [()] * len(x)
        for i in range(len(x)):
            energy, predicted, tangent = inverse(target).tangent(x[i], points.values[i], log)
            points.energy[i], points.predicted[i] = energy, predicted[: points.predicted.shape[1]]
            if tangent:
                gradient, arrays = task(tangent)
                points.smooth[i] = all(
                    np.isfinite(each).all() for each in (*arrays, 0 if gradient is None else gradient)
                )
            if points.smooth[i]:
                points.gradient[i], kept[i] = 0 if gradient is None else gradient, arrays
    return points, log.tally(), kept


def _gradient(tangent: Tangent) -> tuple[Array, tuple[Array, ...]]:
    return tangent.gradient(), ()


def _each_kept(function: Callable[..., Any], shared: Any, *where: Any) -> tuple[list[Any], None]:
    return [function(shared, *arrays) for arrays in matrices(*where)], None


def _as_they_are(_: None, *arrays: Array) -> tuple[Array, ...]:
    return arrays


_SHARDS = 4  # of the points whose kept arrays are read. Each may send back as much as a whole basis


def shards_of(rows: Array) -> list[Array]:
    """They do not depend on the number of workers, so neither does the rounding of a sum over them."""
    return np.array_split(rows, min(_SHARDS, len(rows))) if len(rows) else []


@dataclass(frozen=True)
class Solver:
    """The model, as the stages of a field ask for it. `solves` is the model calls that one product counts as."""

    evaluator: Evaluator
    solves: int

    @property
    def description(self) -> Description:
        return self.evaluator.description

    def values(self, x: Array) -> Points:
        return self.evaluator.batch(x, Order.VALUE, partial(_values, Order.VALUE), 1).points

    def predictions(self, x: Array) -> Points:
        """As `values`, with the prediction however long that is."""
        return self.evaluator.batch(x, Order.PREDICTION, partial(_values, Order.PREDICTION), 1).points

    def gradients(self, x: Array) -> Points:
        return self.at(x, _gradient, 1)[0]

    def at(self, x: Array, task: Task, products: int, forward: int = 0) -> tuple[Points, Curvature]:
        """One round. At each point, `task` makes at most so many `products`, and `forward` solves of its own."""
        calls = self.description.calls(Order.GRADIENT) + forward + products * self.solves
        batch = self.evaluator.batch(x, Order.PRODUCTS, partial(_each_point, task), calls)
        kept = Curvature.of(batch.parts)
        return batch.points, kept if batch.rows is None else kept.take(batch.rows)

    def read(
        self, kept: Curvature, rows: Array, function: Callable[..., Any] = _as_they_are, shared: Any = None
    ) -> list[Any]:
        """`function(shared, *arrays)` for the arrays of each of `rows`, which must be smooth."""
        shared = self.evaluator.share(shared)
        tasks = [(function, shared, *kept.task(shard)) for shard in shards_of(rows)]
        return [each for results, _ in self.evaluator.map(_each_kept, tasks) for each in results]
