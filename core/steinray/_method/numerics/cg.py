"""Newton-CG: conjugate gradients that stop early, and at negative curvature (Nocedal and Wright, 2006, section 7.1)."""

from collections.abc import Callable

import numpy as np

from steinray._method.numerics.linalg import TINY, dot
from steinray._types import Array

FORCING = 0.1  # the residual at which to stop. The system is itself only a local model, so more digits gain nothing
_MOST_ITERATIONS = 200  # whitened systems need a few tens, so this only ends one that rounding has stalled


def conjugate_gradients(times: Callable[[Array, Array], Array], b: Array, forcing: float) -> Array:
    """Solves Bᵢ xᵢ = bᵢ for each row of b, to a residual of `forcing` ‖bᵢ‖. `times(rows, v)` gives Bᵢ vᵢ for `rows`."""
    size = np.maximum(abs(b).max(1, keepdims=True), TINY)
    residual = b / size
    x, search, square = np.zeros_like(b), residual.copy(), dot(residual, residual)
    enough, rows = forcing**2 * square, np.flatnonzero(square > 0)
    for _ in range(_MOST_ITERATIONS):
        if not len(rows):
            break
        product = times(rows, search[rows])
        bend = dot(search[rows], product)
        rows, product, bend = rows[bend > 0], product[bend > 0], bend[bend > 0]
        step = (square[rows] / bend)[:, None]
        x[rows] += step * search[rows]
        residual[rows] -= step * product
        latest = dot(residual[rows], residual[rows])
        search[rows] = residual[rows] + (latest / square[rows])[:, None] * search[rows]
        square[rows] = latest
        rows = rows[latest > enough[rows]]
    return x * size
