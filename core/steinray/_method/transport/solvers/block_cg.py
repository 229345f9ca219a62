"""The Newton blocks of blocks.py, solved from products with the curvature. No block is ever formed."""

from typing import Any

import numpy as np

from steinray._method.evaluation.curvature import Curvature, matrices, shards, times
from steinray._method.evaluation.density import ShardedDensity
from steinray._method.numerics.cg import FORCING, conjugate_gradients
from steinray._method.numerics.linalg import dot
from steinray._method.transport.geometry import Geometry
from steinray._types import Array

_NEGLIGIBLE = 1e-12  # a kernel value, whose product with a curvature is not worth computing


def solve(
    geometry: Geometry, rows: Array, forcing: float, as_root: bool, *where: Any
) -> tuple[tuple[Array, Array], None]:
    """w and wᵀAw for `rows`, from the curvature of every particle. Whitening makes M the preconditioner."""
    kernel, curvature, metric = geometry.kernel(rows), list(matrices(*where)), geometry.metric
    weights = kernel**geometry.power
    weights[weights < _NEGLIGIBLE] = 0

    def block_times(active: Array, v: Array) -> Array:
        k, own, raw = weights[active], geometry.y[rows[active]], metric.unwhiten(v)
        total = np.zeros_like(raw)
        for j in np.flatnonzero(k.any(0)):
            near = np.flatnonzero(k[:, j])
            total[near] += k[near, j, None] * times(curvature[j], raw[near], as_root)
        along = k * (dot(own, v)[:, None] - v @ geometry.y.T)
        return metric.whiten_gradient(total) + along.sum(1, keepdims=True) * own - along @ geometry.y

    w = np.nan_to_num(conjugate_gradients(block_times, geometry.force(rows, kernel), forcing), posinf=0, neginf=0)
    square = [v @ times(curvature[s], v, as_root) for s, v in zip(rows, metric.unwhiten(w), strict=True)]
    return (w, np.array(square)), None


def directions(
    density: ShardedDensity, geometry: Geometry, curvature: Curvature, forcing: float = FORCING
) -> tuple[Array, Array]:
    (n, d), shared = geometry.z.shape, density.share(geometry)
    everything = curvature.task(np.arange(n))
    tasks = [(shared, rows, forcing, curvature.as_root, *everything) for rows in shards(n, d, curvature.as_root)]
    w, square = zip(*(result for result, _ in density.map(solve, tasks)), strict=True)
    return np.concatenate(w), np.concatenate(square)
