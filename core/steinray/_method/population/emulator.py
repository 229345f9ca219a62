"""A small emulator for each cell: the observations of one group that depend on the same inputs.

Every call gives every cell a node, so the calls that an emulator needs do not grow with the number of groups.
"""

from dataclasses import dataclass

import numpy as np

from steinray._method.numerics import rbf
from steinray._method.numerics.gaussian_process import Shape
from steinray._method.numerics.linalg import as_columns, as_rows
from steinray._method.population.blocks import Blocks
from steinray._records import record
from steinray._types import Array


@record("population_cell")
class Cell:
    rows: Array  # its observations
    mean: Array  # the whitened inputs are z = (u − mean) inverseᵀ
    inverse: Array
    shape: Shape
    features: Array  # the kernel's argument is z @ features
    nodes: Array  # as z
    weights: Array  # (nodes + 1 + c, rows): of a kernel on each node, and then of a linear trend
    logged: Array  # (rows,): the logarithm is interpolated
    reach: float  # past this distance from every node, Û is made to rise, so that it invents no mode


@dataclass(frozen=True)
class Emulated:
    predicted: Array  # (n, m)
    gap: Array  # (n, G): the distance to the nearest node, in the group's worst cell
    barrier: Array  # (n, G)
    jacobian: Array | None  # (n, m, c), by the inputs


_STEEPENING = 3  # sds. From there the barrier grows as a fourth power, so that no extrapolated trend can outrun it


class _Prepared:
    """The part of a cell's arithmetic that needs no point, done once."""

    def __init__(self, cell: Cell) -> None:
        count, self.cell = len(cell.nodes), cell
        self.nodes = as_columns(cell.nodes)
        self.featured = as_columns(cell.nodes @ cell.features, rbf.square_scale(gaussian=cell.shape.gaussian))
        self.on_nodes, self.on_trend = cell.weights[:count], cell.weights[count:]
        # By the inputs, a kernel's gradient is its fall times (node − z) @ this.
        self.pull = rbf.fall_scale(gaussian=cell.shape.gaussian) * cell.features @ cell.features.T @ cell.inverse
        pulls = np.c_[np.ones(count), cell.nodes @ self.pull]
        self.on_falls = (pulls[:, :, None] * self.on_nodes[:, None, :]).reshape(count, -1)
        self.trend_slopes = (self.on_trend[1:].T @ cell.inverse).T[:, :, None]

    def slopes(self, z: Array, fall: Array) -> Array:
        """(c, rows, n), of what is interpolated."""
        sums = (self.on_falls.T @ fall.T).reshape(z.shape[1] + 1, -1, len(z))
        return np.asarray(sums[1:] - sums[0] * (self.pull.T @ z.T)[:, None, :] + self.trend_slopes)


class Emulator:
    """All the cells. The chains spend most of their time here, so only what needs a cell's nodes goes cell by cell."""

    def __init__(self, blocks: Blocks, cells: tuple[Cell, ...]) -> None:
        first, self._blocks = [cell.rows[0] for cell in cells], blocks
        self._cells, self._columns, self._groups = (
            [_Prepared(cell) for cell in cells],
            blocks.reach[first],
            blocks.member[first],
        )
        self._mean, self._inverse, self._features, self._reach = (
            np.array([getattr(cell, name) for cell in cells]) for name in ("mean", "inverse", "features", "reach")
        )
        self._logged = np.zeros((len(blocks.member), 1), bool)
        for cell in cells:
            self._logged[cell.rows, 0] = cell.logged

    def _worst(self, of_cells: Array) -> Array:
        """From (C, n) to (n, G), and 0 at least."""
        found = np.zeros((len(self._blocks.own), of_cells.shape[1]))
        np.maximum.at(found, self._groups, of_cells)
        return found.T.copy()

    def at(self, values: Array, *, with_jacobian: bool = False) -> Emulated:
        (m, c), n = self._blocks.reach.shape, len(values)
        inputs = self._blocks.inputs(values)[:, self._columns].swapaxes(0, 1)
        z = (inputs - self._mean[:, None, :]) @ self._inverse.swapaxes(1, 2)
        plain, featured = as_rows(z), as_rows(z @ self._features)
        y, squares, slopes = np.empty((m, n)), np.empty(z.shape[:2]), np.empty((c, m, n * with_jacobian))
        for i, each in enumerate(self._cells):
            kernel, fall = rbf.of_squares(featured[i] @ each.featured, gaussian=each.cell.shape.gaussian)
            y[each.cell.rows] = (kernel @ each.on_nodes + each.on_trend[0] + z[i] @ each.on_trend[1:]).T
            squares[i] = (plain[i] @ each.nodes).min(1)
            if with_jacobian:
                slopes[:, each.cell.rows] = each.slopes(z[i], fall)
        np.exp(y, out=y, where=self._logged)
        jacobian = np.multiply(slopes, y, out=slopes, where=self._logged).T if with_jacobian else None
        distance = np.sqrt(abs(squares))
        past = self._worst(distance - self._reach[:, None])
        return Emulated(y.T.copy(), self._worst(distance), past**2 * (1 + (past / _STEEPENING) ** 2), jacobian)
