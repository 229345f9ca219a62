"""The block-diagonal Newton systems. Each worker assembles and solves the blocks of a shard.

In the whitened coordinates of `Frame`, with p = 1, or 2 in the paper's scheme:

    Bₛ = Σⱼ kₛⱼᵖ (Aⱼ + (yₛ − yⱼ)(yₛ − yⱼ)ᵀ)
    wₛ = Bₛ⁻¹ Gₛ

The sums run over all n particles. Expanding the outer product makes all the blocks of a shard one matrix product,
K · (A + yyᵀ) on packed triangles, plus a rank-2 correction each.
"""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from steinray._method.curvature import Curvature, matrices, shards
from steinray._method.frame import Frame
from steinray._method.linalg import dot
from steinray._method.rounds import Rounds
from steinray._types import Array

_NARROW = 30  # beyond this ‖y‖, the expanded outer product cancels too badly for float32


def pack(frame: Frame, rows: Array, dtype: Any, *where: Any) -> tuple[None, Array]:
    """L⁻¹AL⁻ᵀ + yyᵀ for a shard, as LAPACK's packed upper triangles."""
    d, left = frame.z.shape[1], frame.metric.inverse
    assert left is not None
    right, triangle = left.T.copy(), np.flatnonzero(np.tri(d, dtype=bool))
    y = frame.y[rows].astype(dtype)
    add_outer = blas.get_blas_funcs("spr", dtype=dtype)
    packed = np.empty((len(rows), len(triangle)), dtype)
    for out, matrix, vector in zip(packed, matrices(*where), y, strict=True):
        out[:] = (left @ matrix @ right).take(triangle)  # in float64: raw curvature is often ill-conditioned
        add_outer(d, 1, vector, out, overwrite_ap=True)
    return None, packed


def assemble(frame: Frame, rows: Array, *packed: Array) -> tuple[Array, Array]:
    """G (rows, d) and the packed blocks B, from the packed curvature of every shard in order."""
    dtype, d = packed[0].dtype, frame.z.shape[1]
    product, add_outers = blas.get_blas_funcs(("gemm", "spr2"), dtype=dtype)
    kernel, y = frame.kernel(rows), frame.y
    force = frame.force(rows, kernel)
    kernel **= frame.power
    mass, pulled = kernel.sum(1, keepdims=True), kernel @ y
    kernel[kernel < 1e-20] = 0  # denormal numbers would slow the product many times over
    blocks, start = np.zeros((len(rows), packed[0].shape[1]), dtype), 0
    for part in packed:
        weights = kernel[:, start : start + len(part)].astype(dtype)
        product(1, part.T, weights.T, beta=1, c=blocks.T, overwrite_c=True)
        start += len(part)
    halves = (mass * y[rows] / 2 - pulled).astype(dtype)
    for block, own, half in zip(blocks, y[rows].astype(dtype), halves, strict=True):
        add_outers(d, 1, own, half, block, overwrite_ap=True)
    return force, blocks


def solve(
    frame: Frame, rows: Array, shard: int, offset: int, *packed: Array
) -> tuple[tuple[Array, Array, Array], None]:
    """w, wᵀAw and which blocks failed, for `rows` of the shard whose first particle is `offset`."""
    force, blocks = assemble(frame, rows, *packed)
    dtype, d = blocks.dtype, force.shape[1]
    factor_and_solve, times = lapack.get_lapack_funcs("ppsv", dtype=dtype), blas.get_blas_funcs("spmv", dtype=dtype)
    size = np.maximum(abs(force).max(1, keepdims=True), 1e-300)  # taken out, since G may overflow float32
    w, bent = np.zeros_like(force), np.zeros_like(force)
    failed = np.zeros(len(rows), bool)
    for i, unit in enumerate((force / size).astype(dtype)):
        solution, failed[i] = factor_and_solve(d, blocks[i], unit[:, None])
        w[i] = solution[:, 0]
        bent[i] = times(d, 1, packed[shard][rows[i] - offset], solution[:, 0])
    square = (dot(w, bent) - dot(w, frame.y[rows]) ** 2) * size[:, 0] ** 2
    w *= size
    failed |= ~np.isfinite(square)
    w[failed], square[failed] = 0, 0
    return (w, np.maximum(square, 0), failed), None


def directions(rounds: Rounds, frame: Frame, curvature: Curvature) -> tuple[Array, Array]:
    """w (n, d) and wᵀAw (n,), whitened. A block that fails in float32 is done again in float64."""
    (n, d), shared = frame.z.shape, rounds.share(frame)
    groups = shards(n, d)
    w, square, wanted = np.zeros((n, d)), np.zeros(n), np.ones(n, bool)
    narrow = dot(frame.y, frame.y).max() < _NARROW**2
    for dtype in (np.float32, np.float64) if narrow else (np.float64,):
        packed = [
            handle for _, handle in rounds.map(pack, [(shared, rows, dtype, *curvature.task(rows)) for rows in groups])
        ]
        tasks = [
            (shared, rows[wanted[rows]], k, rows[0], *packed) for k, rows in enumerate(groups) if wanted[rows].any()
        ]
        for task, (result, _) in zip(tasks, rounds.map(solve, tasks), strict=True):
            w[task[1]], square[task[1]], wanted[task[1]] = result
        if not wanted.any():
            break
    return w, square
