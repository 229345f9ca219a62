"""The search for a field's optima: Gauss-Newton steps from a few starts, with products in place of matrices.

A field can fit every datum, so the joint density is highest where the noise vanishes, and no mass lies there. The
noise's parameters therefore follow the gradient of their Laplace marginal, as in the EM algorithm: the mean of their
gradient over the Laplace approximation of the rest.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax

from steinray._method.evaluation.curvature import Curvature
from steinray._method.evaluation.density import PLAUSIBLE_PRIOR_SDS, SEEDS
from steinray._method.numerics.linalg import dot
from steinray._method.optima import Optima
from steinray._method.start.model_checks import nowhere_finite
from steinray._method.subspace import roots
from steinray._method.subspace.rounds import Solver
from steinray._models.base import Description, Points, Target
from steinray._models.tangent import Tangent
from steinray._records import record
from steinray._types import Array

_LENGTHS = np.array([1, 0.5, 0.2, 0.05, 0.01])  # of a step, tried in one round
_CONVERGED = 0.1  # a Newton decrement: the optimum is then a third of a sd away
_NEAR = 2.0  # a decrement. A start that stalls within it has still found an optimum
_SAME = 9.0  # a squared distance in sds, within which two starts share a basin
_MOST_STEPS = 40
_STALLED = 1e-3  # a fall in U
_NEGLIGIBLE = 20  # in U. A start is dropped if, at its pace, it would end this far above one that has finished
# EM's steps are too short by the share of the data that the field absorbs. They grow while they keep their direction.
_MOST_BOOST, _BOOST_GROWTH, _BOOST_CUT = 16, 1.6, 0.4
_NOISE_REACH = 0.5  # in prior sds, of one step
_NOISE_DRAWS = 8  # and their mirror images. They give the noise's optimum to a small part of its sd


@record("field_search")
class FieldSearch:
    """The starts that have not merged. The decrement and the determinant are of each one's latest system."""

    points: Points
    starts: Array  # (k,): how many have merged into each
    active: Array  # (k,)
    seed: int  # of the sketches and the noise's draws, so that each step minimises the same function
    decrement: Array
    log_determinant: Array
    boost: Array  # (k, j): the factor of each noise coordinate's last step, with that step's sign
    steps: int = 0

    @classmethod
    def of(cls, points: Points, noise: int, rng: np.random.Generator) -> "FieldSearch":
        k, seed = len(points), int(rng.integers(SEEDS))
        unknown = np.full(k, np.inf), np.zeros(k), np.zeros((k, noise))
        return cls(points, np.ones(k, int), np.ones(k, bool), seed, *unknown)

    @property
    def finished(self) -> bool:
        return not self.active.any() or self.steps >= _MOST_STEPS

    def take(self, rows: Array) -> "FieldSearch":
        names = "starts", "active", "decrement", "log_determinant", "boost"
        return replace(self, points=self.points.take(rows), **{name: getattr(self, name)[rows] for name in names})


def _shrunk(root: Array, v: Array, power: float) -> Array:
    """(I + RᵀR)^power times each row of v. The rows of R are orthogonal."""
    eigenvalues = dot(root, root)
    factors = np.expm1(power * np.log1p(eigenvalues)) / np.maximum(eigenvalues, np.finfo(float).tiny)
    return v + (v @ root.T * factors) @ root


def _orthogonal(root: Array) -> Array:
    """Another root of the same curvature, with orthogonal rows."""
    if not np.isfinite(root).all():
        return root
    _, singular, axes = np.linalg.svd(root, full_matrices=False)
    return singular[:, None] * axes


def _noise_system(tangent: Tangent, changes: Array, noise: Array) -> tuple[Array, Array]:
    """The gradient and the curvature of U in the noise's coordinates, averaged over these changes of the prediction."""
    found = [tangent.linearised(tangent.predicted + change) for change in np.r_[changes, -changes]]
    each = np.array([[local.by_noise[0, noise], local.noise_root[0, noise] ** 2] for local in found])
    if not (usable := np.isfinite(each).all((1, 2))).any():
        local = tangent.linearised(tangent.predicted)
        each, usable = np.array([[local.by_noise[0, noise], local.noise_root[0, noise] ** 2]]), np.ones(1, bool)
    gradient, curvature = each[usable].mean(0)
    return tangent.z[noise] + gradient, 1 + curvature


