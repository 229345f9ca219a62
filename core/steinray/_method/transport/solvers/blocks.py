"""The block-diagonal Newton systems. Each worker assembles and solves the blocks of a shard.

In the whitened coordinates of `Geometry`, with p = 1, or 2 in the paper's scheme:

    Bₛ = Σⱼ kₛⱼᵖ (Aⱼ + (yₛ − yⱼ)(yₛ − yⱼ)ᵀ)
    wₛ = Bₛ⁻¹ Gₛ

The sums run over all n particles. Expanding the outer product makes all the blocks of a shard one matrix product,
K · (A + yyᵀ) on packed triangles, plus a rank-2 correction each.

Whitening each A costs as much as that product, and serves only to make float32 safe. Where scaling the coordinates
does that too, the same systems are set up in scaled coordinates instead.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from steinray._method.evaluation.curvature import Curvature, matrices, shards
from steinray._method.evaluation.density import ShardedDensity
from steinray._method.numerics.linalg import TINY, dot, lower_inverse
from steinray._method.transport.geometry import Geometry
from steinray._types import Array

_NARROW = 30  # beyond this ‖y‖, the expanded outer product cancels too badly for float32
_WELL_CONDITIONED = 1e3  # a condition number that leaves four of float32's seven digits
_NEGLIGIBLE = 1e-20  # a kernel value. Smaller ones lead to denormal numbers, which slow the product many times over


@dataclass(frozen=True)
class Scaled:
    """Coordinates in which M has a unit diagonal. There a gradient is `scales` g, or `basis` times the whitened one."""

    scales: Array
    basis: Array

    @classmethod
    def if_safe(cls, geometry: Geometry) -> "Scaled | None":
        assert geometry.metric.inverse is not None
        factor = lower_inverse(geometry.metric.inverse)
        scales = dot(factor, factor) ** -0.5
        basis = scales[:, None] * factor
        if not np.isfinite(basis).all():
            return None
        least, most = np.linalg.eigvalsh(basis @ basis.T)[[0, -1]]
        return (
            cls(scales, basis) if most * max(1, dot(geometry.y, geometry.y).max()) < _WELL_CONDITIONED * least else None
        )


def _within(scaled: Scaled | None, whitened: Array) -> Array:
    return whitened @ scaled.basis.T if scaled else whitened


def pack(geometry: Geometry, scaled: Scaled | None, rows: Array, dtype: Any, *where: Any) -> tuple[None, Array]:
    """A + yyᵀ for a shard, as LAPACK's packed upper triangles."""
    d, left = geometry.z.shape[1], geometry.metric.inverse
    assert left is not None
    right, triangle = left.T.copy(), np.flatnonzero(np.tri(d, dtype=bool))
    scales = np.outer(scaled.scales, scaled.scales).take(triangle) if scaled else None
    y = _within(scaled, geometry.y[rows]).astype(dtype)
    add_outer = blas.get_blas_funcs("spr", dtype=dtype)
    packed = np.empty((len(rows), len(triangle)), dtype)
    for out, matrix, vector in zip(packed, matrices(*where), y, strict=True):
        out[:] = (left @ matrix @ right).take(triangle) if scales is None else matrix.take(triangle) * scales
        add_outer(d, 1, vector, out, overwrite_ap=True)
    return None, packed


def pack_roots(geometry: Geometry, scaled: Scaled | None, rows: Array, dtype: Any, *where: Any) -> tuple[None, Array]:
    """As `pack`, for A = I + RᵀR. Each row of R is one more outer product, so no A is ever formed."""
    d, left = geometry.z.shape[1], geometry.metric.inverse
    assert left is not None
    roots = np.array(list(matrices(*where)))
    identity, roots = (np.diag(scaled.scales**2), roots * scaled.scales) if scaled else (left @ left.T, roots @ left.T)
    vectors = np.concatenate([roots, _within(scaled, geometry.y[rows])[:, None]], 1).astype(dtype)
    add_outer = blas.get_blas_funcs("spr", dtype=dtype)
    packed = np.tile(identity[np.tri(d, dtype=bool)].astype(dtype), (len(rows), 1))
    for out, own in zip(packed, vectors, strict=True):
        for vector in own:
            add_outer(d, 1, vector, out, overwrite_ap=True)
    return None, packed


