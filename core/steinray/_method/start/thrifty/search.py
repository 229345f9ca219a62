"""The thrifty search: a design of single calls, and then local searches from its corners and its most promising points.

A start stops as soon as it is seen to share a basin with a better one. The starts are doubled for as long as their ends
suggest that an optimum may be left.
"""

from dataclasses import field, replace
from functools import partial

import numpy as np

from steinray._method.evaluation.density import SEEDS, ShardedDensity
from steinray._method.optima import Optima
from steinray._method.scouts import Scouts
from steinray._method.start.coverage import (
    MATTERS,
    RUGGED_STARTS,
    Coverage,
    greatest_curvature,
    is_suspect,
    rival_ceiling,
)
from steinray._method.start.multistart import scouts_of
from steinray._method.start.thrifty.candidates import corners, design_size, latin_hypercube, promising
from steinray._method.start.thrifty.gauss_newton import GaussNewtonStart
from steinray._method.start.thrifty.images import images_of, unexplored
from steinray._method.start.thrifty.noise import with_best_noise
from steinray._method.start.thrifty.pruning import Start, pruned, reached_by
from steinray._method.start.thrifty.quadratic import QuadraticStart
from steinray._models.base import Description, Order, Points, Target
from steinray._records import record
from steinray._types import Array

FIRST_STARTS = 8
_MOST_STARTS = 2048  # they reach a basin of a quarter of a per cent three times. It bounds the search's memory
_MOST_ROUNDS = 200  # of one start. A valley that takes longer is too curved for an emulator, or has no end


@record("thrifty_search")
class ThriftySearch:
    calls: Points  # all of them, each with its best noise
    candidates: Points  # the designs' points, with whole predictions
    used: Array  # this and the next are of each candidate, and then of each point of `design`
    corner: Array
    design: Array  # points to add to the candidates in the next round
    starts: tuple[Start, ...] = ()
    wanted: int = FIRST_STARTS  # 0 if the search only refines optima that are known
    folded: bool = False  # the simulator has been seen to give like outputs on the two sides of a fold
    steps: int = 0
    images: tuple[Array, ...] = ()  # of each optimum of a density that the last round reached
    guesses: tuple[Array, ...] = ()  # the user's own points, each (1, d), until they have become starts
    guessed: tuple[int, ...] = ()  # the numbers of those starts
    strongest: Array = field(default_factory=lambda: np.zeros(()))  # the greatest curvature seen along each coordinate

    @property
    def asked(self) -> Array:
        active = (start.asked for start in self.starts if start.status == "active")
        return np.concatenate([self.design, *active, *self.images, *self.guesses])

    @property
    def finished(self) -> bool:
        return not len(self.asked)

    @property
    def best_optimum(self) -> Points | None:
        """The lowest start, if it will go no further."""
        best = min(self.starts, key=lambda start: start.point.energy[0], default=None)
        return best.point if best and best.status != "active" else None

    @property
    def ceiling(self) -> float:
        return rival_ceiling(self.calls.energy.min(), self.candidates.energy)

    @property
    def ended(self) -> list[int]:
        return [number for number, start in enumerate(self.starts) if start.status in ("converged", "stalled")]

    @property
    def coverage(self) -> Coverage:
        ended = self.ended
        energy, hits = np.array([self.starts[number].point.energy[0] for number in ended]), reached_by(self.starts)
        active = int(hits[[start.status == "active" for start in self.starts]].sum())
        # A bare density's starts each cost about ten times as many calls as a simulator's.
        rugged = RUGGED_STARTS if self.candidates.predicted.shape[1] else RUGGED_STARTS // 2
        return Coverage(energy, hits[ended], len(self.starts), self.ceiling, self.folded, rugged, active)

    def with_design(self, rng: np.random.Generator, description: Description, starts: int) -> "ThriftySearch":
        """Candidates for that many more starts. Only a prior has corners, and only signs of a twin call for more."""
        copies, twins = starts // FIRST_STARTS, not self.starts or self.folded or self.coverage.rivals > 0
        inner = latin_hypercube(rng, description, design_size(description) * copies)
        outer = [corners(rng, description) for _ in range(copies * description.has_prior * twins)]
        design = np.concatenate([inner, *outer])
        corner, used = np.arange(len(design)) >= len(inner), np.zeros(len(design), bool)
        return replace(self, design=design, corner=np.r_[self.corner, corner], used=np.r_[self.used, used])


def begin(rng: np.random.Generator, description: Description, guesses: Array, fewest: int | None) -> ThriftySearch:
    x, flags = np.empty((0, description.dimension)), np.empty(0, bool)
    calls, candidates = (
        Points.rejected(x, np.empty((0, description.layout.size)), m)
        for m in (description.outputs, description.observations)
    )
    wanted = max(FIRST_STARTS, fewest or 0)
    search = ThriftySearch(calls, candidates, flags, flags, x, wanted=wanted + len(guesses))
    return replace(search, guesses=tuple(guesses[:, None])).with_design(rng, description, wanted)


