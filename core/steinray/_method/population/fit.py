"""Fitting each cell's emulator to the calls: its nodes, its kernel's shape and its reach."""

from dataclasses import replace

import numpy as np

from steinray._method.emulation.check import MOST_ERROR
from steinray._method.emulator.fit import fewest_nodes, typical_height
from steinray._method.numerics import gaussian_process
from steinray._method.numerics.gaussian_process import Nodes, Shape, System
from steinray._method.numerics.linalg import (
    apart,
    cholesky,
    covariance,
    dot,
    farthest_points,
    lower_inverse,
    squared_distances,
)
from steinray._method.population.blocks import Blocks
from steinray._method.population.emulator import Cell
from steinray._models.base import Target
from steinray._types import Array

# Times the distance of a far draw, past which a call says nothing of the posterior. One that fits the data may lie in
# a long tail, which the draws have yet to reach.
_FURTHEST, _FURTHEST_FITTING = 2, 8
_SAME_PLACE = 0.02  # sds. A node this near to another adds less than its noise takes away
_MOST_NODES = 600


def _choose_nodes(z: Array, fits: Array, draws: Array) -> Array:
    """Rows of z: those near the whitened draws, and if there are too many, a widely spread choice of them."""
    radius = np.sqrt(dot(z, z) / np.quantile(dot(draws, draws), 0.98)) / np.where(fits, _FURTHEST_FITTING, _FURTHEST)
    rows = np.argsort(radius, kind="stable")[: max(int((radius <= 1).sum()), fewest_nodes(z.shape[1]))]
    rows = rows[apart(z[rows], _SAME_PLACE)]
    return rows[farthest_points(z[rows], _MOST_NODES)] if len(rows) > _MOST_NODES else rows


_LENGTH, _NUGGET = 3, 1e-8  # of the first kernel. A model changes slowly on the posterior's own scale
_EVALUATIONS, _MOST_OPTIMISED = 15, 200  # of a shape's likelihood, and the nodes that it is taken over
_FITTING, _WORST_EXCESS = 3, 30  # heights
# A mean leave-one-out error in U. Under it, a cell with more nodes than a shape is learnt from keeps its shape.
_NEGLIGIBLE = MOST_ERROR / 10
_REACH_MARGIN = 1.5  # sds, beyond the spacing of the outermost nodes


class _Problem:
    """One cell's nodes. `root` (rows,) weighs an error in each prediction by its harm to U.

    `height` is each call's misfit above the least, in units of what a far draw has.
    """

    def __init__(self, rows: Array, inputs: Array, predicted: Array, height: Array, draws: Array, root: Array) -> None:
        self._rows, self._root, self._mean, factor = rows, root, draws.mean(0), cholesky(covariance(draws))
        self._inverse = lower_inverse(factor)
        z, draws = ((each - self._mean) @ self._inverse.T for each in (inputs, draws))
        chosen = _choose_nodes(z, height < _FITTING, draws)
        z, self._plain = z[chosen], predicted[chosen]
        excess = np.clip(height[chosen] / _FITTING - 1, 0, _WORST_EXCESS)  # such a node only guides the fit
        self._importance = np.exp(-excess)
        self._nodes = Nodes(z, factor / np.linalg.norm(factor, axis=1, keepdims=True), excess**2, quadratic=False)

    def cell(self, shape: Shape) -> tuple[float, Cell]:
        """With its leave-one-out error. A positive output's logarithm is interpolated if that misses by less."""
        system, positive = System(self._nodes, shape), (self._plain > 0).all(0)
        plain, of_logs = system.weights(self._plain), system.weights(np.log(np.where(positive, self._plain, 1)))
        misses = self._importance @ abs(system.left_out_errors(plain))
        log_misses = self._importance @ abs(system.left_out_errors(of_logs) * self._plain)
        logged, z = positive & (log_misses < misses), self._nodes.z
        squares = squared_distances(z, z) + np.diag(np.full(len(z), np.inf))
        reach = _REACH_MARGIN + float(np.sqrt(abs(np.quantile(squares.min(1), 0.8))))
        weights = np.where(logged, of_logs, plain)
        cell = Cell(self._rows, self._mean, self._inverse, shape, system.features, z, weights, logged, reach)
        return float(np.nan_to_num(self._root @ np.where(logged, log_misses, misses), nan=np.inf)), cell

    def optimised(self, rng: np.random.Generator, logged: Array, start: Shape) -> Shape:
        values = np.log(self._plain, out=self._plain.copy(), where=logged)
        values *= self._root * np.where(logged, np.median(self._plain, 0), 1)
        rows = rng.permutation(len(values))[:_MOST_OPTIMISED]
        return gaussian_process.optimised(self._nodes.take(rows), values[rows], start, _EVALUATIONS)

    def best(self, rng: np.random.Generator, earlier: Shape | None) -> Cell:
        c = len(self._mean)
        fresh = Shape.isotropic(c, _LENGTH, _NUGGET, _NUGGET, gaussian=True)
        fresh = replace(fresh, weights=np.full(c + 1, fresh.weights[-1] - 1))
        first = self.cell(earlier or fresh)
        if earlier and len(self._plain) > _MOST_OPTIMISED and first[0] < _NEGLIGIBLE * self._importance.sum():
            return first[1]
        starts = [first[1].shape, replace(fresh, gaussian=not first[1].shape.gaussian)]
        learnt = [self.cell(self.optimised(rng, first[1].logged, start)) for start in starts]
        return min([first, *learnt], key=lambda pair: pair[0])[1]


def _cell_rows(blocks: Blocks) -> list[Array]:
    return np.split(np.argsort(blocks.cell, kind="stable"), np.cumsum(np.bincount(blocks.cell))[:-1])


def fit_cells(
    numbers: range, calls: tuple[Array, Array], draws: Array, earlier: tuple[Shape, ...], seed: int, target: Target
) -> list[Cell] | None:
    """The cells with these `numbers`. None if the model has failed too often for one.

    `calls` are the values and the predictions, and `draws` the values at which the posterior is thought to lie.
    """
    blocks, rng, (values, predicted), cells = Blocks(target), np.random.default_rng(seed), calls, []
    inputs, drawn, every = blocks.inputs(values), blocks.inputs(draws), _cell_rows(blocks)
    middle = np.nanmedian(predicted, 0, keepdims=True)
    root = np.nan_to_num(
        blocks.likelihood.derivatives(middle, np.median(draws, 0)[None]).weigh(np.ones((1, len(blocks.member), 1)))
    )
    misfits = blocks.misfits(np.tile(np.median(draws, 0), (len(values), 1)), predicted)
    heights = np.nan_to_num(misfits - misfits.min(0), nan=np.inf) / typical_height(blocks.reach.shape[1])
    for number in numbers:
        rows, columns = every[number], blocks.reach[every[number][0]]
        usable = np.isfinite(np.c_[predicted[:, rows], inputs[:, columns]]).all(1)
        if usable.sum() < fewest_nodes(len(columns)):
            return None
        known = inputs[usable][:, columns], predicted[usable][:, rows], heights[usable, blocks.member[rows[0]]]
        problem = _Problem(rows, *known, drawn[:, columns], root[0, rows, 0])
        cells.append(problem.best(rng, earlier[number] if earlier else None))
    return cells
