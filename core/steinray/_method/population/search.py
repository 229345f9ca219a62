"""The search: first for the population's optima, and then, given the best, for each group's own."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri, softmax

from steinray._method.evaluation.density import SEEDS, ShardedDensity
from steinray._method.numerics.linalg import dot, farthest_points, spectral
from steinray._method.population import descent
from steinray._method.population.blocks import Blocks
from steinray._method.population.descent import Descent
from steinray._method.population.laplace import Anchors, given_shared
from steinray._method.start.coverage import MATTERS
from steinray._method.start.thrifty.candidates import covering_array
from steinray._models.base import Order, Points, Target
from steinray._records import record
from steinray._types import Array

FIRST_STARTS, _MOST_STARTS = 8, 64
_REACHED = 3  # starts must have reached the best optimum,
_MOST_ALONE = 0.25  # and at most this share may have ended alone, which estimates the unseen (Good and Turing)


@record("population_optima")
class Found:
    """The population's optima, heaviest first."""

    x: Array  # (K, d)
    values: Array
    mass: Array
    log_density: Array  # of the shared coordinates, with the groups integrated out
    converged: Array
    starts: Array
    covariance: Array  # of the shared coordinates, at the first
    modes: Anchors  # at the first: each group's optima, best first. A group that has fewer repeats its best
    mode_mass: Array  # (modes, G), by Laplace's method. It is 0 for such a repeat
    complete: bool = True


@record("population_search")
class Search:
    starts: tuple[Descent, ...]
    begun: int  # starts, in this part of the search
    optima: tuple[Descent, ...] = ()  # best first, once the starts are those of the groups
    returns: int = 0  # to the population's search, with better optima of some groups
    complete: bool = True
    leads: tuple[Array, ...] = ()  # points (d,) with every group at an optimum that one group has left
    led: bool = False  # starts have been made from those
    found: Found | None = None


def _stratified(rng: np.random.Generator, count: int, d: int) -> Array:
    """A Latin hypercube of the standard normal."""
    return np.asarray(
        ndtri((rng.permuted(np.tile(np.arange(count)[:, None], d), axis=0) + rng.random((count, d))) / count)
    )


_CORNER = 2.5  # prior sds. A twin of the best optimum that holds 1% of the mass is seldom past a fold further out


def _corners(blocks: Blocks, rng: np.random.Generator) -> Array:
    """Of the shared coordinates that move a typical group. Random starts seldom put every group past a fold at once."""
    moved = 1.0 * (np.r_[-1, blocks.shared][:, None] == np.arange(len(blocks.is_own)))  # none, and then each alone
    inputs = blocks.prior.to_user(moved)[:, blocks.is_input]
    if not len(columns := blocks.shared[(inputs[1:] != inputs[0]).any(1)]):
        return moved[:0]
    signs = covering_array(rng, len(columns))
    x = np.zeros((len(signs), len(blocks.is_own)))
    x[:, columns] = _CORNER * signs
    return x


def begin(guesses: Array, count: int, seed: int, target: Target) -> Search:
    blocks, rng = Blocks(target), np.random.default_rng(seed)
    x = np.r_[guesses, _stratified(rng, count, guesses.shape[1]), _corners(blocks, rng)]
    return Search(tuple(Descent.at(row, len(blocks.own)) for row in x), len(x))


def begin_at(optimum: Array, groups: int) -> Search:
    """For the groups' optima, given another of the population's (d,). That takes one last step, and then stays."""
    start = replace(Descent.at(optimum, groups), steps=descent.MOST_STEPS - 1)
    return Search((start,), 1, returns=_MOST_RETURNS, led=True)


def _points(trials: list[Array], target: Target) -> Array:
    blocks = Blocks(target)
    return np.concatenate([descent.difference_points(blocks, trial) for trial in trials])


def _advanced(start: Descent, calls: Points, frozen: bool, target: Target) -> Descent:
    return descent.advanced(Blocks(target), start, calls, frozen=frozen)


def step(density: ShardedDensity, rng: np.random.Generator, search: Search) -> tuple[Search, Points]:
    """One round, and the calls at its trial points."""
    going = [start for start in search.starts if not start.ended]
    calls = density.points(density.apply([partial(_points, [start.trial for start in going])])[0], Order.PREDICTION)
    rows = np.arange(len(calls)).reshape(len(going), -1)
    jobs = [partial(_advanced, *each, bool(search.optima)) for each in zip(going, map(calls.take, rows), strict=True)]
    starts = (*(start for start in search.starts if start.ended), *density.apply(jobs))
    return density.apply([partial(_reviewed, replace(search, starts=starts), int(rng.integers(SEEDS)))])[0], calls.take(
        rows[:, 0]
    )


