"""The Newton blocks of blocks.py, solved from products with the curvature. No block is ever formed."""

from typing import Any

import numpy as np

from steinray._method.conjugate import FORCING, conjugate_gradients
from steinray._method.curvature import Curvature, matrices, shards, times
from steinray._method.frame import Frame
from steinray._method.linalg import dot
from steinray._method.rounds import Rounds
from steinray._types import Array


def solve(frame: Frame, rows: Array, forcing: float, as_root: bool, *where: Any) -> tuple[tuple[Array, Array], None]:
    """w and wᵀAw for `rows`, from the curvature of every particle. Whitening makes M the preconditioner."""
    kernel, curvature, metric = frame.kernel(rows), list(matrices(*where)), frame.metric
    weights = kernel**frame.power
    weights[weights < 1e-12] = 0

    def block_times(active: Array, v: Array) -> Array:
        k, own, raw = weights[active], frame.y[rows[active]], metric.unwhiten(v)
        total = np.zeros_like(raw)
        for j in np.flatnonzero(k.any(0)):
            near = np.flatnonzero(k[:, j])
            total[near] += k[near, j, None] * times(curvature[j], raw[near], as_root)
        along = k * (dot(own, v)[:, None] - v @ frame.y.T)
        return metric.whiten_gradient(total) + along.sum(1, keepdims=True) * own - along @ frame.y

    w = np.nan_to_num(conjugate_gradients(block_times, frame.force(rows, kernel), forcing), posinf=0, neginf=0)
    square = [v @ times(curvature[s], v, as_root) for s, v in zip(rows, metric.unwhiten(w), strict=True)]
    return (w, np.array(square)), None


def directions(rounds: Rounds, frame: Frame, curvature: Curvature, forcing: float = FORCING) -> tuple[Array, Array]:
    (n, d), shared = frame.z.shape, rounds.share(frame)
    everything = curvature.task(np.arange(n))
    tasks = [(shared, rows, forcing, curvature.as_root, *everything) for rows in shards(n, d, curvature.as_root)]
    w, square = zip(*(result for result, _ in rounds.map(solve, tasks)), strict=True)
    return np.concatenate(w), np.concatenate(square)
