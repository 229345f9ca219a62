"""The search for optima: Levenberg-Marquardt from many starting points, in lock step, with one round for each step.

A start stops when it converges, when it merges into the basin of a better one, or when it falls hopelessly behind.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from steinray._method.evaluation.curvature import Curvature, evaluate
from steinray._method.evaluation.density import PLAUSIBLE_PRIOR_SDS, ShardedDensity
from steinray._method.numerics.linalg import SINGULAR, ScaledEigen, dot
from steinray._method.start import levenberg, model_checks
from steinray._method.start.optima import Optima
from steinray._models.base import Description, Order, Points
from steinray._records import record
from steinray._types import Array

STARTS = 64  # they find a basin that covers 5% of the starting region in 96 runs of 100
_FEWEST_STEPS = 10  # before a start is given up. Until then its U says more of where it began than of where it will end
_MOST_STEPS = 60  # Newton's method seldom needs half as many, and transport goes on from wherever the search stops


@record("search")
class Search:
    """Each array has a row for each start."""

    points: Points
    hessians: Array  # (STARTS, d, d)
    damping: Array  # Levenberg's λ
    converged: Array
    retired: Array  # it has merged, or is hopeless
    leader: Array  # the start that it has merged with, or itself
    steps: int = 0
    checked: bool = False  # some start is finite, and hand-written derivatives have been compared with differences

    @property
    def active(self) -> Array:
        return ~self.converged & ~self.retired

    @property
    def finished(self) -> bool:
        return self.checked and (not self.active.any() or self.steps >= _MOST_STEPS)


def _energy(points: Points) -> Array:
    """U, or infinity where there are no derivatives to go on with."""
    return np.where(points.smooth, points.energy, np.inf)


# With a prior, the starts are draws from it. A rare mode often lies in its tails, so they are stretched by these
# factors in turn, and then squeezed to lie within this many sds.
_STRETCHES, _FURTHEST_START = (1, 1.5, 2, 2.5), 4
# With no prior the units are unknown. Half the starts lie in Stan's (−2, 2), and the rest over ten decades of scale.
_HALF_WIDTH = 2
_RADII = np.r_[np.ones(STARTS // 4), np.logspace(-8, -1, STARTS // 8), np.geomspace(2, 30, STARTS // 8)]


def spread(description: Description, x: Array) -> Array:
    """Starting points from x, which is standard normal if the model has a prior, and otherwise uniform on (−1, 1)."""
    if description.has_prior:
        return _FURTHEST_START * np.tanh(x * np.resize(_STRETCHES, len(x))[:, None] / _FURTHEST_START)
    return _HALF_WIDTH * x * _RADII[np.linspace(0, len(_RADII) - 1, len(x)).round().astype(int), None]


def begin(density: ShardedDensity, rng: np.random.Generator) -> Search:
    """Evaluates the starting points. They come in mirrored pairs, so that both signs of each parameter are tried."""
    description, shape = density.description, (STARTS // 2, density.description.dimension)
    x = spread(description, rng.standard_normal(shape) if description.has_prior else rng.uniform(-1, 1, shape))
    points, curvature = evaluate(density, np.r_[x, -x])
    rows, none = np.arange(STARTS), np.zeros(STARTS, bool)
    return Search(points, curvature.fetch(density, rows), np.ones(STARTS), none, none, rows)


def _redrawn(rng: np.random.Generator, description: Description, count: int) -> Array:
    """New starting points, in place of some at which the model is not finite."""
    if description.has_prior:
        return rng.standard_normal((count, description.dimension))
    x = rng.uniform(-_HALF_WIDTH, _HALF_WIDTH, (count, description.dimension)) * rng.choice(_RADII, (count, 1))
    # Many parameters with undeclared positive supports would otherwise almost never all be positive.
    return np.where(rng.random((count, 1)) < 0.5, abs(x), x)


class Multistart:
    """The search, as a `Stage`."""

    def step(self, density: ShardedDensity, rng: np.random.Generator, search: Search) -> Search:
        """One round: a step for each start that is still moving, and a new draw for each that is not finite."""
        any_finite = _check_model(density, search)
        rows = np.flatnonzero(search.active)
        tries = _try_steps(density, rng, search, rows)
        search, decrement = _take_best(density, search, rows, tries)
        search = replace(search, steps=search.steps + 1, checked=any_finite)
        return _give_up(_merge(search), rows, decrement) if any_finite else search


def _check_model(density: ShardedDensity, search: Search) -> bool:
    """Whether any start is finite. It raises if none will be, or if a hand-written derivative is wrong."""
    any_finite = bool(search.points.smooth.any())
    if not any_finite and search.steps >= _FEWEST_STEPS:
        tried = f"any of {STARTS * (search.steps + 1)} starting points"
        raise model_checks.nowhere_finite(density, tried, search.points.values)
    if any_finite and not search.checked:
        model_checks.check_derivatives(density, search.points, search.hessians)
    return any_finite


# As starts stop, each of the rest tries more of these in a round: a factor on its damping, and one on its step. The
# first is the plain step. The others are what the next few rounds would have tried, so they save those rounds.
_TRIES = np.array([(1, 1), (0.02, 1), (10, 1), (0.1, 2.5), (1e-3, 0.4), (0.1, 6)])
_DEAR_ROUND = STARTS // 4  # the points that spare tries may fill a round to, where differences make each several calls


@dataclass(frozen=True)
class _Tries:
    """The points that the active starts tried, try by try."""

    damping: Array  # (tries, starts)
    steps: Array  # (tries × starts, d)
    points: Points
    curvature: Curvature


def _try_steps(density: ShardedDensity, rng: np.random.Generator, search: Search, rows: Array) -> _Tries:
    description, old = density.description, search.points.take(rows)
    width = STARTS if description.calls(Order.CURVATURE) == 1 else _DEAR_ROUND
    factors, stretches = _TRIES[: max(1, width // len(rows))].T
    damping = factors[:, None] * search.damping[rows]
    steps = levenberg.steps(old, search.hessians[rows], damping, stretches)
    if description.has_prior:
        steps = _within_prior(steps, old.x, search.points)
    x = old.x + steps
    for each in x:
        each[~old.smooth] = _redrawn(rng, description, int((~old.smooth).sum()))
    return _Tries(damping, steps.reshape(-1, x.shape[2]), *evaluate(density, x.reshape(-1, x.shape[2])))


_LONGEST_STEP = 1.5  # prior sds. A Newton step from a poor start can land far out, where the simulator may hang
_LEADERS = STARTS // 8  # only the best starts give evidence that the posterior lies outside the prior


def _longest_step(x: Array) -> Array:
    """Far out, steps may grow with the distance, so that a posterior which lies there is reached in a few."""
    return np.maximum(_LONGEST_STEP, abs(x) / 2)


def _within_prior(steps: Array, x: Array, starts: Points) -> Array:
    """The steps from x, each shortened to its limit, and kept from going further out than the best starts can."""
    steps = steps / np.maximum(1, (abs(steps) / _longest_step(x)).max(2, keepdims=True))
    best = starts.x[np.argsort(_energy(starts))[:_LEADERS]]
    limit = np.maximum(abs(x), np.maximum(PLAUSIBLE_PRIOR_SDS, _longest_step(best).max(0) + abs(best).max(0)))
    return np.where(abs(x + steps) > limit, (x + steps).clip(-limit, limit) - x, steps)


_CONVERGED = 1e-3  # a Newton decrement: the optimum is within 0.03 sd
_NEARLY_CONVERGED = 1e-2  # enough where every try has failed, since the gradient's noise is then what is left


def _take_best(density: ShardedDensity, search: Search, rows: Array, tries: _Tries) -> tuple[Search, Array]:
    """Moves each of `rows` to its best try, if that lowers U. Also gives their Newton decrements."""
    old = search.points.take(rows)
    best = _energy(tries.points).reshape(-1, len(rows)).argmin(0) * len(rows) + np.arange(len(rows))
    trial = tries.points.take(best)
    improved = _energy(trial) < _energy(old)

    hessians, converged, damping = search.hessians.copy(), search.converged.copy(), search.damping.copy()
    hessians[rows[improved]] = tries.curvature.fetch(density, best[improved])
    points = search.points.put(rows[improved], trial.take(improved))
    decrement = levenberg.decrement(hessians[rows], points.gradient[rows])
    converged[rows] = points.smooth[rows] & (decrement < np.where(improved, _CONVERGED, _NEARLY_CONVERGED))
    predicted = levenberg.predicted_fall(old, search.hessians[rows], tries.steps[best])
    following = levenberg.next_damping(
        tries.damping.ravel()[best], tries.damping.max(0), old.energy - trial.energy, predicted, improved
    )
    damping[rows] = np.where(old.smooth, following, 1)
    retired = search.retired | (damping > levenberg.HOPELESS_DAMPING)
    return replace(
        search, points=points, hessians=hessians, damping=damping, converged=converged, retired=retired
    ), decrement


_MERGING_SQUARE = 4  # two starts within 2 sds of each other cannot be in modes that the chains would tell apart
# How far U may miss the better start's quadratic: this much for noise, and half of the quadratic term itself.
_MERGING_SLACK = 0.1


def _merge(search: Search) -> Search:
    """Retires each start that is near a better one by the curvature of both, and lies on its quadratic."""
    points, energy = search.points, _energy(search.points)
    retired, leader = search.retired.copy(), search.leader.copy()
    for j in np.argsort(energy, kind="stable"):
        if points.smooth[j] and not retired[j]:
            offsets = points.x - points.x[j]
            square = dot(offsets @ search.hessians[j], offsets)
            own = dot((search.hessians @ offsets[:, :, None])[:, :, 0], offsets)
            miss = abs(energy - energy[j] - offsets @ points.gradient[j] - square / 2)
            near = (np.minimum(square, own) > 0) & (np.maximum(square, own) < _MERGING_SQUARE)
            same = near & (miss < _MERGING_SLACK + square / 4) & (energy > energy[j]) & ~retired & ~search.converged
            retired |= same
            leader[same[leader]] = j
    return replace(search, retired=retired, leader=leader)


_WORTH_WAITING = 15  # above the lowest U. An optimum higher than that has under a millionth of its density


def _give_up(search: Search, rows: Array, decrement: Array) -> Search:
    """Retires those of `rows` that are in the worse half, unless they are close to an optimum that could matter.

    Waiting for the better half, and not only for the best few, keeps the lesser modes.
    """
    if search.steps < _FEWEST_STEPS:
        return search
    energy, retired = _energy(search.points), search.retired.copy()
    behind = energy[rows] > np.sort(energy[search.leader])[STARTS // 2 - 1]
    hopeful = (energy[rows] < energy.min() + _WORTH_WAITING) & (decrement < _WORTH_WAITING)
    hopeful &= search.steps < 2 * _FEWEST_STEPS
    retired[rows[(behind & ~hopeful) | ~search.points.smooth[rows]]] = True
    return replace(search, retired=retired)


def optima(search: Search, description: Description) -> Optima:
    """The converged starts with positive curvature, without those that lie within one sd of a better one."""
    points, hessians, energy = search.points, search.hessians, _energy(search.points)
    eigen = ScaledEigen.of(hessians)
    usable = search.converged.copy()
    if not description.exact_hessian:
        usable[energy.argmin()] = True  # a noisy gradient never converges
    usable &= points.smooth & (eigen.values[:, 0] > SINGULAR)
    kept: list[int] = []
    for i in np.argsort(energy):
        if usable[i] and all((gap := points.x[i] - points.x[j]) @ hessians[j] @ gap > 1 for j in kept):
            kept.append(int(i))
    if not kept:
        return Optima.none(description)
    log_mass = -energy[kept] - np.log(eigen.values[kept]).sum(1) / 2 - np.log(eigen.size[kept]).sum(1)
    return Optima(points.x[kept], points.values[kept], hessians[kept], softmax(log_mass))