def assemble(geometry: Geometry, scaled: Scaled | None, rows: Array, *packed: Array) -> tuple[Array, Array]:
    """G (rows, d) and the packed blocks B, from the packed curvature of every shard in order."""
    dtype, d = packed[0].dtype, geometry.z.shape[1]
    product, add_outers = blas.get_blas_funcs(("gemm", "spr2"), dtype=dtype)
    kernel, y = geometry.kernel(rows), geometry.y
    force = geometry.force(rows, kernel)
    kernel **= geometry.power
    mass, pulled = kernel.sum(1, keepdims=True), kernel @ y
    kernel[kernel < _NEGLIGIBLE] = 0
    blocks, start = np.zeros((len(rows), packed[0].shape[1]), dtype), 0
    for part in packed:
        weights = kernel[:, start : start + len(part)].astype(dtype)
        product(1, part.T, weights.T, beta=1, c=blocks.T, overwrite_c=True)
        start += len(part)
    halves = _within(scaled, mass * y[rows] / 2 - pulled).astype(dtype)
    for block, own, half in zip(blocks, _within(scaled, y[rows]).astype(dtype), halves, strict=True):
        add_outers(d, 1, own, half, block, overwrite_ap=True)
    return _within(scaled, force), blocks


def solve(
    geometry: Geometry, scaled: Scaled | None, rows: Array, shard: int, offset: int, *packed: Array
) -> tuple[tuple[Array, Array, Array], None]:
    """w, wᵀAw and which blocks failed, for `rows` of the shard whose first particle is `offset`."""
    force, blocks = assemble(geometry, scaled, rows, *packed)
    dtype, d = blocks.dtype, force.shape[1]
    unpack, factor_and_solve = lapack.get_lapack_funcs(("tpttr", "posv"), dtype=dtype)
    times = blas.get_blas_funcs("spmv", dtype=dtype)
    size = np.maximum(abs(force).max(1, keepdims=True), TINY)  # taken out, since G may overflow float32
    w, bent = np.zeros_like(force), np.zeros_like(force)
    failed = np.zeros(len(rows), bool)
    for i, unit in enumerate((force / size).astype(dtype)):
        _, solution, failed[i] = factor_and_solve(unpack(d, blocks[i])[0].T, unit[:, None], lower=True)
        w[i] = solution[:, 0]
        bent[i] = times(d, 1, packed[shard][rows[i] - offset], solution[:, 0])
    square, w = dot(w, bent), w @ scaled.basis if scaled else w
    square = (square - dot(w, geometry.y[rows]) ** 2) * size[:, 0] ** 2
    w *= size
    failed |= ~np.isfinite(square)
    w[failed], square[failed] = 0, 0
    return (w, np.maximum(square, 0), failed), None


def directions(density: ShardedDensity, geometry: Geometry, curvature: Curvature) -> tuple[Array, Array]:
    """w (n, d) and wᵀAw (n,), whitened. A block that fails in float32 is done again in float64."""
    (n, d), shared = geometry.z.shape, density.share(geometry)
    groups, packer = shards(n, d), pack_roots if curvature.as_root else pack
    w, square, wanted = np.zeros((n, d)), np.zeros(n), np.ones(n, bool)
    narrow = dot(geometry.y, geometry.y).max() < _NARROW**2
    for dtype in (np.float32, np.float64) if narrow else (np.float64,):
        scaled = Scaled.if_safe(geometry) if dtype is np.float32 else None
        packed = [
            handle
            for _, handle in density.map(
                packer, [(shared, scaled, rows, dtype, *curvature.task(rows)) for rows in groups]
            )
        ]
        tasks: list[tuple[Any, ...]] = [
            (shared, scaled, rows[wanted[rows]], k, rows[0], *packed)
            for k, rows in enumerate(groups)
            if wanted[rows].any()
        ]
        for (_, _, rows, *_), (result, _) in zip(tasks, density.map(solve, tasks), strict=True):
            w[rows], square[rows], wanted[rows] = result
        if not wanted.any():
            break
    return w, square
