"""A model's coordinates as a block for each group, and the rest, which the groups share.

The groups are those of the factor that has most. Given the shared coordinates, their blocks are independent. Arrays are
(n, G, k) for the blocks of n points, and (n, m, c) for the c inputs of each of m predictions. A cell is the
observations of one group that have the same inputs, and there are C of them.
"""

import math
from collections.abc import Collection

import numpy as np
from scipy import sparse

from steinray._method.numerics.linalg import TINY
from steinray._models.base import Target
from steinray._models.inverse import InverseTarget
from steinray._types import Array

_PRIOR_DRAWS = 512
_IQR = 1.349  # of a standard normal
_STEP = 1e-5  # in z, of the differences that pass through the prior alone


def _skewness(draws: Array) -> Array:
    """Bowley's, which heavy tails do not upset, of each column."""
    low, middle, high = np.quantile(draws, [0.1, 0.5, 0.9], axis=0)
    return abs(high + low - 2 * middle) / (high - low + TINY)


def _summing(owners: Array, count: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))), (count, len(owners)))


def _summed(sums: sparse.csr_array, terms: Array) -> Array:
    n, m, *rest = terms.shape
    return np.asarray(sums @ terms.swapaxes(0, 1).reshape(m, -1)).reshape(-1, n, *rest).swapaxes(0, 1)


class Blocks:
    """A prediction's inputs u are its parameters, or their logarithms where that makes the prior more symmetric.

    They are in units of the prior's spread. Unlike z, they stay put when a population's mean or sd changes.
    """

    def __init__(self, target: Target) -> None:
        assert isinstance(target, InverseTarget)
        grouping = target.description.grouping
        assert grouping
        self.target, (self.prior, self.likelihood) = target, target.parts
        self.own, self.member, self.reach = grouping.columns[0], grouping.members[0], grouping.reach
        d, layout = target.description.dimension, self.prior.layout
        self.is_own, self.is_input = np.isin(np.arange(d), self.own), np.isin(np.arange(d), self.reach)
        self.shared = grouping.shared(d)
        self.sizes = np.bincount(self.member, minlength=len(self.own))
        _, first, cell = np.unique(np.c_[self.member, self.reach], axis=0, return_index=True, return_inverse=True)
        self.cell, self.first_rows = cell.ravel(), first  # each observation's cell, and each cell's first observation
        self._sums, self.cell_sums = _summing(self.member, len(self.own)), _summing(self.cell, len(first))
        self._sums_of_cells = _summing(self.member[first], len(self.own))
        shared_inputs = [name for name, part in layout.slices.items() if (self.is_input & ~self.is_own)[part].any()]
        self.moves_noise, self.moves_shared_input = self._moving(self.likelihood.names), self._moving(shared_inputs)

        draws = self.prior.to_user(np.random.default_rng(0).standard_normal((_PRIOR_DRAWS, d)))[:, self.reach[0]]
        logs = np.log(np.maximum(draws, TINY))
        logged = (draws >= 0).all(0) & (_skewness(logs) < _skewness(draws))
        low, high = np.quantile(np.where(logged, logs, draws), [0.25, 0.75], axis=0)
        self._logged, self._spread = np.zeros(d, bool), np.ones(d)
        self._logged[self.reach], self._spread[self.reach] = logged, (high - low) / _IQR

    def _moving(self, names: Collection[str]) -> Array:
        """Which coordinates those parameters depend on."""
        found, layout = self.prior.ancestors(names), self.prior.layout
        return np.repeat([name in found for name in layout.names], [math.prod(shape) for shape in layout.shapes])

    def inputs(self, values: Array) -> Array:
        """u (n, d). Only the columns in `reach` mean anything."""
        return np.log(values, out=values.copy(), where=self._logged) / self._spread

    def values_at(self, inputs: Array) -> Array:
        return np.exp(inputs * self._spread, out=inputs * self._spread, where=self._logged)

    def by_group(self, terms: Array) -> Array:
        """Sums (n, m, ...) to (n, G, ...)."""
        return _summed(self._sums, terms)

    def cells_by_group(self, terms: Array) -> Array:
        """Sums (n, C, ...) to (n, G, ...)."""
        return _summed(self._sums_of_cells, terms)

    def misfits(self, values: Array, predicted: Array) -> Array:
        """Each group's −log likelihood (n, G). It is +inf where the density is zero."""
        found = self.by_group(self.likelihood.energies(predicted, values))
        return np.where(np.isfinite(found), found, np.inf)

    def with_own(self, x: Array, blocks: Array) -> Array:
        x = x.copy()
        x[:, self.own] = blocks
        return x

    def slopes(self, x: Array, inputs: Array) -> Array:
        """Of each cell's inputs by its own group's block (n, C, c, k), at x, whose `inputs` are known."""
        found = []
        for columns in self.own.T:
            moved = x.copy()
            moved[:, columns] += _STEP
            found.append((self.inputs(self.prior.to_user(moved)) - inputs) / _STEP)
        return np.stack(found, -1)[:, self.reach[self.first_rows]]
