"""The search for optima: Levenberg-Marquardt from many starting points, in lock step, with one round for each step.

A start stops when it converges, when it merges into the basin of a better one, or when it falls hopelessly behind. The
starts come in waves, for as long as their ends suggest that an optimum may be left.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import logsumexp

from steinray._method.evaluation.curvature import Curvature, evaluate
from steinray._method.evaluation.density import PLAUSIBLE_PRIOR_SDS, ShardedDensity
from steinray._method.numerics.linalg import SINGULAR, ScaledEigen, dot
from steinray._method.optima import Optima
from steinray._method.scouts import Scouts
from steinray._method.start import levenberg, model_checks
from steinray._method.start.coverage import MATTERS, ONE_MODE, Coverage, greatest_curvature, is_suspect, rival_ceiling
from steinray._models.base import Description, Order, Points, Target
from steinray._records import record
from steinray._types import Array

STARTS = 64  # they find a basin that covers 5% of the starting region in 96 runs of 100
_FEWEST_STEPS = 10  # before a start is given up. Until then its U says more of where it began than of where it will end
# Newton's method seldom needs half of the usual steps. A wave goes on past them, a stretch at a time, while its best
# start still finds more mass. One that runs down the neck of a funnel lowers U, but loses mass.
_USUAL_STEPS, _STRETCH, _MOST_STEPS = 60, 20, 300
_REAL_GAIN = 0.1  # in the logarithm of a mass


@record("search")
class Search:
    """Each array has a row for each start."""

    points: Points
    hessians: Array  # (starts, d, d)
    damping: Array  # Levenberg's λ
    converged: Array
    retired: Array  # it has merged, or is hopeless
    leader: Array  # the start that it has merged with, or itself
    steps: int = 0
    checked: bool = False  # some start is finite, and hand-written derivatives have been compared with differences
    counts: Array | None = None  # the starts that each row stands for. An earlier wave's optimum stands for many
    starts: int = STARTS  # in all the waves
    waves: int = 1
    wave_began: int = 0  # after this many steps
    at_random: Array | None = None  # U where this wave's starts began
    log_mass: float = -np.inf  # about the best start, at the end of the last stretch
    finished: bool = False
    guessed: Array | None = None  # the guesses among each row's `counts`
    scouts: Scouts | None = None  # where the first wave began

    @property
    def wave_steps(self) -> int:
        return self.steps - self.wave_began

    @property
    def best_optimum(self) -> Points | None:
        """The lowest start, if it has converged or will go no further."""
        best = _energy(self.points).argmin(0, keepdims=True)
        return self.points.take(best) if self.converged[best[0]] or self.finished else None

    @property
    def active(self) -> Array:
        return ~self.converged & ~self.retired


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


def scouts_of(description: Description, x: Array, energy: Array) -> Scouts:
    """For all the points of one `spread`."""
    if description.has_prior:
        stretches, squeezed = np.array(_STRETCHES)[:, None, None], x / _FURTHEST_START
        z = _FURTHEST_START * np.arctanh(squeezed) / stretches
        parts = (-(z**2) / 2 - np.log(np.sqrt(2 * np.pi) * stretches * (1 - squeezed**2))).sum(2)
    else:
        sides = _HALF_WIDTH * _RADII[:, None]
        parts = np.where(abs(x).max(1) <= sides, -x.shape[1] * np.log(2 * sides), -np.inf)
    return Scouts(x, -energy - logsumexp(parts, 0) + np.log(len(parts) / max(len(x), 1)))


def _draw(rng: np.random.Generator, description: Description, count: int) -> Array:
    """Starting points come in mirrored pairs, so that both signs of each parameter are tried."""
    shape = count // 2, description.dimension
    x = spread(description, rng.standard_normal(shape) if description.has_prior else rng.uniform(-1, 1, shape))
    return np.r_[x, -x]


def _started_at(density: ShardedDensity, x: Array) -> Search:
    (points, curvature), rows, none = evaluate(density, x), np.arange(len(x)), np.zeros(len(x), bool)
    return Search(points, curvature.fetch(density, rows), np.ones(len(x)), none, none, rows, at_random=points.energy)


def begin(density: ShardedDensity, rng: np.random.Generator, guesses: Array) -> Search:
    search = _started_at(density, np.r_[_draw(rng, density.description, STARTS), guesses])
    guessed = np.r_[np.zeros(STARTS, int), np.ones(len(guesses), int)]
    x, energy = search.points.x[:STARTS], search.points.energy[:STARTS]
    return replace(search, at_random=energy, guessed=guessed, scouts=scouts_of(density.description, x, energy))


def _redrawn(rng: np.random.Generator, description: Description, count: int) -> Array:
    """New starting points, in place of some at which the model is not finite."""
    if description.has_prior:
        return rng.standard_normal((count, description.dimension))
    x = rng.uniform(-_HALF_WIDTH, _HALF_WIDTH, (count, description.dimension)) * rng.choice(_RADII, (count, 1))
    # Many parameters with undeclared positive supports would otherwise almost never all be positive.
    return np.where(rng.random((count, 1)) < 0.5, abs(x), x)


@dataclass(frozen=True)
class Multistart:
    """The search, as a `Stage`."""

    fewest: int = 0  # starts

    def step(self, density: ShardedDensity, rng: np.random.Generator, search: Search) -> Search:
        """One round: a step for each start that is still moving, and a new draw for each that is not finite."""
        any_finite = _check_model(density, search)
        if not len(rows := np.flatnonzero(search.active)):
            more = self._wants_more(density, search)
            return _next_wave(density, rng, search) if more else replace(search, finished=True)
        tries = _try_steps(density, rng, search, rows)
        search, decrement = _take_best(density, search, rows, tries)
        search = replace(search, steps=search.steps + 1, checked=any_finite)
        if any_finite:
            search = _ending_slow_wave(_give_up(_merge(search), rows, decrement))
        return replace(search, finished=any_finite and not (search.active.any() or self._wants_more(density, search)))

    def _wants_more(self, density: ShardedDensity, search: Search) -> bool:
        if search.starts < self.fewest:
            return True
        if search.waves >= _MOST_WAVES:
            return False
        best = _energy(search.points).argmin(0, keepdims=True)
        seen = search.points.take(best), search.hessians[best[0]], greatest_curvature(search.hessians)
        return not replace(_coverage(search), suspect=density.apply([partial(is_suspect, *seen)])[0]).settled


def _ending_slow_wave(search: Search) -> Search:
    if search.wave_steps % _STRETCH:
        return search
    best = _energy(search.points).argmin()
    eigen = ScaledEigen.of(search.hessians[[best]])
    log_mass = -search.points.energy[best] - np.log(eigen.size).sum() - np.log(abs(eigen.values) + SINGULAR).sum() / 2
    gains = search.active[best] and log_mass > search.log_mass + _REAL_GAIN and search.wave_steps < _MOST_STEPS
    if search.wave_steps < _USUAL_STEPS or gains:
        return replace(search, log_mass=float(log_mass))
    return replace(search, retired=~search.converged)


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
_LEADERS = 8  # only the best starts give evidence that the posterior lies outside the prior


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


def _give_up(search: Search, rows: Array, decrement: Array) -> Search:
    """Retires those of `rows` that are in the worse half, unless they are close to an optimum that could matter.

    Waiting for the better half, and not only for the best few, keeps the lesser modes.
    """
    if search.wave_steps < _FEWEST_STEPS:
        return search
    energy, retired = _energy(search.points), search.retired.copy()
    behind = energy[rows] > np.quantile(energy[search.leader], 0.5, method="lower")
    hopeful = (energy[rows] < energy.min() + MATTERS) & (decrement < MATTERS)
    hopeful &= search.wave_steps < 2 * _FEWEST_STEPS
    retired[rows[(behind & ~hopeful) | ~search.points.smooth[rows]]] = True
    return replace(search, retired=retired)


_SAME_OPTIMUM = 1  # a squared distance, in sds


def _distinct(search: Search, usable: Array, within: float) -> tuple[Array, Array]:
    """The `usable` starts that are not `within` a squared distance of a better one, and how many each stands for."""
    x, hits, kept = search.points.x, np.bincount(search.leader, search.counts, len(search.leader)), np.empty(0, int)
    for i in np.flatnonzero(usable)[np.argsort(search.points.energy[usable], kind="stable")]:
        gaps = x[i] - x[kept]
        if len(near := kept[dot(gaps, (search.hessians[kept] @ gaps[:, :, None])[:, :, 0]) <= within]):
            hits[near[0]] += hits[i]
        else:
            kept = np.r_[kept, i]
    return kept, hits[kept].astype(int)


def _guesses_at(search: Search, usable: Array, within: float) -> Array:
    """How many of the starts that `_distinct` counts were guesses."""
    counts = np.zeros(len(search.leader)) if search.guessed is None else search.guessed
    return _distinct(replace(search, counts=counts), usable, within)[1]


def _is_minimum(search: Search) -> Array:
    return search.points.smooth & (ScaledEigen.of(search.hessians).values[:, 0] > SINGULAR)


def _coverage(search: Search) -> Coverage:
    energy = _energy(search.points)
    rows, hits = _distinct(search, search.converged & _is_minimum(search), ONE_MODE)
    at_random = energy if search.at_random is None else search.at_random
    log_mass = -energy[rows] - np.linalg.slogdet(search.hessians[rows])[1] / 2
    return Coverage(energy[rows], hits, search.starts, rival_ceiling(energy.min(), at_random), log_mass=log_mass)


# Waves double the starts, to 2,048, which reach a basin of a quarter of a per cent three times. In high dimension they
# stay smaller, so that their Hessians hold no more numbers than this, or than the first wave's.
_MOST_WAVES, _WAVE_NUMBERS = 6, 2**16


def _next_wave(density: ShardedDensity, rng: np.random.Generator, search: Search) -> Search:
    """New starts, beside the optima so far and the lowest point."""
    size = min(search.starts, max(STARTS, _WAVE_NUMBERS // density.description.dimension**2))
    usable = search.converged & _is_minimum(search)
    usable[_energy(search.points).argmin()] = True
    (rows, hits), new = (
        _distinct(search, usable, _SAME_OPTIMUM),
        _started_at(density, _draw(rng, density.description, size)),
    )
    assert new.at_random is not None
    return Search(
        Points.concatenate([search.points.take(rows), new.points]),
        np.r_[search.hessians[rows], new.hessians],
        np.r_[search.damping[rows], new.damping],
        np.r_[search.converged[rows], new.converged],
        np.r_[~search.converged[rows], new.retired],
        np.arange(len(rows) + len(new.points)),
        steps=search.steps,
        checked=True,
        counts=np.r_[hits, np.ones(len(new.points), int)],
        starts=search.starts + len(new.points),
        waves=search.waves + 1,
        wave_began=search.steps,
        at_random=new.at_random,
        scouts=search.scouts,
        guessed=np.r_[_guesses_at(search, usable, _SAME_OPTIMUM), np.zeros(len(new.points), int)],
    )


def optima(search: Search, target: Target, *, trusts_guesses: bool = True) -> Optima:
    """The converged starts with positive curvature, without those that lie within one sd of a better one."""
    points, usable = search.points, search.converged.copy()
    if not target.description.exact_hessian:
        usable[_energy(points).argmin()] = True  # a noisy gradient never converges
    rows, hits = _distinct(search, usable & _is_minimum(search), _SAME_OPTIMUM)
    found = Optima.by_laplace(
        target, points.x[rows], points.energy[rows], search.hessians[rows], search.converged[rows], hits
    )
    guessed = trusts_guesses * _guesses_at(search, search.converged & _is_minimum(search), ONE_MODE)
    return replace(found, complete=_coverage(search).trusting(guessed).enough, scouts=search.scouts)
