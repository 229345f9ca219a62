"""The paper's whole Newton system, which couples all particles. One worker solves it.

    Σₖ Hˢᵏ αᵏ = Gₛ,    Hˢᵏ = Σⱼ (Aⱼ kⱼₛ kⱼₖ + ∇kⱼₛ ∇kⱼₖᵀ),    wₛ = Σₖ kₛₖ αᵏ

It is close to singular, so a ridge is added to the diagonal of its mean over j.
"""

from typing import Any

import numpy as np
from scipy.linalg import cho_solve

from steinray._method.evaluation.curvature import Curvature, matrices
from steinray._method.evaluation.density import ShardedDensity
from steinray._method.numerics.cg import FORCING, conjugate_gradients
from steinray._method.numerics.linalg import cholesky, dot
from steinray._method.transport.geometry import Geometry
from steinray._types import Array

# The authors' 1e-6 is too little for the isotropic kernel: its directions are then too rough to follow.
RIDGE = 1e-4


def system(geometry: Geometry, kernel: Array, curvature: Array) -> Array:
    """H, as (nd, nd). `curvature` is whitened."""
    n, d = geometry.z.shape
    slopes = (kernel[:, :, None] * (geometry.y - geometry.y[:, None])).reshape(n, n * d)
    matrix = slopes.T @ slopes
    entries = matrix.reshape(n, d, n, d)
    for a in range(d):
        weighted = (kernel[:, :, None] * curvature[:, a, None, :]).reshape(n, n * d)
        entries[:, a] += (kernel @ weighted).reshape(n, n, d)
    matrix[np.diag_indices(n * d)] += n * RIDGE
    return matrix


def _iterate(geometry: Geometry, kernel: Array, curvature: Array, force: Array, forcing: float) -> Array:
    def times(_: Array, flat: Array) -> Array:
        alpha = flat.reshape(force.shape)
        field = kernel @ alpha
        divergence = (kernel @ dot(geometry.y, alpha) - dot(geometry.y, field))[:, None]
        bent = (curvature @ field[:, :, None])[:, :, 0] - divergence * geometry.y
        return (kernel @ bent + (kernel @ divergence) * geometry.y + len(alpha) * RIDGE * alpha).reshape(1, -1)

    return conjugate_gradients(times, force.reshape(1, -1), forcing)


def solve(geometry: Geometry, forcing: float | None, *where: Any) -> tuple[tuple[Array, Array], None]:
    """w and wᵀAw. With no `forcing`, by a Cholesky factor."""
    rows, inverse = np.arange(len(geometry.z)), geometry.metric.inverse
    assert inverse is not None
    kernel, curvature = geometry.kernel(rows), np.array([inverse @ matrix @ inverse.T for matrix in matrices(*where)])
    force = geometry.force(rows, kernel)
    if forcing is None:
        alpha = cho_solve((cholesky(system(geometry, kernel, curvature)), True), force.ravel(), check_finite=False)
    else:
        alpha = _iterate(geometry, kernel, curvature, force, forcing)
    w = np.nan_to_num(kernel @ alpha.reshape(force.shape), posinf=0, neginf=0)
    return (w, dot(w, (curvature @ w[:, :, None])[:, :, 0])), None


def full(density: ShardedDensity, geometry: Geometry, curvature: Curvature) -> tuple[Array, Array]:
    return density.map(solve, [(geometry, None, *curvature.task(np.arange(len(curvature))))])[0][0]


def cg(
    density: ShardedDensity, geometry: Geometry, curvature: Curvature, forcing: float = FORCING
) -> tuple[Array, Array]:
    return density.map(solve, [(geometry, forcing, *curvature.task(np.arange(len(curvature))))])[0][0]
