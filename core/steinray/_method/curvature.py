"""The particles' curvature, which stays with the workers: where it lies, its repair, and its mean."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from steinray._method.linalg import ScaledEigen, cholesky, lower_inverse, spectral
from steinray._method.rounds import Rounds
from steinray._models.base import Order, Points
from steinray._pool import Batch, Handle
from steinray._types import Array

_FLOOR = 1e-3  # of a repaired Hessian's eigenvalues, relative to the metric


def shards(n: int, d: int) -> list[Array]:
    """The particles of each shard. They depend on the size alone, so sums round alike for any number of workers."""
    worth_sending = min(8, math.ceil(n * d * d * (n + 6 * d) / 1e8))
    return np.array_split(np.arange(n), min(n, max(2, worth_sending, math.ceil(n / 256))))


@dataclass(frozen=True)
class Curvature:
    """Particle i's matrix is number `row[i]` of the stack behind `handles[source[i]]`."""

    handles: tuple[Handle, ...]
    source: Array
    row: Array

    @classmethod
    def of(cls, parts: Any) -> "Curvature":
        """From (handle, count) pairs for consecutive particles."""
        handles, counts = zip(*parts, strict=True)
        return cls(handles, np.repeat(np.arange(len(counts)), counts), np.concatenate([np.arange(k) for k in counts]))

    def __len__(self) -> int:
        return len(self.row)

    def take(self, rows: Array) -> "Curvature":
        """Handles that no particle needs are dropped, which frees their memory."""
        used, source = np.unique(self.source[rows], return_inverse=True)
        return Curvature(tuple(self.handles[i] for i in used), source, self.row[rows])

    def put(self, rows: Array, new: "Curvature") -> "Curvature":
        source, row = self.source.copy(), self.row.copy()
        source[rows], row[rows] = new.source + len(self.handles), new.row
        return Curvature(self.handles + new.handles, source, row).take(np.arange(len(row)))

    def accept(self, accepted: Array, trial: "Curvature") -> "Curvature":
        return self.put(accepted, trial.take(accepted))

    def task(self, rows: Array) -> tuple[Any, ...]:
        """The last arguments of a task, from which `matrices` reads these particles' curvature."""
        part = self.take(rows)
        return (part.source, part.row, *part.handles)

    def fetch(self, rounds: Rounds, rows: Array) -> Array:
        return np.array(rounds.map(_stack, [self.task(rows)])[0][0])


def matrices(source: Array, row: Array, *stacks: Array) -> Iterator[Array]:
    return (stacks[s][r] for s, r in zip(source, row, strict=True))


def _stack(*where: Any) -> tuple[Array, None]:
    return np.stack(list(matrices(*where))), None


def evaluate(rounds: Rounds, x: Array) -> tuple[Points, Curvature]:
    """One round of U, g and curvature."""
    return unpack(rounds.batch(x, Order.CURVATURE))


def unpack(batch: Batch) -> tuple[Points, Curvature]:
    return batch.points, Curvature.of(batch.parts)


def _sum(*where: Any) -> tuple[Array, None]:
    stream = matrices(*where)
    total = next(stream).copy()
    for matrix in stream:
        total += matrix
    return total, None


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


def positive(rounds: Rounds, curvature: Curvature, previous: Array | None) -> tuple[Curvature, Array]:
    """Positive definite curvature A, and the metric M = mean A.

    An exact Hessian is whitened by the `previous` metric, and its eigenvalues are taken in absolute value and
    floored. With no metric yet it is scaled to a unit diagonal. Either way the units do not matter.
    """
    n = len(curvature)
    groups = shards(n, rounds.description.dimension)
    if not rounds.description.exact_hessian:
        return curvature, np.sum(
            [total for total, _ in rounds.map(_sum, [curvature.task(rows) for rows in groups])], 0
        ) / n
    results = rounds.map(_repair, [(previous, *curvature.task(rows)) for rows in groups])
    for rows, ((_, changed), handle) in zip(groups, results, strict=True):
        if changed:
            curvature = curvature.put(rows[changed], Curvature.of([(handle, len(changed))]))
    return curvature, np.sum([total for (total, _), _ in results], 0) / n
