"""The search for optima: damped Newton steps from many starting points, in lock step."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from steinray._method import checks
from steinray._method.curvature import evaluate
from steinray._method.linalg import ScaledEigen, dot
from steinray._method.rounds import Rounds
from steinray._models.base import Description, Order, Points
from steinray._types import Array

STARTS = 64
_RADII = np.r_[np.ones(16), np.logspace(-8, -1, 8), np.geomspace(2, 30, 8)]
_FEWEST_STEPS, _MOST_STEPS = 10, 60
# The longest step, in prior sds. Simulators often hang at values far beyond any that their prior allows.
_REACH = 1.5
PLAUSIBLE = 6  # prior sds. Only the best starts lead the way beyond
_STRETCHES = (1, 1.5, 2, 2.5)  # of prior draws: a rare mode often lies in the prior's tails
_FURTHEST = 4
_CONVERGED = 1e-3  # the Newton decrement gᵀH⁻¹g
_NEARLY_CONVERGED = 1e-2  # enough where a step fails: the gradient's noise is then what is left
# As starts finish, each of the rest tries more of these in a round: a factor on its damping, and one on its step.
_TRIES = np.array([(1, 1), (0.02, 1), (10, 1), (0.1, 2.5), (1e-3, 0.4), (0.1, 6)])
_NEAR = 4  # the squared distance, in sds, at which two starts merge
_WORTH_WAITING = 15  # above the lowest U. An optimum higher than that holds too little mass to matter


@dataclass(frozen=True)
class Search:
    points: Points
    hessians: Array  # (STARTS, d, d)
    damping: Array  # Levenberg's, on the curvature scaled to a unit diagonal
    converged: Array
    retired: Array  # it has merged, or is hopeless
    leader: Array  # the start that it has merged with, or itself
    steps: int = 0
    checked: bool = False  # hand-written derivatives have been compared with differences

    @property
    def active(self) -> Array:
        return ~self.converged & ~self.retired

    @property
    def finished(self) -> bool:
        return self.checked and (not self.active.any() or self.steps >= _MOST_STEPS)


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


def _decrement(eigen: ScaledEigen, gradient: Array) -> Array:
    return (eigen.project(gradient) ** 2 / (abs(eigen.values) + 1e-12)).sum(1)


def begin(rounds: Rounds, rng: np.random.Generator) -> Search:
    """Starting points in mirrored pairs: from the prior, or else over ten decades of scale."""
    half, d = STARTS // 2, rounds.description.dimension
    if rounds.description.has_prior:
        x = _FURTHEST * np.tanh(rng.standard_normal((half, d)) * np.resize(_STRETCHES, half)[:, None] / _FURTHEST)
    else:
        x = rng.uniform(-2, 2, (half, d)) * _RADII[:, None]
    points, curvature = evaluate(rounds, np.r_[x, -x])
    rows, none = np.arange(STARTS), np.zeros(STARTS, bool)
    return Search(points, curvature.fetch(rounds, rows), np.ones(STARTS), none, none, rows)


def _reach(x: Array) -> Array:
    return np.maximum(_REACH, abs(x) / 2)


def _moves(old: Points, hessians: Array, damping: Array, stretches: Array) -> Array:
    """Damped Newton steps (tries, starts, d), for `damping` (tries, starts)."""
    eigen = ScaledEigen.of(hessians)
    slope = eigen.project(old.gradient)
    moves = np.array([eigen.expand(slope / (abs(eigen.values) + each[:, None])) for each in damping])
    return moves * -stretches[:, None, None]


def _within_prior(moves: Array, x: Array, starts: Points) -> Array:
    """The moves from x, each shortened to its reach, and kept from going further out than the best starts can."""
    moves = moves / np.maximum(1, (abs(moves) / _reach(x)).max(2, keepdims=True))
    best = starts.x[np.argsort(_energy(starts))[: STARTS // 8]]
    limit = np.maximum(abs(x), np.maximum(PLAUSIBLE, _reach(best).max(0) + abs(best).max(0)))
    return np.where(abs(x + moves) > limit, (x + moves).clip(-limit, limit) - x, moves)


def step(rounds: Rounds, rng: np.random.Generator, search: Search) -> Search:
    """One round: a Newton step for each start that is still moving, and a new draw for each that is not finite."""
    alive = bool(search.points.smooth.any())
    if not alive and search.steps >= _FEWEST_STEPS:
        tried = f"any of {STARTS * (search.steps + 1)} starting points"
        raise checks.nowhere_finite(rounds, tried, search.points.values)
    if alive and not search.checked:
        checks.check_derivatives(rounds, search.points, search.hessians)
    rows = np.flatnonzero(search.active)
    # Spare tries save rounds and cost calls, and finite differences make a try several calls.
    width = STARTS if rounds.description.calls(Order.CURVATURE) == 1 else STARTS // 4
    old, old_hessians, tries = search.points.take(rows), search.hessians[rows], _TRIES[: max(1, width // len(rows))]
    dampings = tries[:, :1] * search.damping[rows]
    moves = _moves(old, old_hessians, dampings, tries[:, 1])
    if rounds.description.has_prior:
        moves = _within_prior(moves, old.x, search.points)
    x = old.x + moves
    for each in x:
        each[~old.smooth] = _redrawn(rng, rounds.description, int((~old.smooth).sum()))
    trials, curvature = evaluate(rounds, x.reshape(-1, x.shape[2]))
    best = _energy(trials).reshape(len(tries), -1).argmin(0) * len(rows) + np.arange(len(rows))
    trial, move = trials.take(best), moves.reshape(trials.x.shape)[best]
    better = _energy(trial) < _energy(old)

    hessians, converged, damping = search.hessians.copy(), search.converged.copy(), search.damping.copy()
    hessians[rows[better]] = curvature.fetch(rounds, best[better])
    points = search.points.put(rows[better], trial.take(better))
    decrement = _decrement(ScaledEigen.of(hessians[rows]), points.gradient[rows])
    converged[rows] = points.smooth[rows] & (decrement < np.where(better, _CONVERGED, _NEARLY_CONVERGED))
    # Where the quadratic model foretold the fall in U, the damping can go quickly.
    foretold = -dot(move, old.gradient + (old_hessians @ move[:, :, None])[:, :, 0] / 2)
    eased = dampings.ravel()[best] / np.where(old.energy - trial.energy > 0.75 * foretold, 10, 3)
    damping[rows] = np.where(old.smooth, np.maximum(np.where(better, eased, 4 * dampings.max(0)), 1e-12), 1)
    search = Search(points, hessians, damping, converged, search.retired, search.leader, search.steps + 1, alive)
    return _retire(search, rows, decrement) if alive else search


def _retire(search: Search, rows: Array, decrement: Array) -> Search:
    """Stops the starts that can show nothing new. `decrement` is that of `rows`."""
    points, energy, leader = search.points, _energy(search.points), search.leader.copy()
    retired = search.retired | (search.damping > 1e10)
    for j in np.argsort(energy, kind="stable"):
        if points.smooth[j] and not retired[j]:
            # A start that is near a better one by the curvature of both, and lies on its quadratic, is in its basin.
            offsets = points.x - points.x[j]
            square = dot(offsets @ search.hessians[j], offsets)
            own = dot((search.hessians @ offsets[:, :, None])[:, :, 0], offsets)
            surprise = abs(energy - energy[j] - offsets @ points.gradient[j] - square / 2)
            same = (np.minimum(square, own) > 0) & (np.maximum(square, own) < _NEAR) & (surprise < 0.1 + square / 4)
            same &= (energy > energy[j]) & ~retired & ~search.converged
            retired |= same
            leader[same[leader]] = j
    if search.steps >= _FEWEST_STEPS:
        # Waiting for the better half, and not only the best few, keeps the lesser modes.
        behind = energy[rows] > np.sort(energy[leader])[STARTS // 2 - 1]
        hopeful = (energy[rows] < energy.min() + _WORTH_WAITING) & (decrement < _WORTH_WAITING)
        hopeful &= search.steps < 2 * _FEWEST_STEPS
        retired[rows[(behind & ~hopeful) | ~points.smooth[rows]]] = True
    return replace(search, retired=retired, leader=leader)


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
