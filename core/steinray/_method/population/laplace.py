"""Each group's block given the shared coordinates, as a normal distribution, from a linear model of its predictions.

This is the first-order conditional approximation of pharmacometrics (Lindstrom and Bates, 1990). Here it only guides
the search and makes proposals, so its error is in no result.
"""

from dataclasses import dataclass

import numpy as np

from steinray._method.numerics.linalg import dot
from steinray._method.population.blocks import Blocks
from steinray._records import record
from steinray._types import Array

_LAST_Z = 8  # stands in for a value that the prior, as the shared coordinates now have it, rules out


@record("population_anchors")
class Anchors:
    """n linear models of the predictions. Each group may have been linearised at a different call."""

    own: Array  # (n, G, k): the group's block there, on the user's scale
    inputs: Array  # (n, m, c)
    predicted: Array  # (n, m)
    jacobian: Array  # (n, m, c), by the inputs

    def _arrays(self) -> tuple[Array, ...]:
        return self.own, self.inputs, self.predicted, self.jacobian

    def __len__(self) -> int:
        return len(self.own)

    def take(self, rows: Array | list[int] | slice) -> "Anchors":
        return Anchors(*(array[rows] for array in self._arrays()))

    def picked(self, rows: Array, member: Array) -> "Anchors":
        """Model i has each group g from model `rows[i, g]`."""
        by_observation = rows[:, member], np.arange(len(member))
        return Anchors(self.own[rows, np.arange(rows.shape[1])], *(each[by_observation] for each in self._arrays()[1:]))

    @staticmethod
    def concatenate(parts: list["Anchors"]) -> "Anchors":
        return Anchors(*map(np.concatenate, zip(*(part._arrays() for part in parts), strict=True)))


def times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrices, vectors)


@dataclass(frozen=True)
class Precisions:
    """Many small matrices I + RᵀR, each as its Cholesky factor L. LAPACK would stop at the first that is not finite."""

    lower: Array  # (..., k, k)

    @classmethod
    def of(cls, matrices: Array) -> "Precisions":
        lower = np.zeros_like(matrices)
        for j in range(matrices.shape[-1]):
            column = matrices[..., j:, j] - times(lower[..., j:, :j], lower[..., j, :j])
            column[..., 0] = np.maximum(column[..., 0], 1)  # as the identity ensures, but for rounding
            lower[..., j:, j] = column / np.sqrt(column[..., :1])
        return cls(lower)

    @property
    def log_root(self) -> Array:
        """Half the logarithm of each determinant."""
        return np.log(np.diagonal(self.lower, axis1=-2, axis2=-1)).sum(-1)

    def whiten(self, offsets: Array) -> Array:
        """Lᵀ v."""
        return times(self.lower.swapaxes(-1, -2), offsets)

    def colour(self, noise: Array) -> Array:
        """The inverse of `whiten`."""
        out = np.zeros_like(noise)
        for j in reversed(range(noise.shape[-1])):
            out[..., j] = (noise[..., j] - dot(self.lower[..., j + 1 :, j], out[..., j + 1 :])) / self.lower[..., j, j]
        return out

    def whiten_gradient(self, gradient: Array) -> Array:
        """L⁻¹ g."""
        out = np.zeros_like(gradient)
        for j in range(gradient.shape[-1]):
            out[..., j] = (gradient[..., j] - dot(self.lower[..., j, :j], out[..., :j])) / self.lower[..., j, j]
        return out

    def solve(self, gradient: Array) -> Array:
        return self.colour(self.whiten_gradient(gradient))


@dataclass(frozen=True)
class Quadratic:
    """Each group's part of U to second order, about `centre`, with Gauss-Newton curvature."""

    centre: Array  # (n, G, k)
    energy: Array  # (n, G)
    gradient: Array
    curvature: Array  # (n, G, k, k)

    def at(self, blocks: Array) -> Array:
        step = blocks - self.centre
        return self.energy + dot(step, self.gradient + times(self.curvature, step) / 2)

    def normal(self) -> "Normal":
        precisions = Precisions.of(self.curvature)
        step = precisions.solve(self.gradient)
        energy = self.energy - dot(step, self.gradient) / 2 + precisions.log_root
        return Normal(self.centre - step, precisions, np.where(np.isfinite(energy), energy, np.inf))


