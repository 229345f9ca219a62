"""Fitting the map to Hessians.

Where u is normal given h, one Hessian and one gradient give D, N and c at that h exactly, wherever u is. So the points
need not be draws from the posterior, and the regressions have almost no noise.
"""

import itertools
from dataclasses import replace

import numpy as np

from steinray._method.mcmc.coordinates.warp import Basis, Warp, solve_unit_upper
from steinray._method.numerics.linalg import TINY, ScaledEigen, cholesky
from steinray._models.base import Points
from steinray._types import Array

_KNOTS, _PAIR_KNOTS = 10, 3  # along each scale, and along the sum and the difference of each pair
_SHARPNESS = 1.5  # of a ramp, in units of the knots' spacing. Neighbours then blend into a smooth curve


def _basis(h: Array) -> Basis:
    mean, sd, axes = h.mean(0), h.std(0), np.eye(h.shape[1])
    pairs = [(a + sign * b) / 2**0.5 for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    slopes, offsets = [], []
    for direction, count in [*((axis, _KNOTS) for axis in axes), *((pair, _PAIR_KNOTS) for pair in pairs)]:
        along = (h - mean) / sd @ direction
        knots, spacing = np.linspace(along.min(), along.max(), count + 2, retstep=True)
        slopes += [_SHARPNESS / spacing * direction] * count
        offsets += list(-_SHARPNESS / spacing * knots[1:-1])
    return Basis(mean, sd, np.array(slopes).T, np.array(offsets))


_PENALTIES = np.r_[np.logspace(-14, 0, 15), 1e6]  # relative to the largest eigenvalue: from none, to no ramp at all


def _ridge(functions: Array, targets: Array, weights: Array, free: int) -> Array:
    """Weighted ridge regression, with no penalty on the first `free` functions.

    Leave-one-out chooses the penalty. Its errors count as their logarithms, so that one far point cannot decide.
    """
    functions, targets = functions * weights[:, None], targets * weights[:, None]
    plain, rest = functions[:, :free], functions[:, free:]
    onto = np.linalg.qr(plain)[0]
    left, singular, right = np.linalg.svd(rest - onto @ (onto.T @ rest), full_matrices=False)
    residual, projected = targets - onto @ (onto.T @ targets), left.T @ targets

    def left_out(shrinkage: Array) -> float:
        leverage = (onto**2).sum(1) + left**2 @ shrinkage
        errors = ((residual - left @ (shrinkage[:, None] * projected)) ** 2).sum(1)
        return float(np.log1p(errors / np.maximum(1 - leverage, np.finfo(float).eps) ** 2).sum())

    shrinkage = min(
        (singular**2 / (singular**2 + each * singular[0] ** 2 + TINY) for each in _PENALTIES[::-1]), key=left_out
    )
    on_rest = right.T @ ((shrinkage / np.maximum(singular, TINY))[:, None] * projected)
    return np.r_[np.linalg.lstsq(plain, targets - rest @ on_rest, rcond=None)[0], on_rest]


def _factors(hessians: Array) -> Array:
    """Lower triangular R, with RᵀR = |H|."""
    try:
        return np.linalg.cholesky(hessians[:, ::-1, ::-1])[:, ::-1, ::-1].swapaxes(1, 2)
    except np.linalg.LinAlgError:
        return np.array([cholesky(each[::-1, ::-1])[::-1, ::-1].T for each in ScaledEigen.of(hessians).absolute()])


def fit(points: Points, hessians: Array, scales: Array) -> Warp:
    """Each error counts in conditional sds."""
    rest, h = np.delete(np.arange(points.x.shape[1]), scales), points.x[:, scales]
    basis, factors, centre = _basis(h), _factors(hessians[:, rest][:, :, rest]), points.x[:, rest].mean(0)
    functions, sizes, u = basis(h), np.einsum("nii->ni", factors), points.x[:, rest] - centre
    log_size = _ridge(functions, np.log(sizes), np.ones(len(h)), 1 + len(scales))
    size, lower = np.exp(functions @ log_size), np.zeros((*log_size.shape, len(rest)))
    spread = np.maximum(np.quantile(abs(u), 0.7, axis=0), TINY)
    for i in range(1, len(rest)):
        lower[:, i, :i] = (
            _ridge(functions, factors[:, i, :i] / sizes[:, i, None] * spread[:i], size[:, i], 1) / spread[:i]
        )
    warp = Warp(scales, rest, basis, centre, log_size, lower, np.zeros_like(log_size))
    # A standard normal's gradient is z itself. The shift is what brings the two closest.
    by_z = solve_unit_upper(warp.parts(points.x)[1], points.gradient[:, rest]) / size
    shifts = (warp.forward(points.x)[:, rest] - by_z) / size
    return replace(warp, shift=np.hstack([_ridge(functions, shifts[:, [i]], size[:, i], 1) for i in range(len(rest))]))
