"""The emulator as a `ShardedDensity`, so that the stages run on it as they do on the model, but at no cost in calls."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from steinray._method.emulation.regions import Region
from steinray._method.emulator.density import EmulatedDensity, Emulator
from steinray._method.evaluation.curvature import shards
from steinray._method.evaluation.density import ShardedDensity
from steinray._method.mcmc.moves.pilot import whitened_hessians
from steinray._method.numerics.linalg import cholesky, covariance, lower_inverse
from steinray._models.base import Order, Points, Target
from steinray._models.calls import Tally
from steinray._pool import Batch, Handle
from steinray._types import Array


class ShardedEmulator:
    """It works on the workers of `model`."""

    def __init__(self, model: ShardedDensity, emulator: Emulator, regions: Sequence[Region]) -> None:
        self.description = replace(model.description, exact_hessian=True, rank=None)
        self._model, self._emulator = model, emulator
        self._factors = [cholesky(covariance(region.draws)) for region in regions]

    @property
    def tally(self) -> Tally:
        return Tally()

    def batch(self, x: Array, order: Order) -> Batch:
        jobs = [partial(_evaluate, self._emulator, self._factors, x[rows], order) for rows in shards(*x.shape)]
        points, hessians = zip(*self.apply(jobs), strict=True)
        parts = [(self.share(each), len(each)) for each in hessians if each is not None]
        return Batch(Points.concatenate(list(points)), Tally(), parts)

    uncounted = batch

    def points(self, x: Array, order: Order) -> Points:
        return self.batch(x, order).points

    def apply(self, jobs: Sequence[Callable[[Target], Any]]) -> list[Any]:
        return self._model.apply(jobs)

    def map(
        self, function: Callable[..., tuple[Any, Any]], tasks: Sequence[tuple[Any, ...]]
    ) -> list[tuple[Any, Handle]]:
        return self._model.map(function, tasks)

    def share(self, value: Any) -> Handle:
        return self._model.share(value)


def hessians_of(density: EmulatedDensity, factors: Sequence[Array], x: Array) -> Array:
    """Of Û, by differences on the scale of each point's own patch, whose covariance has the Cholesky factor given."""
    hessians, owner = np.zeros((len(x), x.shape[1], x.shape[1])), density.emulator.owners(x)
    for number in np.unique(owner):
        rows, inverse = owner == number, lower_inverse(factors[number])
        hessians[rows] = inverse.T @ whitened_hessians(density, x[rows], factors[number]) @ inverse
    return hessians


def _evaluate(
    emulator: Emulator, factors: Sequence[Array], x: Array, order: Order, target: Target
) -> tuple[Points, Array | None]:
    density = EmulatedDensity(emulator, target)
    points = replace(density.points(x, order), values=target.to_user(x))
    return points, hessians_of(density, factors, x) if order >= Order.CURVATURE else None