@dataclass(frozen=True)
class Normal:
    mean: Array
    precisions: Precisions
    energy: Array  # (n, G): −log of the group's likelihood, with its block integrated out

    def where(self, taken: Array, other: "Normal") -> "Normal":
        """With the points `taken` (n,) from `other`."""
        lower = np.where(taken[:, None, None, None], other.precisions.lower, self.precisions.lower)
        mean = np.where(taken[:, None, None], other.mean, self.mean)
        return Normal(mean, Precisions(lower), np.where(taken[:, None], other.energy, self.energy))


def _by_inputs(blocks: Blocks, jacobian: Array, pull: Array, weight: Array) -> tuple[Array, Array]:
    """Each cell's gradient (n, C, c) and curvature (n, C, c, c), from those (n, m) of each prediction.

    Most of a sweep's arithmetic is here, so it goes an entry at a time, and nothing of size n × m × c² is formed.
    """
    columns, pull, weight = (np.ascontiguousarray(each.T) for each in (jacobian, pull, weight))
    gradient = np.array([blocks.cell_sums @ (pull * column) for column in columns])
    curvature = np.empty((len(columns), *gradient.shape))
    for i, column in enumerate(columns):
        weighed = weight * column
        for j in range(i + 1):
            curvature[i, j] = curvature[j, i] = blocks.cell_sums @ (weighed * columns[j])
    return gradient.T.copy(), curvature.T.copy()


def expansion(blocks: Blocks, x: Array, values: Array, anchors: Anchors, damping: Array | None = None) -> Quadratic:
    """About x, whose blocks should be the anchors' own. `damping` (n, G) holds its own inputs near the anchors'."""
    z, inputs, first = x[:, blocks.own], blocks.inputs(values), blocks.first_rows
    predicted, k = np.broadcast_to(anchors.predicted, (len(x), len(blocks.member))), z.shape[2]
    local = blocks.likelihood.derivatives(predicted, values)
    weight = local.weigh(np.ones((*predicted.shape, 1)))[:, :, 0] ** 2
    offsets = inputs[:, blocks.reach[first]] - anchors.inputs[:, first]
    shift = dot(anchors.jacobian, offsets.take(blocks.cell, 1))
    pull = local.by_prediction + weight * shift
    energy = blocks.by_group(blocks.likelihood.energies(predicted, values) + shift * (local.by_prediction + pull) / 2)
    gradient, curvature = _by_inputs(blocks, anchors.jacobian, pull, weight)
    if damping is not None:
        held = (damping / np.maximum(blocks.sizes, 1))[:, blocks.member[first]] * np.bincount(blocks.cell)
        offsets = offsets * blocks.is_own[blocks.reach[first]]
        energy = energy + blocks.cells_by_group(held * dot(offsets, offsets) / 2)
        gradient += held[..., None] * offsets
        curvature += held[..., None, None] * np.eye(offsets.shape[2])
    slopes = blocks.slopes(x, inputs)
    gradient = blocks.cells_by_group(times(slopes.swapaxes(2, 3), gradient)) + z
    curvature = blocks.cells_by_group(slopes.swapaxes(2, 3) @ curvature @ slopes) + np.eye(k)
    if blocks.moves_noise[blocks.own].any():
        noise = blocks.target.linearised(x, predicted)
        gradient += noise.by_noise[:, blocks.own]
        curvature[..., range(k), range(k)] += noise.noise_root[:, blocks.own] ** 2
    return Quadratic(z, energy + dot(z, z) / 2, gradient, curvature)


def given_shared(blocks: Blocks, x: Array, anchors: Anchors, damping: Array | None = None) -> Quadratic:
    """It depends on the shared coordinates of x alone. There is one anchor, or one for each point."""
    x = blocks.prior.holding(x, blocks.with_own(np.zeros_like(x), anchors.own), blocks.is_own)[0]
    x = np.nan_to_num(x, posinf=_LAST_Z, neginf=-_LAST_Z)
    return expansion(blocks, x, blocks.prior.to_user(x), anchors, damping)