def knowing(target: Target, search: ThriftySearch, earlier: Points, optima: Points | None) -> ThriftySearch:
    """A search that has not begun, with `earlier` calls in hand. If their `optima` are given, it only refines those."""
    search = replace(search, calls=replace(earlier, predicted=earlier.predicted[:, : target.description.outputs]))
    if optima is None or search.wanted > FIRST_STARTS:  # the user may have asked for starts
        best, corner, used = np.array([earlier.energy.argmin()]), np.r_[False, search.corner], np.r_[False, search.used]
        return replace(search, candidates=earlier.take(best), corner=corner, used=used)
    starts = tuple(_start_at(target, optima.take(row), (), corner=False) for row in np.arange(len(optima))[:, None])
    flags = search.used[:0]
    return replace(search, design=search.design[:0], corner=flags, used=flags, starts=starts, wanted=0)


class Thrifty:
    """The thrifty search, as a `Stage`."""

    def step(self, density: ShardedDensity, rng: np.random.Generator, search: ThriftySearch) -> ThriftySearch:
        answers = density.points(search.asked, Order.PREDICTION)
        return density.apply([partial(_advance, search, answers, int(rng.integers(SEEDS)))])[0]


_FEW_ACTIVE = 3  # starts. With no more than that, a round is so narrow that calls are worth spending to save one


def _advance(search: ThriftySearch, answers: Points, seed: int, target: Target) -> ThriftySearch:
    """Hands each start its answers, stops those that can show nothing new, and adds starts if more are wanted."""
    fitted, end, starts = with_best_noise(target, answers), len(search.design), list(search.starts)
    kept = replace(fitted, predicted=fitted.predicted[:, : target.description.outputs])
    calls, candidates = Points.concatenate([search.calls, kept]), [search.candidates, fitted.take(np.arange(end))]
    search = replace(search, calls=calls, candidates=Points.concatenate(candidates), design=search.design[:0])
    active = [number for number, start in enumerate(starts) if start.status == "active"]
    for number in active:
        start = starts[number]
        own, end = fitted.take(np.arange(end, end + len(start.asked))), end + len(start.asked)
        leads = bool(min(start.point.energy[0], own.energy.min()) <= calls.energy.min() + 1)
        start = start.told(target, own, leads=leads, hurries=len(active) <= _FEW_ACTIVE)
        start = replace(start, trail=(*start.trail, float(start.point.energy[0])))
        starts[number] = start.ended("stalled") if len(start.trail) >= _MOST_ROUNDS else start
    curvatures = (each for number in active if (each := starts[number].curvature) is not None)
    search = replace(search, strongest=greatest_curvature(curvatures, search.strongest))
    guessed = len(fitted) - len(search.guesses)
    rows = guessed + np.argwhere(np.isfinite(fitted.energy[guessed:]))
    search = replace(search, guessed=(*search.guessed, *range(len(starts), len(starts) + len(rows))))
    starts += [_start_at(target, fitted.take(row), (), corner=False) for row in rows]
    folded = search.folded or (search.wanted > 0 and _shows_a_fold(target, starts, active, search.candidates))
    moved = {*active, *range(len(search.starts), len(starts))}
    search = replace(
        search, starts=pruned(target, starts, moved, search.ceiling), folded=folded, steps=search.steps + 1
    )
    search = _following_images(target, replace(search, guesses=()), fitted.take(np.arange(end, guessed)), active)
    return _replenished(target, np.random.default_rng(seed), search)


def _following_images(target: Target, search: ThriftySearch, tried: Points, were_active: list[int]) -> ThriftySearch:
    """Starts at those of the images just `tried` that are low enough to matter, and asks for any new optimum's."""
    if target.description.observations or not search.wanted:  # a simulator's outputs show its folds
        return search
    starts, highest = search.starts, search.calls.energy.min() + MATTERS
    optima = [starts[number].point for number in were_active if starts[number].status == "converged"]
    images = [unexplored(images_of(target, each.x), starts) for each in optima if each.energy[0] < highest]
    # A twin borrows no curvature, since its own is a mirror image too.
    twins = [QuadraticStart.at(target, tried.take(row)) for row in np.argwhere(tried.energy < highest)]
    return replace(search, starts=(*starts, *twins), images=tuple(images))


def _shows_a_fold(target: Target, starts: list[Start], active: list[int], candidates: Points) -> bool:
    highest = np.median(candidates.energy)
    best = min(starts, key=lambda start: start.point.energy[0], default=None)
    others = [starts[number] for number in active if starts[number].point.energy[0] < highest]
    return isinstance(best, GaussNewtonStart) and any(
        best.mirrors(target, other) for other in others if isinstance(other, GaussNewtonStart)
    )


_MOST_DESIGNS = 8  # that are tried for a point at which the model is finite


