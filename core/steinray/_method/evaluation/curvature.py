"""The particles' curvature, which stays with the workers: where it lies, its repair, and its mean."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from steinray._method.evaluation.density import ShardedDensity
from steinray._method.numerics.linalg import ScaledEigen, cholesky, lower_inverse, spectral
from steinray._models.base import Description, Order, Points
from steinray._pool import Handle
from steinray._types import Array

_FLOOR = (
    1e-3  # of a repaired Hessian's eigenvalues, relative to the metric: no step is over 30 sds for lack of curvature
)
_WORTH_A_TASK = 1e8  # floating-point operations: some milliseconds, against about one to send a task
_MOST_SMALL_SHARDS = 8  # each shard reads all the curvature, so more of them mostly add traffic
_FULL_SHARD = 256  # particles. The product that sums the blocks needs about this many rows to run at full speed
_LEAST_ROOT_SHARD = 16  # particles. Each shard of roots sums a d × d matrix, which fewer would not repay


def shards(n: int, d: int, as_root: bool = False) -> list[Array]:
    """The particles of each shard. They depend on the size alone, so sums round alike for any number of workers."""
    worth_sending = min(_MOST_SMALL_SHARDS, math.ceil(n * d * d * (n + 6 * d) / _WORTH_A_TASK))
    if n >= 2 * _FULL_SHARD:
        worth_sending = min(worth_sending, _MOST_SMALL_SHARDS // 2)
    if as_root:
        worth_sending = min(worth_sending, n // _LEAST_ROOT_SHARD)
    return np.array_split(np.arange(n), min(n, max(2, worth_sending, math.ceil(n / _FULL_SHARD))))


@dataclass(frozen=True)
class Curvature:
    """Particle i's matrix is number `row[i]` of the stack behind `handles[source[i]]`."""

    handles: tuple[Handle, ...]
    source: Array
    row: Array
    as_root: bool = False  # the stacks hold R, for A = I + RᵀR

    @classmethod
    def of(cls, parts: Any, as_root: bool = False) -> "Curvature":
        """From (handle, count) pairs for consecutive particles."""
        handles, counts = zip(*parts, strict=True)
        source, row = np.repeat(np.arange(len(counts)), counts), np.concatenate([np.arange(k) for k in counts])
        return cls(handles, source, row, as_root)

    def __len__(self) -> int:
        return len(self.row)

    def take(self, rows: Array) -> "Curvature":
        """Handles that no particle needs are dropped, which frees their memory."""
        used, source = np.unique(self.source[rows], return_inverse=True)
        return Curvature(tuple(self.handles[i] for i in used), source, self.row[rows], self.as_root)

    def put(self, rows: Array, new: "Curvature") -> "Curvature":
        source, row = self.source.copy(), self.row.copy()
        source[rows], row[rows] = new.source + len(self.handles), new.row
        return Curvature(self.handles + new.handles, source, row, self.as_root).take(np.arange(len(row)))

    def accept(self, accepted: Array, trial: "Curvature") -> "Curvature":
        return self.put(accepted, trial.take(accepted))

    def task(self, rows: Array) -> tuple[Any, ...]:
        """The last arguments of a task, from which `matrices` reads these particles' curvature."""
        part = self.take(rows)
        return (part.source, part.row, *part.handles)

    def fetch(self, density: ShardedDensity, rows: Array) -> Array:
        """The matrices of a few particles."""
        d = density.description.dimension
        if not len(rows):
            return np.empty((0, d, d))
        stack = np.array(density.map(_stack, [self.task(rows)])[0][0])
        return np.eye(d) + stack.swapaxes(1, 2) @ stack if self.as_root else stack


def matrices(source: Array, row: Array, *stacks: Array) -> Iterator[Array]:
    return (stacks[s][r] for s, r in zip(source, row, strict=True))


def _stack(*where: Any) -> tuple[Array, None]:
    return np.stack(list(matrices(*where))), None


def times(stored: Array, v: Array, as_root: bool) -> Array:
    """A v for each row of v."""
    return v + v @ stored.T @ stored if as_root else v @ stored


def smallest_order(description: Description) -> Order:
    """The form of the curvature that takes the least memory."""
    return Order.ROOT if description.rank is not None and description.rank < description.dimension else Order.CURVATURE


def evaluate(density: ShardedDensity, x: Array, order: Order = Order.CURVATURE) -> tuple[Points, Curvature]:
    """One round of U, g and curvature."""
    batch = density.batch(x, order)
    curvature = Curvature.of(batch.parts, order == Order.ROOT)
    return batch.points, curvature if batch.rows is None else curvature.take(batch.rows)


def restore(density: ShardedDensity, x: Array, order: Order) -> Curvature:
    """Curvature that has been lost, or that a checkpoint did not hold."""
    return Curvature.of(density.uncounted(x, order).parts, order == Order.ROOT)


def _sum(as_root: bool, *where: Any) -> tuple[Array, None]:
    d = where[-1].shape[-1]
    total = np.eye(d) * len(where[0]) * as_root
    for stored in matrices(*where):
        if as_root:
            blas.dsyrk(1, stored.T, beta=1, c=total.T, overwrite_c=True)  # fills the lower triangle of `total`
        else:
            total += stored
    return total + np.tril(total, -1).T if as_root else total, None


def _repair(metric: Array | None, *where: Any) -> tuple[tuple[Array, list[int]], Array]:
    """The sum of a shard's repaired Hessians, which of them changed, and their replacements."""
    factor = None if metric is None else cholesky(metric)
    inverse = None if factor is None else lower_inverse(factor)
    floor = 0 if metric is None else _FLOOR * metric
    total, changed, replacements = np.zeros_like(next(matrices(*where))), [], []
    for i, hessian in enumerate(matrices(*where)):
        # Most Hessians need nothing, and a Cholesky factor shows that far sooner than eigenvalues do.
        if lapack.dpotrf((hessian - floor).T, lower=True, clean=False, overwrite_a=True)[1]:
            if factor is None or inverse is None:
                hessian = ScaledEigen.of(hessian[None]).absolute()[0]
            else:
                whitened = np.nan_to_num(inverse @ hessian @ inverse.T)
                hessian = factor @ spectral(whitened, lambda e: np.maximum(abs(e), _FLOOR)) @ factor.T
            changed.append(i)
            replacements.append(hessian)
        total += hessian
    return (total, changed), np.array(replacements)


def positive(density: ShardedDensity, curvature: Curvature, previous: Array | None) -> tuple[Curvature, Array]:
    """Positive definite curvature A, and the metric M = mean A.

    An exact Hessian is whitened by the `previous` metric, and its eigenvalues are taken in absolute value and
    floored. With no metric yet it is scaled to a unit diagonal. Either way the units do not matter.
    """
    n = len(curvature)
    groups = shards(n, density.description.dimension, curvature.as_root)
    if not density.description.exact_hessian:
        sums = density.map(_sum, [(curvature.as_root, *curvature.task(rows)) for rows in groups])
        return curvature, reduce(np.add, (total for total, _ in sums)) / n
    results = density.map(_repair, [(previous, *curvature.task(rows)) for rows in groups])
    for rows, ((_, changed), handle) in zip(groups, results, strict=True):
        if changed:
            curvature = curvature.put(rows[changed], Curvature.of([(handle, len(changed))]))
    return curvature, reduce(np.add, (total for (total, _), _ in results)) / n
