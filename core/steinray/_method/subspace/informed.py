"""The informed subspace: the leading eigenvectors of the particles' mean Gauss-Newton curvature.

With a root Rᵢ at each of s particles, the mean of the likelihood's part is H = Σ RᵢᵀRᵢ / s. A randomized eigensolver
finds its range from products with the roots, which never leave the workers (Halko, Martinsson and Tropp, 2011).
"""

from functools import partial, reduce
from typing import Any

import numpy as np
from scipy.linalg import qr

from steinray._method.evaluation.curvature import Curvature, matrices
from steinray._method.evaluation.density import SEEDS
from steinray._method.start.model_checks import nowhere_finite
from steinray._method.subspace import roots, sizes
from steinray._method.subspace.rounds import Solver, shards_of
from steinray._models.base import Description
from steinray._models.tangent import Tangent
from steinray._records import record
from steinray._types import Array

# An eigenvalue. Other points than those few particles have some ten times the curvature in the directions that are left
# out, and there are many. With ten times this limit, they would make half of a surrogate's squared error.
_FAINT = 1e-4
_MOST_FAINT = 256  # directions, up to which faint ones are kept too
_OVERSAMPLING = 32  # more random vectors than eigenvectors, which makes the last of those accurate


@record("subspace")
class Subspace:
    """Orthonormal directions: one for each of the noise's coordinates, and then H's eigenvectors, stiffest first.

    The rest is about the s particles at which the curvature was taken.
    """

    basis: Array  # (k, d)
    eigenvalues: Array  # (k,): the mean curvature of U along each, less the prior's 1
    noise: int  # the directions that are the noise's
    at: Array  # (s,): the particles' numbers
    coordinates: Array  # (s, k)
    roots: Array  # (s, rows, k)
    weights: Array  # (s, m, m): each W, if the roots are whole Jacobians that a surrogate can use. Otherwise (s, 0, 0)

    @property
    def informed(self) -> int:
        """The leading directions that are not faint."""
        return max(1, self.noise + int((self.eigenvalues[self.noise :] > roots.INFORMED).sum()))

    @property
    def sd(self) -> Array:
        """Along each direction, by the mean curvature."""
        return (1 + self.eigenvalues) ** -0.5


def _root(description: Description, probes: int, seed: int, tangent: Tangent) -> tuple[None, tuple[Array, ...]]:
    local, m, weights = tangent.linearised(tangent.predicted), description.observations, np.empty((0, 0))
    if m <= sizes.MOST_MODELLED:
        weights = local.weigh(np.eye(m)[None])[0]
    if roots.is_whole(description, probes):
        root = roots.whole(tangent)[1]
    else:
        root = roots.sketched(tangent, probes, seed, description.step or 0)
    root[:, description.noise] = 0
    return None, (root, local.noise_root[0, description.noise], weights)


def _summary(_: None, root: Array, noise_root: Array, weights: Array) -> tuple[float, Array, Array]:
    return roots.missed(np.linalg.eigvalsh(root @ root.T)), noise_root, weights


def _random_sum(width: int, seed: int, *where: Any) -> tuple[Array, None]:
    """`width` random combinations of the rows of a shard's roots."""
    rng = np.random.default_rng(seed)
    return reduce(np.add, (rng.standard_normal((width, len(root))) @ root for root, *_ in matrices(*where))), None


def _product(vectors: Array, *where: Any) -> tuple[Array, None]:
    """A shard's part of sH, times each row of `vectors`."""
    return reduce(np.add, ((vectors @ root.T) @ root for root, *_ in matrices(*where))), None


def _projected(vectors: Array, root: Array, *_: Array) -> Array:
    return root @ vectors.T


def _orthonormal(parts: list[tuple[Array, Any]]) -> Array:
    total = np.zeros_like(parts[0][0])
    while parts:
        total += parts.pop(0)[0]
    return qr(total.T, mode="economic", overwrite_a=True, check_finite=False)[0].T


def eigenvectors(
    solver: Solver, rng: np.random.Generator, kept: Curvature, rows: Array, width: int
) -> tuple[Array, Array, Array]:
    """The `width` leading eigenvalues of H, its eigenvectors (width, d), and each root in those (s, rows, width)."""
    evaluator, shards = solver.evaluator, [kept.task(shard) for shard in shards_of(rows)]
    vectors = _orthonormal(evaluator.map(_random_sum, [(width, rng.integers(SEEDS), *shard) for shard in shards]))
    shared = evaluator.share(vectors)
    vectors = _orthonormal(evaluator.map(_product, [(shared, *shard) for shard in shards]))
    small = np.array(solver.read(kept, rows, _projected, vectors))
    _, singular, turn = np.linalg.svd(small.reshape(-1, width), full_matrices=False)
    return singular**2 / len(rows), turn @ vectors, small @ turn.T


def _leading(solver: Solver, rng: np.random.Generator, kept: Curvature, rows: Array, each: int) -> tuple[Array, ...]:
    """As `eigenvectors`, as many as matter. Each root has `each` rows."""
    description = solver.description
    rank, wanted = min(len(rows) * each, description.dimension - len(description.noise)), max(_MOST_FAINT, each)
    while True:
        wanted = min(wanted, sizes.MOST_RANK)
        values, vectors, small = eigenvectors(solver, rng, kept, rows, min(rank, wanted + _OVERSAMPLING))
        missed = values[wanted] if wanted < rank else 0
        roots.require_small(description, wanted, missed)
        if missed <= roots.STIFF:
            break
        wanted *= 2
    count = min(wanted, max(1, (values > roots.INFORMED).sum(), min(_MOST_FAINT, (values > _FAINT).sum())))
    return values[:count], vectors[:count], small[:, :, :count]


def subspace_at(solver: Solver, rng: np.random.Generator, x: Array, probes: int) -> tuple[Subspace, int]:
    """From some of the particles x, in one round unless the sketch must grow. Also the probes that it took."""
    description, noise = solver.description, solver.description.noise
    if description.observations <= sizes.MOST_MODELLED:
        probes = max(probes, sizes.MOST_MODELLED // 2)
    while True:
        each = roots.rows(description, probes)
        chosen = np.sort(rng.permutation(len(x))[: sizes.jacobians(each, len(x))])
        task = partial(_root, description, probes, int(rng.integers(SEEDS)))
        points, kept = solver.at(x[chosen], task, roots.products(description, probes))
        if not len(rows := np.flatnonzero(points.smooth)):
            raise nowhere_finite(solver.evaluator, "any particle whose Jacobian was asked for", points.values)
        missed, noise_roots, weights = map(np.array, zip(*solver.read(kept, rows, _summary), strict=True))
        if probes == (probes := roots.more_probes(description, probes, float(np.median(missed)))):
            break
    if not roots.is_whole(description, probes):
        roots.require_small(description, probes, float(np.median(missed)))
    values, vectors, small = _leading(solver, rng, kept, rows, each)
    if not values[0] > 0:  # the prediction is flat, so any direction will do that is not the noise's
        vectors = np.eye(1, x.shape[1], np.setdiff1d(np.arange(len(noise) + 1), noise)[0])
    basis = np.zeros((len(noise) + len(vectors), x.shape[1]))
    basis[len(noise) :] = vectors
    basis[:, noise] = np.eye(len(basis), len(noise))
    eigenvalues, small = np.r_[(noise_roots**2).mean(0), values], np.pad(small, ((0, 0), (0, 0), (len(noise), 0)))
    return Subspace(basis, eigenvalues, len(noise), chosen[rows], x[chosen[rows]] @ basis.T, small, weights), probes