def _replenished(target: Target, rng: np.random.Generator, search: ThriftySearch) -> ThriftySearch:
    description, starts = target.description, search.starts
    ended = [start.status != "active" for start in starts]
    if starts and not any(ended):
        return search
    if len(starts) >= search.wanted or not (rows := _next_candidates(description, search)):
        if not starts:
            return search.with_design(rng, description, FIRST_STARTS) if search.steps < _MOST_DESIGNS else search
        if not 0 < search.wanted < _MOST_STARTS or not _wants_more(target, search):
            return search
        return replace(search.with_design(rng, description, search.wanted), wanted=2 * search.wanted)
    new = [
        _start_at(target, search.candidates.take(np.array([row])), starts, corner=search.corner[row]) for row in rows
    ]
    return replace(search, starts=(*starts, *new), used=search.used | np.isin(np.arange(len(search.used)), rows))


def _wants_more(target: Target, search: ThriftySearch) -> bool:
    """The next starts need not wait for stragglers that could not settle the matter, unless they may be the best."""
    best = min(search.starts, key=lambda start: start.point.energy[0])
    stragglers = sum(start.status == "active" for start in search.starts)
    if best.status == "active" or stragglers > max(_FEW_ACTIVE, search.wanted // 8):
        return False
    suspect = best.curvature is not None and is_suspect(best.point, best.curvature, search.strongest, target)
    return not replace(search.coverage, suspect=suspect).settled


def _next_candidates(description: Description, search: ThriftySearch) -> list[int]:
    """The corners, and at least half as many promising points as starts are wanted."""
    inner = np.flatnonzero(~search.corner)
    ranked = inner[promising(description, search.candidates.take(inner), search.wanted)]
    ranked, count = ranked[~search.used[ranked]], search.wanted - len(search.starts)
    if not (description.observations or search.starts):  # one of a density's goes first, and lends its curvature
        return list(ranked[:1])
    outer = np.flatnonzero(search.corner & ~search.used & np.isfinite(search.candidates.energy))
    return [*ranked[: max(count // 2, count - len(outer))], *outer]


def _start_at(target: Target, point: Points, others: tuple[Start, ...], *, corner: bool) -> Start:
    if target.description.observations:
        return GaussNewtonStart.at(target, point, explores=corner)
    # A start that stalled on a plateau would lend axes along which every other stalls too.
    ended = [start for start in others if start.status == "converged"]
    if not isinstance(leader := min(ended, key=lambda start: start.point.energy[0], default=None), QuadraticStart):
        return QuadraticStart.at(target, point)
    return QuadraticStart.following(point, leader)


def optima(search: ThriftySearch, target: Target, *, trusts_guesses: bool = True) -> Optima:
    """Where the starts have ended. One that converged is moved by its last Newton step."""
    ended = [
        (start, hits)
        for start, hits in zip(search.starts, reached_by(search.starts), strict=True)
        if start.curvature is not None and start.status in ("converged", "stalled")
    ]
    if not ended:
        return Optima.none(target.description)
    starts, hits = zip(*ended, strict=True)
    converged = np.array([start.status == "converged" for start in starts])
    x = np.array([start.point.x[0] + start.newton_step * (start.status == "converged") for start in starts])
    energy = np.array([start.point.energy[0] - start.decrement / 2 * (start.status == "converged") for start in starts])
    hessians = np.array([start.curvature for start in starts])
    found = Optima.by_laplace(target, x, energy, hessians, converged, np.array(hits))
    guessed = trusts_guesses * reached_by(search.starts, search.guessed)[search.ended]
    complete = search.wanted < _MOST_STARTS or search.coverage.trusting(guessed).enough
    values = _trusted_values(target, found, starts, energy)
    return replace(found, values=values, complete=complete, scouts=_scouts(search, target.description, found))


def _trusted_values(target: Target, found: Optima, starts: tuple[Start, ...], energy: Array) -> Array:
    """What the user is told: the point at which the model was called, if the last step may have left a narrow ridge.

    A ridge bends on the prior's own scale, so a step misses it by about the square of its length.
    """
    called = np.concatenate([start.point.x for start in starts])[np.argsort(energy, kind="stable")]
    misses = ((found.x - called) ** 2).sum(1) * np.linalg.eigvalsh(found.hessians)[:, -1] ** 0.5
    return np.where(target.description.has_prior & (misses[:, None] > 1), target.to_user(called), found.values)


def _scouts(search: ThriftySearch, description: Description, found: Optima) -> Scouts:
    """The noise was fitted at each point, and not drawn. It is taken to be as well known there as at the optimum."""
    design, inputs = search.candidates.take(np.flatnonzero(~search.corner)), description.model_inputs
    log_widths = np.log(2 * np.pi / np.delete(np.diag(found.hessians[0]), inputs)) / 2
    return replace(scouts_of(description, design.x[:, inputs], design.energy - log_widths.sum()), x=design.x)