def _reviewed(search: Search, seed: int, target: Target) -> Search:
    blocks = Blocks(target)
    if search.optima:
        search = replace(search, starts=_arrived(blocks, search.optima[0], search.starts))
    else:
        starts, leads = _crossed(blocks, search.starts)
        search = replace(
            search, starts=_pruned(_merged(blocks, starts)), leads=_spread_out(blocks, [*search.leads, *leads])
        )
    if not all(start.ended for start in search.starts):
        return search
    return (_after_groups if search.optima else _after_population)(blocks, search, np.random.default_rng(seed))


_NO_MASS = 30  # in U above the best
_FIRST_CROSSING = 6  # steps. By then a start has shown which way it leans
_BETTER = 1  # in a group's U
_SAME_INPUT = 0.1  # of the prior's spread. Further than that, a linear model says little


def _at_anchors(blocks: Blocks, x: Array, anchors: Anchors) -> Array:
    """Each anchor's worth (n, G) at the point x, without the gain that its linear model promises."""
    x = np.repeat(x, len(anchors), 0)
    local = given_shared(blocks, x, anchors)
    energy = local.energy + local.normal().precisions.log_root
    offsets = (blocks.inputs(blocks.prior.to_user(x))[:, blocks.reach] - anchors.inputs) * ~blocks.is_own[blocks.reach]
    return np.where(
        (blocks.by_group(1.0 * (abs(offsets) > _SAME_INPUT).any(2)) == 0) & np.isfinite(energy), energy, np.inf
    )


def _leads(blocks: Blocks, start: Descent, groups: Array) -> list[Array]:
    """Where one group has an optimum, all may have, as when two rates can be swapped. So each of `groups` leads one."""
    assert start.anchors
    x, own = np.repeat(start.trial, len(groups), 0), start.anchors.own[0, groups, None, :]
    x = blocks.prior.holding(x, blocks.with_own(np.zeros_like(x), own), blocks.is_own)[0]
    return list(x[np.isfinite(x).all(1)])


def _spread_out(blocks: Blocks, leads: list[Array]) -> tuple[Array, ...]:
    if len(leads) <= FIRST_STARTS:
        return tuple(leads)
    inputs = blocks.inputs(blocks.prior.to_user(np.array(leads)))[:, blocks.reach[0]]
    return tuple(leads[i] for i in farthest_points(np.nan_to_num(inputs - np.median(inputs, 0)), FIRST_STARTS))


def _crossed(blocks: Blocks, starts: tuple[Descent, ...]) -> tuple[tuple[Descent, ...], list[Array]]:
    """A group takes another start's place, if that suits its own population better. The places left become leads.

    Otherwise a start would have to be lucky in every group at once.
    """
    known = [start for start in starts if start.anchors and (start.ended or start.steps >= _FIRST_CROSSING)]
    if len(known) < 2:
        return starts, []
    anchors, crossed = Anchors.concatenate([start.anchors for start in known if start.anchors]), []
    leads = list[Array]()
    for number, start in enumerate(known):
        energy = _at_anchors(blocks, start.trial, anchors)
        better = (energy.min(0) < energy[number] - _BETTER) & np.isfinite(energy[number])
        if better.any() and start.steps < descent.MOST_STEPS:
            leads += _leads(blocks, start, np.flatnonzero(better))
            start = _moved_to(
                blocks, start, anchors.picked(np.where(better, energy.argmin(0), number)[None], blocks.member)
            )
        crossed.append(start)
    return (*crossed, *(start for start in starts if not any(start is each for each in known))), leads


def _moved_to(blocks: Blocks, start: Descent, anchors: Anchors) -> Descent:
    trial = blocks.with_own(start.trial, given_shared(blocks, start.trial, anchors).centre)
    return replace(
        start, trial=trial, called=trial, anchors=anchors, energy=np.inf, fall=np.inf, ended=False, converged=False
    )


_SAME_PLACE = 9  # a squared distance, in the posterior's sds


