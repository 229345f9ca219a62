"""A triangular transport map.

In a hierarchical model, a few coordinates h set the scale, the correlations and the mean of all the others, u. Given h,
those are about normal. The map keeps h, and whitens u by that normal:

    z = D(h) (N(h) u − c(h)),

with D diagonal and N unit lower triangular. So it finds the centred form where the data are rich, the non-centred form
where they are poor, and everything between. Osmundsen, Kleppe and Liesenfeld (2021) build such a map from a declared
structure. Here it is learnt.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import expit

from steinray._method.numerics.linalg import dot
from steinray._models.base import Points
from steinray._records import record
from steinray._types import Array

AT_ONCE = 512  # points that are mapped together


@record("warp_basis")
class Basis:
    """Functions of h: 1, h in its own sds, and softplus ramps. All end as straight lines, as a log scale does."""

    mean: Array  # (k,)
    sd: Array
    slopes: Array  # (k, ramps)
    offsets: Array  # (ramps,)

    def __call__(self, h: Array) -> Array:
        t = (h - self.mean) / self.sd
        return np.column_stack([np.ones(len(t)), t, np.logaddexp(0, t @ self.slopes + self.offsets)])

    def pull_back(self, h: Array, by_function: Array) -> Array:
        """A gradient in the functions' values, as one in h."""
        k, steepness = h.shape[1], expit((h - self.mean) / self.sd @ self.slopes + self.offsets)
        return (by_function[:, 1 : 1 + k] + (by_function[:, 1 + k :] * steepness) @ self.slopes.T) / self.sd


def solve_unit_lower(lower: Array, v: Array) -> Array:
    """N⁻¹v for each row of v, where `lower` (n, m, m) is N without its diagonal."""
    solved = v.copy()
    for i in range(1, v.shape[1]):
        solved[:, i] -= dot(lower[:, i, :i], solved[:, :i])
    return solved


def solve_unit_upper(lower: Array, v: Array) -> Array:
    """The same, for Nᵀ."""
    solved = v.copy()
    for i in range(v.shape[1] - 1, 0, -1):
        solved[:, :i] -= lower[:, i, :i] * solved[:, i, None]
    return solved


def _pieces(count: int) -> list[Array]:
    """Rows to map in turn, since each point has a matrix N of its own. There are none if all can be mapped at once."""
    return np.array_split(np.arange(count), math.ceil(count / AT_ONCE)) if count > AT_ONCE else []


@record("warp")
class Warp:
    """The last three fields hold a coefficient for each function of the basis. u is measured from `centre`."""

    scales: Array  # (k,): the coordinates h
    rest: Array  # (m,): the coordinates u
    basis: Basis
    centre: Array  # (m,)
    log_size: Array  # (functions, m): of log D
    lower: Array  # (functions, m, m): of N, below its diagonal
    shift: Array  # (functions, m): of c

    def parts(self, x: Array) -> tuple[Array, Array, Array]:
        """D, N below its diagonal, and c. The points may be in either coordinates, which share h."""
        functions = self.basis(x[:, self.scales])
        return np.exp(functions @ self.log_size), np.tensordot(functions, self.lower, 1), functions @ self.shift

    def forward(self, x: Array) -> Array:
        if pieces := _pieces(len(x)):
            return np.concatenate([self.forward(x[rows]) for rows in pieces])
        (size, lower, shift), u, z = self.parts(x), x[:, self.rest] - self.centre, x.copy()
        z[:, self.rest] = size * (u + (lower @ u[:, :, None])[:, :, 0] - shift)
        return z

    def inverse(self, z: Array) -> Array:
        if pieces := _pieces(len(z)):
            return np.concatenate([self.inverse(z[rows]) for rows in pieces])
        (size, lower, shift), x = self.parts(z), z.copy()
        x[:, self.rest] = self.centre + solve_unit_lower(lower, z[:, self.rest] / size + shift)
        return x

    def _by_scales(self, x: Array, z: Array, by_rest: Array, size: Array) -> Array:
        """What the map adds to the gradient in h, given the gradient `by_rest` in z."""
        y, u = by_rest * size, x[:, self.rest] - self.centre
        by_function = y @ self.shift.T + (1 - by_rest * z[:, self.rest]) @ self.log_size.T
        by_function -= np.tensordot(y[:, :, None] * u[:, None, :], self.lower, ((1, 2), (1, 2)))
        return self.basis.pull_back(x[:, self.scales], by_function)

    def warped(self, points: Points, z: Array | None = None) -> Points:
        """The points in the new coordinates, with the density and the gradient there. `z` may be known already."""
        z = self.forward(points.x) if z is None else z
        if pieces := _pieces(len(z)):
            return Points.concatenate([self.warped(points.take(rows), z[rows]) for rows in pieces])
        (size, lower, _), gradient = self.parts(z), points.gradient.copy()
        gradient[:, self.rest] = solve_unit_upper(lower, gradient[:, self.rest]) / size
        gradient[:, self.scales] += self._by_scales(points.x, z, gradient[:, self.rest], size)
        return finite(replace(points, x=z, energy=points.energy + np.log(size).sum(1), gradient=gradient))

    def unwarped(self, points: Points) -> Points:
        if pieces := _pieces(len(points)):
            return Points.concatenate([self.unwarped(points.take(rows)) for rows in pieces])
        x, (size, lower, _), gradient = self.inverse(points.x), self.parts(points.x), points.gradient.copy()
        gradient[:, self.scales] -= self._by_scales(x, points.x, gradient[:, self.rest], size)
        y = gradient[:, self.rest] * size
        gradient[:, self.rest] = y + (y[:, None, :] @ lower)[:, 0]
        return finite(replace(points, x=x, energy=points.energy - np.log(size).sum(1), gradient=gradient))


def finite(points: Points) -> Points:
    """The points, with whatever a map has made infinite ruled out."""
    energy = np.where(np.isfinite(points.energy), points.energy, np.inf)
    smooth = points.smooth & np.isfinite(energy) & np.isfinite(points.gradient).all(1)
    return replace(points, energy=energy, gradient=np.where(smooth[:, None], points.gradient, 0), smooth=smooth)