def _system(description: Description, probes: int, seed: int, tangent: Tangent) -> tuple[Array, tuple[Array, ...]]:
    """The gradient; and R, the noise's curvature and the Newton step, which stay on the worker."""
    gradient, noise, jacobian = tangent.gradient(), description.noise, None
    if roots.is_whole(description, probes):
        jacobian, root = roots.whole(tangent)
    else:
        root = roots.sketched(tangent, probes, seed, description.step or 0)
    root[:, noise] = 0
    root, curvature = _orthogonal(root), np.ones(0)
    step = -_shrunk(root, gradient, -1)
    if len(noise):
        draws = _shrunk(root, np.random.default_rng(seed + 1).standard_normal((_NOISE_DRAWS, len(step))), -0.5)
        draws[:, noise] = 0
        changes = tangent.times(draws, description.step or 0) if jacobian is None else draws @ jacobian.T
        gradient[noise], curvature = _noise_system(tangent, changes, noise)
        step[noise] = -gradient[noise] / curvature
    return gradient, (root, curvature, step)


def _findings(shared: tuple[Array, Array], root: Array, curvature: Array, step: Array) -> tuple[Any, ...]:
    """The step, the curvature's log determinant, what R may have missed, and the starts, whitened."""
    (x, noise), eigenvalues = shared, dot(root, root)
    whitened = np.c_[x @ root.T, x[:, noise] * np.sqrt(curvature - 1)]
    return step, np.log1p(eigenvalues).sum() + np.log(curvature).sum(), roots.missed(eigenvalues), whitened


def _solved(solver: Solver, search: FieldSearch, x: Array, probes: int) -> tuple[Points, Curvature]:
    description = solver.description
    products = 1 + roots.products(description, probes) + _NOISE_DRAWS * bool(len(description.noise))
    return solver.at(x, partial(_system, description, probes, search.seed), products)


def _merged(search: FieldSearch, whitened: dict[int, Array]) -> Array:
    """How many starts each now stands for. One that is near a better one, by its own curvature, has joined it."""
    starts, x, order = search.starts.copy(), search.points.x, np.argsort(search.points.energy, kind="stable")
    for place, i in enumerate(order):
        for j in order[:place][starts[order[:place]] > 0]:
            metric = whitened.get(i, whitened.get(j))
            if metric is not None and ((x[i] - x[j]) ** 2).sum() + ((metric[i] - metric[j]) ** 2).sum() < _SAME:
                starts[j], starts[i] = starts[j] + starts[i], 0
                break
    return starts


def _with_systems(solver: Solver, search: FieldSearch, probes: int) -> tuple[FieldSearch, Array, int]:
    """The starts that are left after a round of Gauss-Newton systems, their steps, and the probes that are needed."""
    description, noise, active = solver.description, solver.description.noise, np.flatnonzero(search.active)
    points, kept = _solved(solver, search, search.points.x[active], probes)
    rows, steps, smooth = active[points.smooth], np.zeros_like(search.points.x), np.flatnonzero(points.smooth)
    if not len(rows):
        if not np.isfinite(search.decrement).any():
            raise nowhere_finite(solver.evaluator, "any start of the search", points.values)
        return replace(search, active=np.zeros_like(search.active)), steps, probes
    found = solver.read(kept, smooth, _findings, (search.points.x, noise))
    steps[rows], log_determinants, missed, whitened = map(np.array, zip(*found, strict=True))
    decrement, log_determinant, gains = search.decrement.copy(), search.log_determinant.copy(), -points.gradient[smooth]
    gains[:, noise] *= _MOST_BOOST
    decrement[rows], log_determinant[rows] = dot(gains, steps[rows]), log_determinants
    going = np.isin(np.arange(len(steps)), rows) & (decrement > _CONVERGED)
    search = replace(search, points=search.points.put(rows, points.take(smooth)), active=going, steps=search.steps + 1)
    search = replace(search, decrement=decrement, log_determinant=log_determinant)
    starts = _merged(search, dict(zip(rows, whitened, strict=True)))
    left = np.flatnonzero((starts > 0) & np.isfinite(decrement))
    return replace(search, starts=starts).take(left), steps[left], _grown(description, probes, missed)