def _merged(blocks: Blocks, starts: tuple[Descent, ...]) -> tuple[Descent, ...]:
    """A start ends when its groups and its shared coordinates have all come to those of a better one."""
    kept: list[Descent] = []
    for start in sorted(starts, key=lambda start: start.energy):
        for number, other in enumerate(kept if start.anchors and np.isfinite(start.energy) else ()):
            assert start.anchors
            assert other.anchors
            if abs(start.trial - other.trial)[:, blocks.shared].max(initial=0) > 1:
                continue
            normal = given_shared(blocks, other.trial, other.anchors).normal()
            apart = normal.precisions.whiten(given_shared(blocks, other.trial, start.anchors).centre - normal.mean)
            if dot(apart, apart).max() < _SAME_PLACE:
                kept[number] = replace(other, starts=other.starts + start.starts)
                break
        else:
            kept.append(start)
    return tuple(kept)


def _arrived(blocks: Blocks, best: Descent, starts: tuple[Descent, ...]) -> tuple[Descent, ...]:
    """A start of the groups ends once each is near a known optimum, and is about to step within 1 sd of it."""
    if not (settled := [each.anchors for each in (best, *starts) if each.converged and each.anchors]):
        return starts
    known = Anchors.concatenate(settled)
    optima = given_shared(blocks, np.repeat(best.trial, len(known), 0), known).normal()

    def reviewed(start: Descent) -> Descent:
        if start.ended or not start.anchors:
            return start
        local = given_shared(blocks, best.trial, start.anchors)
        now, then = (optima.precisions.whiten(place - optima.mean) for place in (local.centre, local.normal().mean))
        reached = (dot(now, now) < _SAME_PLACE) & (dot(then, then) < 1)
        if not reached.any(0).all():
            return start
        return replace(start, anchors=known.picked(reached.argmax(0)[None], blocks.member), ended=True)

    return tuple(map(reviewed, starts))


_PATIENCE = 30  # steps at its recent pace, in which a start must be able to catch up


def _pruned(starts: tuple[Descent, ...]) -> tuple[Descent, ...]:
    best = min((start.energy for start in starts), default=np.inf)
    return tuple(
        replace(start, ended=True)
        if start.steps > _FIRST_CROSSING and start.energy - _PATIENCE * start.fall > best + _NO_MASS
        else start
        for start in starts
    )


def _has_seen_enough(hits: Array, begun: int) -> Array:
    """`hits` (optima, ...) are the starts that reached each optimum, best first."""
    return (hits[0] >= _REACHED) & ((hits == 1).sum(0) <= _MOST_ALONE * begun)


def _with_more(search: Search, x: Array, groups: int) -> Search:
    return replace(
        search, starts=(*search.starts, *(Descent.at(row, groups) for row in x)), begun=search.begun + len(x)
    )


_COULD_MATTER = 10  # in U above the best. A worse optimum says nothing of those that are unseen


def _after_population(blocks: Blocks, search: Search, rng: np.random.Generator) -> Search:
    optima = sorted((start for start in search.starts if np.isfinite(start.energy)), key=lambda start: start.energy)
    near = [start.starts for start in optima if start.energy < optima[0].energy + _COULD_MATTER]
    enough = bool(search.led or (near and _has_seen_enough(np.array(near), search.begun)))
    if not enough and 2 * search.begun <= _MOST_STARTS:
        return _with_more(search, _stratified(rng, search.begun, len(blocks.is_own)), len(blocks.own))
    if not optima:
        return replace(search, starts=())
    search = replace(search, complete=search.complete and enough)
    if not search.led:
        leads = [*search.leads, *(x for each in optima[1:] for x in _leads(blocks, each, np.arange(len(blocks.own))))]
        if leads := list(_spread_out(blocks, leads)):
            return replace(_with_more(search, np.array(leads), len(blocks.own)), led=True)
    groups = Search((), 0, tuple(optima), search.returns, search.complete)
    return _with_more(groups, _group_starts(blocks, optima[0], rng, FIRST_STARTS), len(blocks.own))


_WIDER = 1.5  # than the population, so that a group's optima in its tails are found too


def _group_starts(blocks: Blocks, best: Descent, rng: np.random.Generator, count: int) -> Array:
    own = _WIDER * _stratified(rng, count, blocks.own.size).reshape(count, *blocks.own.shape)
    return blocks.with_own(np.repeat(best.trial, count, 0), own)


