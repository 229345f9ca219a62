"""The paper's whole Newton system, which couples all particles. One worker solves it.

    Σₖ Hˢᵏ αᵏ = Gₛ,    Hˢᵏ = Σⱼ (Aⱼ kⱼₛ kⱼₖ + ∇kⱼₛ ∇kⱼₖᵀ),    wₛ = Σₖ kₛₖ αᵏ

It is close to singular, so a ridge is added to the diagonal of its mean over j. The authors' 1e-6 is too little for
the isotropic kernel: the directions are then so rough that step control all but stops the particles.
"""

from typing import Any

import numpy as np
from scipy.linalg import cho_solve

from steinray._method.conjugate import FORCING, conjugate_gradients
from steinray._method.curvature import Curvature, matrices
from steinray._method.frame import Frame
from steinray._method.linalg import cholesky, dot
from steinray._method.rounds import Rounds
from steinray._types import Array

RIDGE = 1e-4


def system(frame: Frame, kernel: Array, curvature: Array) -> Array:
    """H, as (nd, nd). `curvature` is whitened."""
    n, d = frame.z.shape
    slopes = (kernel[:, :, None] * (frame.y - frame.y[:, None])).reshape(n, n * d)
    matrix = slopes.T @ slopes
    entries = matrix.reshape(n, d, n, d)
    for a in range(d):
        weighted = (kernel[:, :, None] * curvature[:, a, None, :]).reshape(n, n * d)
        entries[:, a] += (kernel @ weighted).reshape(n, n, d)
    matrix[np.diag_indices(n * d)] += n * RIDGE
    return matrix


def _iterate(frame: Frame, kernel: Array, curvature: Array, force: Array, forcing: float) -> Array:
    def times(_: Array, flat: Array) -> Array:
        alpha = flat.reshape(force.shape)
        field = kernel @ alpha
        divergence = (kernel @ dot(frame.y, alpha) - dot(frame.y, field))[:, None]
        bent = (curvature @ field[:, :, None])[:, :, 0] - divergence * frame.y
        return (kernel @ bent + (kernel @ divergence) * frame.y + len(alpha) * RIDGE * alpha).reshape(1, -1)

    return conjugate_gradients(times, force.reshape(1, -1), forcing)


def solve(frame: Frame, forcing: float | None, *where: Any) -> tuple[tuple[Array, Array], None]:
    """w and wᵀAw. With no `forcing`, by a Cholesky factor."""
    rows, inverse = np.arange(len(frame.z)), frame.metric.inverse
    assert inverse is not None
    kernel, curvature = frame.kernel(rows), np.array([inverse @ matrix @ inverse.T for matrix in matrices(*where)])
    force = frame.force(rows, kernel)
    if forcing is None:
        alpha = cho_solve((cholesky(system(frame, kernel, curvature)), True), force.ravel(), check_finite=False)
    else:
        alpha = _iterate(frame, kernel, curvature, force, forcing)
    w = np.nan_to_num(kernel @ alpha.reshape(force.shape), posinf=0, neginf=0)
    return (w, dot(w, (curvature @ w[:, :, None])[:, :, 0])), None


def full(rounds: Rounds, frame: Frame, curvature: Curvature) -> tuple[Array, Array]:
    return rounds.map(solve, [(frame, None, *curvature.task(np.arange(len(curvature))))])[0][0]


def cg(rounds: Rounds, frame: Frame, curvature: Curvature, forcing: float = FORCING) -> tuple[Array, Array]:
    return rounds.map(solve, [(frame, forcing, *curvature.task(np.arange(len(curvature))))])[0][0]
