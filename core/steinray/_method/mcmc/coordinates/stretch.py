"""A map of each coordinate by itself, which evens out its own curvature.

Many a model depends sharply on a parameter at one end of its range, and not at all at the other, where only the prior
holds it. No one step suits both. The map's slope is the root of the curvature, so z is the length along the coordinate
in the Hessian's metric. That also straightens the ridges between such parameters.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import exprel

from steinray._method.mcmc.coordinates.warp import finite
from steinray._method.numerics.linalg import TINY
from steinray._models.base import Points
from steinray._records import record
from steinray._types import Array


@record("stretch")
class Stretch:
    """The logarithm of dz/dx is linear between knots, and constant past the outer ones."""

    knots: Array  # (k, d), rising
    log_slopes: Array  # (k, d)

    @cached_property
    def _rates(self) -> Array:
        """(k + 1, d): of the log slope, on each piece."""
        return np.pad(np.diff(self.log_slopes, axis=0) / np.diff(self.knots, axis=0), ((1, 1), (0, 0)))

    @cached_property
    def _heights(self) -> Array:
        """z at the knots."""
        pieces = np.exp(self.log_slopes[:-1]) * np.diff(self.knots, axis=0) * exprel(np.diff(self.log_slopes, axis=0))
        return np.cumsum(np.pad(pieces, ((1, 0), (0, 0))), 0)

    def _piece(self, edges: Array, at: Array) -> tuple[Array, ...]:
        """Where each entry lies among the edges: x, z and the log slope at that piece's knot, and its rate."""
        piece, column = (at[:, None] > edges).sum(1), np.arange(at.shape[1])
        knot = np.maximum(piece - 1, 0), column
        return self.knots[knot], self._heights[knot], self.log_slopes[knot], self._rates[piece, column]

    def forward(self, x: Array) -> Array:
        knot, height, log_slope, rate = self._piece(self.knots, x)
        return np.asarray(height + np.exp(log_slope) * (x - knot) * exprel(rate * (x - knot)))

    def inverse(self, z: Array) -> Array:
        knot, height, log_slope, rate = self._piece(self._heights, z)
        straight = (z - height) * np.exp(-log_slope)
        return np.asarray(knot + straight / exprel(np.log1p(rate * straight)))

    def _log_slope(self, x: Array) -> tuple[Array, Array]:
        """With its derivative."""
        knot, _, log_slope, rate = self._piece(self.knots, x)
        return log_slope + rate * (x - knot), rate

    def warped(self, points: Points, z: Array | None = None) -> Points:
        (log_slope, rate), z = self._log_slope(points.x), self.forward(points.x) if z is None else z
        gradient = (points.gradient + rate) * np.exp(-log_slope)
        return finite(replace(points, x=z, energy=points.energy + log_slope.sum(1), gradient=gradient))

    def unwarped(self, points: Points) -> Points:
        log_slope, rate = self._log_slope(x := self.inverse(points.x))
        gradient = points.gradient * np.exp(log_slope) - rate
        return finite(replace(points, x=x, energy=points.energy - log_slope.sum(1), gradient=gradient))


_INNER_KNOTS = 6
_BEYOND = 0.3  # of the points' range. So far past each end, the log slope goes on as a line
_PLACES = np.r_[-_BEYOND, np.linspace(0, 1, _INNER_KNOTS), 1 + _BEYOND]
_STIFFNESS = 0.4  # the weight of a bend. It only decides where there are few points


def fit(x: Array, hessians: Array, has_prior: bool) -> Stretch:
    """By regression of each diagonal entry's logarithm. No slope is less than the prior's, if there is one."""
    low, width, units = x.min(0), np.ptp(x, axis=0), np.eye(len(_PLACES))
    bends = _STIFFNESS * np.diff(np.diff(units, axis=0) / np.diff(_PLACES)[:, None], axis=0)
    sizes, log_slopes = np.log(np.maximum(abs(np.einsum("nii->ni", hessians)), TINY)) / 2, []
    for share, size in zip(((x - low) / np.maximum(width, TINY)).T, sizes.T, strict=True):
        hats = np.column_stack([np.interp(share, _PLACES, unit) for unit in units])
        log_slopes.append(np.linalg.lstsq(np.r_[hats, bends], np.r_[size, np.zeros(len(bends))], rcond=None)[0])
    return Stretch(low + _PLACES[:, None] * width, np.maximum(0 if has_prior else -np.inf, np.transpose(log_slopes)))
