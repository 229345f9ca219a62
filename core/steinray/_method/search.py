"""The search for optima: damped Newton steps from many starting points, in lock step."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from steinray._method import checks
from steinray._method.curvature import evaluate
from steinray._method.linalg import ScaledEigen
from steinray._method.rounds import Rounds
from steinray._models.base import Description, Points
from steinray._types import Array

STARTS = 64
_RADII = np.r_[np.ones(16), np.logspace(-8, -1, 8), np.geomspace(2, 30, 8)]
_FEWEST_STEPS, _MOST_STEPS = 10, 60
# The longest step, in prior sds. Simulators often hang at values far beyond any that their prior allows.
_REACH = 1.5
_CONVERGED = 1e-4  # the Newton decrement gᵀH⁻¹g
_NEARLY_CONVERGED = 1e-2  # enough where a step fails: the gradient's noise is then what is left


@dataclass(frozen=True)
class Search:
    points: Points
    hessians: Array  # (STARTS, d, d)
    damping: Array  # Levenberg's, on the curvature scaled to a unit diagonal
    converged: Array
    steps: int = 0
    checked: bool = False  # hand-written derivatives have been compared with differences

    @property
    def active(self) -> Array:
        return ~self.converged & (self.damping < 1e10)

    @property
    def finished(self) -> bool:
        """Waiting for the better half, and not only the best few, keeps the lesser modes."""
        better_half = np.argsort(_energy(self.points))[: STARTS // 2]
        waiting = self.active & self.points.smooth if self.steps >= _FEWEST_STEPS else self.active
        settled = not waiting.any() or (self.steps >= _FEWEST_STEPS and not waiting[better_half].any())
        return self.checked and (settled or self.steps >= _MOST_STEPS)


@dataclass(frozen=True)
class Optima:
    """The distinct optima, lowest U first, with the share of mass that their Laplace approximations give."""

    x: Array
    values: Array
    hessians: Array
    mass: Array

    @classmethod
    def none(cls, description: Description) -> "Optima":
        d = description.dimension
        return cls(np.empty((0, d)), np.empty((0, description.layout.size)), np.empty((0, d, d)), np.empty(0))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        noise = rng.standard_normal((count, self.x.shape[1]))
        if not len(self.x):
            return 2 * noise  # a funnel has no usable optimum
        eigen, chosen = ScaledEigen.of(self.hessians), rng.choice(len(self.x), count, p=self.mass)
        for k in np.unique(chosen):
            scaled = noise[chosen == k] / np.sqrt(eigen.values[k])
            noise[chosen == k] = self.x[k] + scaled @ eigen.vectors[k].T / eigen.size[k]
        return noise


def _energy(points: Points) -> Array:
    return np.where(points.smooth, points.energy, np.inf)


def _redrawn(rng: np.random.Generator, description: Description, count: int) -> Array:
    if description.has_prior:
        return rng.standard_normal((count, description.dimension))
    x = rng.uniform(-2, 2, (count, description.dimension)) * rng.choice(_RADII, (count, 1))
    # Many parameters with undeclared positive supports would otherwise almost never all be positive.
    return np.where(rng.random((count, 1)) < 0.5, abs(x), x)


def _evaluate(rounds: Rounds, x: Array) -> tuple[Points, Array]:
    points, curvature = evaluate(rounds, x)
    return points, curvature.fetch(rounds, np.arange(len(x)))


def _decrement(eigen: ScaledEigen, gradient: Array) -> Array:
    return (eigen.project(gradient) ** 2 / (abs(eigen.values) + 1e-12)).sum(1)


def begin(rounds: Rounds, rng: np.random.Generator) -> Search:
    """Starting points in mirrored pairs: from the prior, or else over ten decades of scale."""
    half, d = STARTS // 2, rounds.description.dimension
    if rounds.description.has_prior:
        x = rng.standard_normal((half, d)) * np.repeat([1, 1.5], half // 2)[:, None]
    else:
        x = rng.uniform(-2, 2, (half, d)) * _RADII[:, None]
    return Search(*_evaluate(rounds, np.r_[x, -x]), np.ones(STARTS), np.zeros(STARTS, bool))


def step(rounds: Rounds, rng: np.random.Generator, search: Search) -> Search:
    """One round: a Newton step for each start that is still moving, and a new draw for each that is not finite."""
    alive = search.points.smooth.any()
    if not alive and search.steps >= _FEWEST_STEPS:
        raise checks.nowhere_finite(
            rounds, f"any of {STARTS * (search.steps + 1)} starting points", search.points.values
        )
    if alive and not search.checked:
        checks.check_derivatives(rounds, search.points, search.hessians)
    rows = np.flatnonzero(search.active)
    old, damping = search.points.take(rows), search.damping[rows]
    eigen = ScaledEigen.of(search.hessians[rows])
    move = -eigen.expand(eigen.project(old.gradient) / (abs(eigen.values) + damping[:, None]))
    if rounds.description.has_prior:
        reach = np.maximum(_REACH, abs(old.x) / 2)
        move /= np.maximum(1, (abs(move) / reach).max(1, keepdims=True))
    x = old.x + move
    x[~old.smooth] = _redrawn(rng, rounds.description, int((~old.smooth).sum()))
    trial, trial_hessians = _evaluate(rounds, x)
    better = _energy(trial) < _energy(old)

    hessians, converged, new_damping = search.hessians.copy(), search.converged.copy(), search.damping.copy()
    hessians[rows[better]] = trial_hessians[better]
    converged[rows] = old.smooth & (_decrement(eigen, old.gradient) < _NEARLY_CONVERGED)
    converged[rows[better]] = _decrement(ScaledEigen.of(trial_hessians[better]), trial.gradient[better]) < _CONVERGED
    new_damping[rows] = np.where(old.smooth, np.maximum(np.where(better, damping / 5, damping * 5), 1e-12), 1)
    points = search.points.put(rows[better], trial.take(better))
    return Search(points, hessians, new_damping, converged, search.steps + 1, checked=bool(alive))


def optima(search: Search, description: Description) -> Optima:
    points, hessians, energy = search.points, search.hessians, _energy(search.points)
    eigen = ScaledEigen.of(hessians)
    usable = search.converged.copy()
    if not description.exact_hessian:
        usable[energy.argmin()] = True  # a noisy gradient never converges
    usable &= points.smooth & (eigen.values[:, 0] > 1e-12)
    kept: list[int] = []
    for i in np.argsort(energy):
        if usable[i] and all((gap := points.x[i] - points.x[j]) @ hessians[j] @ gap > 1 for j in kept):
            kept.append(int(i))
    if not kept:
        return Optima.none(description)
    log_mass = -energy[kept] - np.log(eigen.values[kept]).sum(1) / 2 - np.log(eigen.size[kept]).sum(1)
    return Optima(points.x[kept], points.values[kept], hessians[kept], softmax(log_mass))