def _grown(description: Description, probes: int, missed: Array) -> int:
    roots.require_small(description, roots.rows(description, probes), float(np.median(missed)))
    return roots.more_probes(description, probes, float(np.median(missed)))


def enough_probes(solver: Solver, search: FieldSearch, probes: int) -> int:
    """They are found at one start, so that a sketch which is too small is not paid for at all of them."""
    description, x = solver.description, search.points.x[[search.points.energy.argmin()]]
    while description.observations > 2 * roots.FIRST_PROBES:
        points, kept = _solved(solver, search, x, probes)
        if not points.smooth[0]:
            break
        missed = solver.read(kept, np.zeros(1, int), _findings, (x, description.noise))[0][2]
        if probes == (probes := _grown(description, probes, missed)):
            break
    return probes


def _line_search(solver: Solver, points: Points, steps: Array) -> Points:
    """The best point along each step, or its start. U decides the length with the noise held still."""
    noise, (k, d) = solver.description.noise, steps.shape
    moves = steps / np.maximum(1, abs(steps).max(1, keepdims=True) / PLAUSIBLE_PRIOR_SDS)
    moves[:, noise] = 0
    trial = solver.values((points.x[:, None] + _LENGTHS[:, None] * moves[:, None]).reshape(-1, d))
    best = trial.take(np.arange(k) * len(_LENGTHS) + trial.energy.reshape(k, -1).argmin(1))
    return points.accept(best.energy < points.energy, best)


def step(solver: Solver, search: FieldSearch, probes: int) -> tuple[FieldSearch, int]:
    """One Gauss-Newton step of each active start, in two rounds. Also the probes that a sketch now needs."""
    search, steps, probes = _with_systems(solver, search, probes)
    if search.finished:
        return search, probes
    noise, rows, active, boost = solver.description.noise, search.active, search.active.copy(), search.boost.copy()
    before, wanted = search.points.take(rows), steps[rows][:, noise]
    moved = _line_search(solver, before, steps[rows])
    growth = np.where(boost[rows] * wanted > 0, _BOOST_GROWTH, _BOOST_CUT)
    boost[rows] = np.copysign(np.clip(abs(boost[rows]) * growth, 1, _MOST_BOOST), wanted)
    # The next round evaluates these points again, so U need not follow the noise's move here.
    moved.x[:, noise] += np.clip(abs(boost[rows]) * wanted, -_NOISE_REACH, _NOISE_REACH)
    gain = before.energy - moved.energy - _MOST_BOOST * dot(before.gradient[:, noise], wanted)
    height = search.points.energy + search.log_determinant / 2
    behind = height[rows] - height[~rows].min(initial=np.inf) - _NEGLIGIBLE
    active[rows] = gain > np.maximum(_STALLED, behind / (_MOST_STEPS - search.steps))
    return replace(
        search, points=search.points.put(active, moved.take(active[rows])), active=active, boost=boost
    ), probes


def optima(search: FieldSearch, target: Target) -> Optima:
    """Heaviest first, by Laplace's method. They come without Hessians, which would be d × d."""
    log_mass = -search.points.energy - search.log_determinant / 2
    search = search.take(order := np.argsort(-log_mass, kind="stable"))
    x, energy, converged = search.points.x, search.points.energy, search.decrement < _NEAR
    found = Optima(x, target.to_user(x), np.empty((len(x), 0, 0)), softmax(log_mass[order]), converged, energy)
    return replace(found, starts=search.starts, log_density=target.user_log_density(x, energy))


def _laplace_draws(shared: tuple[int, int, Array], root: Array, curvature: Array, _: Array) -> Array:
    count, seed, noise = shared
    draws = _shrunk(root, np.random.default_rng(seed).standard_normal((count, root.shape[1])), -0.5)
    draws[:, noise] /= np.sqrt(curvature)
    return draws


def laplace(solver: Solver, rng: np.random.Generator, search: FieldSearch, x: Array, probes: int, count: int) -> Array:
    """Displacements (count, d) from the optimum x, by its Laplace approximation. They take a round."""
    points, kept = _solved(solver, search, x[None], probes)
    if not points.smooth[0]:
        raise nowhere_finite(solver.evaluator, "the best point of the search, when it was tried again", points.values)
    shared = count, rng.integers(SEEDS), solver.description.noise
    return solver.read(kept, np.zeros(1, int), _laplace_draws, shared)[0]