@dataclass(frozen=True)
class _Basins:
    """The places at which each group's starts ended, best first."""

    anchors: Anchors
    energy: Array  # (starts, G)
    hits: Array  # (starts, G). It is 0 for a start that ended where a better one did

    @classmethod
    def of(cls, blocks: Blocks, x: Array, anchors: Anchors) -> "_Basins":
        x = np.repeat(x, len(anchors), 0)
        anchors = anchors.picked(np.argsort(_at_anchors(blocks, x[:1], anchors), 0, kind="stable"), blocks.member)
        local, hits = given_shared(blocks, x, anchors), np.ones((len(x), len(blocks.own)), int)
        precisions = local.normal().precisions
        for i in range(1, len(x)):
            apart = precisions.whiten(local.centre[i] - local.centre)
            same = (dot(apart, apart)[:i] < _SAME_PLACE) & (hits[:i] > 0)
            joined = np.flatnonzero(same.any(0))
            hits[same.argmax(0)[joined], joined] += 1
            hits[i, joined] = 0
        return cls(anchors, _at_anchors(blocks, x[:1], anchors), hits)


_MOST_MODES = 6  # of one group
_MOST_RETURNS = 3
_MOST_OF_THEM = 0.75


def _after_groups(blocks: Blocks, search: Search, rng: np.random.Generator) -> Search:
    best = search.optima[0]
    basins = _Basins.of(
        blocks, best.trial, Anchors.concatenate([s.anchors for s in (best, *search.starts) if s.anchors])
    )
    assert best.anchors
    improved = (basins.energy[0] < _at_anchors(blocks, best.trial, best.anchors)[0] - _BETTER).any()
    if improved and search.returns < _MOST_RETURNS:
        again = replace(_moved_to(blocks, best, basins.anchors.take([0])), steps=0)
        return Search((again, *search.optima[1:]), FIRST_STARTS, (), search.returns + 1, search.complete, led=True)
    # Where many of a group's starts miss its best optimum, few starts would also miss a lesser one that changes its sd.
    rugged = (basins.hits[0] < _MOST_OF_THEM * search.begun).any()
    enough = bool(_has_seen_enough(basins.hits, search.begun).all()) and not (rugged and search.begun < _MOST_STARTS)
    if not enough and search.begun < _MOST_STARTS:
        return _with_more(search, _group_starts(blocks, best, rng, search.begun), len(blocks.own))
    matters = (basins.hits > 0) & (basins.energy < basins.energy[0] + MATTERS)
    count = max(1, int(matters.sum(0).max()))
    rows = np.argsort(~matters, 0, kind="stable")[: min(count, _MOST_MODES)]
    mass = softmax(-np.take_along_axis(np.where(matters, basins.energy, np.inf), rows, 0), 0)
    modes = basins.anchors.picked(np.where(np.take_along_axis(matters, rows, 0), rows, 0), blocks.member)
    complete = search.complete and enough and count <= _MOST_MODES
    return replace(search, starts=(), found=_found(blocks, search.optima, modes, np.nan_to_num(mass), complete))


_CURVATURE_STEP = 1e-3  # in z


def _curvature(blocks: Blocks, optimum: Descent) -> Array:
    """Of the marginal, by differences. It is made no flatter than the prior."""
    assert optimum.anchors
    p = len(blocks.shared)
    offsets, energy = _CURVATURE_STEP * np.eye(1 + p, p, -1), np.empty((1 + p, 1 + p))
    for i, offset in enumerate(offsets):
        x = np.repeat(optimum.trial, 1 + p, 0)
        x[:, blocks.shared] += offset + offsets
        energy[i] = descent.marginal(blocks, x, optimum.anchors)
    hessian = (energy[1:, 1:] - energy[:1, 1:] - energy[1:, :1] + energy[0, 0]) / _CURVATURE_STEP**2
    return spectral(np.where(np.isfinite(hessian), hessian, 0), lambda values: np.maximum(values, 1)) if p else hessian


def _found(blocks: Blocks, optima: tuple[Descent, ...], modes: Anchors, mode_mass: Array, complete: bool) -> Found:
    optima = tuple(each for each in optima if each.energy < optima[0].energy + _NO_MASS)
    hessians, energy = (
        np.array([_curvature(blocks, each) for each in optima]),
        np.array([each.energy for each in optima]),
    )
    x, mass = np.concatenate([each.trial for each in optima]), softmax(-energy - np.linalg.slogdet(hessians)[1] / 2)
    converged, starts = np.array([each.converged for each in optima]), np.array([each.starts for each in optima])
    return Found(
        x,
        blocks.prior.to_user(x),
        mass,
        -energy,
        converged,
        starts,
        np.linalg.inv(hessians[0]),
        modes,
        mode_mass,
        complete,
    )
